//! How much of an exchange its seller has signed, in a market where that varies.

use std::str::FromStr;

use serde::{Deserialize, Serialize};
use serde_json::Value;

/// What a seller's signature covers. Each covers more than the one before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Coverage {
    /// There is no signature.
    Nothing,
    /// The answer, which is not bound to the request: it may be the answer to another.
    Answer,
    /// The answer, and the request as it was sent.
    Request,
}

impl Coverage {
    /// The field of a purchase's proof that holds it.
    pub const FIELD: &str = "signed";

    /// What a purchase's proof says. `None` in a market whose proofs are all alike.
    pub fn of(proof: &Value) -> Option<Self> {
        proof[Self::FIELD].as_str()?.parse().ok()
    }

    /// Its name in settings, headers and JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Nothing => "nothing",
            Self::Answer => "answer",
            Self::Request => "request",
        }
    }
}

impl FromStr for Coverage {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut all = [Self::Nothing, Self::Answer, Self::Request].into_iter();
        all.find(|one| one.name().eq_ignore_ascii_case(text.trim()))
            .ok_or("it is `request`, `answer` or `nothing`")
    }
}
