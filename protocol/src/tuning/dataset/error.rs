//! What is wrong with a dataset. No message quotes an example.

use std::fmt;

use serde::Serialize;

use super::MAX_BYTES;
use crate::text;

const LISTED_CAUSES: usize = 20;
const LISTED_PLACES: usize = 20;

/// Why a dataset is refused.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum DatasetError {
    #[error("it is larger than the limit of {} MiB. Split it", MAX_BYTES >> 20)]
    TooLarge,
    #[error("it holds no examples")]
    Empty,
    #[error(
        "it is {0}. Save the examples as plain JSONL, as `infertab dataset convert` does for CSV, Parquet and gzip"
    )]
    OtherFormat(&'static str),
    #[error(transparent)]
    Encoding(#[from] text::EncodingError),
    #[error("line {line}: {cause}")]
    Row { line: usize, cause: String },
    #[error("{0}")]
    Rows(BadRows),
    /// The file as a whole cannot be read as it was asked.
    #[error("{0}")]
    Unreadable(String),
}

/// Where a row is, counted from one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Place {
    /// The line of a text file on which it begins.
    Line(usize),
    /// Its number in a file that has no lines.
    Row(usize),
}

/// Rows that are bad for one cause.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Flaw {
    /// The cause.
    pub cause: String,
    /// How many rows.
    pub count: usize,
    /// The first 20 of them.
    pub places: Vec<Place>,
}

/// The bad rows of a dataset.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct BadRows {
    /// How many there are.
    pub count: usize,
    /// The first 20 causes.
    pub flaws: Vec<Flaw>,
}

impl BadRows {
    pub(super) fn add(&mut self, place: Place, cause: String) {
        self.count += 1;
        if let Some(flaw) = self.flaws.iter_mut().find(|flaw| flaw.cause == cause) {
            flaw.count += 1;
            flaw.places.extend((flaw.count <= LISTED_PLACES).then_some(place));
        } else if self.flaws.len() < LISTED_CAUSES {
            self.flaws.push(Flaw { cause, count: 1, places: vec![place] });
        }
    }
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let unit = if matches!(self.places[..], [Place::Row(_), ..]) { "row" } else { "line" };
        let number = |&(Place::Line(number) | Place::Row(number)): &Place| number.to_string();
        let numbers = self.places.iter().map(number).collect::<Vec<_>>().join(", ");
        write!(f, "{unit}{} {numbers}", if self.count == 1 { "" } else { "s" })?;
        if self.count > self.places.len() {
            write!(f, " and {} more", self.count - self.places.len())?;
        }
        write!(f, ": {}", self.cause)
    }
}

impl fmt::Display for BadRows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let (1, [only]) = (self.count, &self.flaws[..]) {
            return only.fmt(f);
        }
        write!(f, "{} rows are bad", self.count)?;
        self.flaws.iter().try_for_each(|flaw| write!(f, "\n  {flaw}"))?;
        match self.count - self.flaws.iter().map(|flaw| flaw.count).sum::<usize>() {
            0 => Ok(()),
            rest => write!(f, "\n  and {rest} more, for other causes"),
        }
    }
}

impl DatasetError {
    /// Only the first of several bad lines, as [`check`](super::check) would report it.
    pub fn first_only(self) -> Self {
        if let Self::Rows(rows) = &self
            && let [Flaw { cause, places, .. }, ..] = &rows.flaws[..]
            && let [Place::Line(line), ..] = places[..]
        {
            return Self::Row { line, cause: cause.clone() };
        }
        self
    }
}
