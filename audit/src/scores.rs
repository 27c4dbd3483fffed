//! How far an answer is from the reference, in nats.

use std::collections::{BTreeMap, HashSet};

use infertab_protocol::B256;
use serde::{Deserialize, Serialize};

/// Shorter answers are joined, since a few tokens score too unevenly.
const TOKENS_PER_SAMPLE: usize = 16;

/// What is measured. The last three are the token score, which ignores what a provider reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Kind {
    /// How far the reported logprobs are from the reference's.
    Logprobs,
    /// At temperature 0, how far each token is below the reference's likeliest.
    Greedy,
    /// Above that, how far each is below the last one that sampling keeps.
    Sampled,
    /// How far each is from the one that llama.cpp would pick with the request's seed. Other
    /// engines draw in other ways, so this can speak for a provider, and never against it.
    Seeded,
}

impl Kind {
    pub(crate) const ALL: [Self; 4] = [Self::Logprobs, Self::Greedy, Self::Sampled, Self::Seeded];
}

/// A score over some tokens.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Sum {
    /// Over all of them.
    pub total: f64,
    /// How many.
    pub tokens: usize,
}

impl Sum {
    pub(crate) fn add(&mut self, other: Self) {
        (self.total, self.tokens) = (self.total + other.total, self.tokens + other.tokens);
    }

    /// For each token.
    pub fn mean(&self) -> f64 {
        self.total / self.tokens.max(1) as f64
    }

    pub(crate) fn of_all(sums: &[Self]) -> Self {
        let mut all = Self::default();
        sums.iter().for_each(|sum| all.add(*sum));
        all
    }
}

/// The scores of one answer.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Scores {
    /// The same for the same tokens after the same prompt.
    #[serde(skip)]
    pub(crate) content: B256,
    /// Each that its request and its response allow.
    pub sums: BTreeMap<Kind, Sum>,
    /// Whether the provider counts the prompt's tokens otherwise than the reference.
    pub prompt_differs: bool,
}

/// One answer that is given again and again is still one answer.
pub(crate) fn distinct(scores: &[Scores]) -> Vec<&Scores> {
    let mut seen = HashSet::new();
    scores.iter().filter(|scores| seen.insert(scores.content)).collect()
}

/// What counts as one answer each, for one kind of score.
pub(crate) fn samples(scores: &[&Scores], kind: Kind) -> Vec<Sum> {
    let mut open = Sum::default();
    let close = |sum: &Sum| {
        open.add(*sum);
        (open.tokens >= TOKENS_PER_SAMPLE).then(|| std::mem::take(&mut open))
    };
    scores.iter().filter_map(|scores| scores.sums.get(&kind)).filter_map(close).collect()
}
