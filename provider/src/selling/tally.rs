//! The tokens that an engine says it has read and written for one request. No I/O.

use std::collections::BTreeMap;

use crate::engine::Fields;

#[derive(Default)]
pub(crate) struct Tally {
    /// How many choices, in the order of their indexes, belong to each prompt of a batch.
    answers_each: u64,
    /// The counts for the whole request, which come last.
    total_input: Option<u64>,
    total_output: Option<u64>,
    cached: Option<u64>,
    /// The running counts, for each prompt and each choice.
    by_prompt: BTreeMap<u64, u64>,
    by_choice: BTreeMap<u64, u64>,
    /// Pieces of each choice that held output. Each is at least one token.
    pieces: BTreeMap<u64, u64>,
    /// The choice of the last chunk that had one.
    choice: u64,
}

impl Tally {
    pub(crate) fn new(answers_each: u64) -> Self {
        Self { answers_each, ..Self::default() }
    }

    /// Notes the `choice` of a chunk, if it has one, and how many `pieces` of output it held.
    pub(crate) fn add_pieces(&mut self, choice: Option<u64>, pieces: u64) {
        self.choice = choice.unwrap_or(self.choice);
        *self.pieces.entry(self.choice).or_default() += pieces;
    }

    /// vLLM counts a choice and its prompt beside its text, and all of them in a chunk without
    /// choices. Each count of llama.cpp, known by its `timings`, is of the choice that it sent last.
    pub(crate) fn add_counts(&mut self, fields: &Fields, may_be_total: bool) {
        let (usage, timings) = (fields.get("usage"), fields.get("timings"));
        let cached = usage["prompt_tokens_details"]["cached_tokens"].as_u64();
        let cached = cached.or(timings["cache_n"].as_u64());
        let read = timings["prompt_n"].as_u64().map(|new| new.saturating_add(cached.unwrap_or(0)));
        let input = usage["prompt_tokens"].as_u64().or(read);
        let output = usage["completion_tokens"].as_u64().or(timings["predicted_n"].as_u64());
        self.cached = cached.or(self.cached);
        if may_be_total && timings.is_null() {
            self.total_input = input.or(self.total_input);
            self.total_output = output.or(self.total_output);
        } else {
            let prompt = self.choice / self.answers_each.max(1);
            self.by_prompt.extend(input.map(|input| (prompt, input)));
            self.by_choice.extend(output.map(|output| (self.choice, output)));
        }
    }

    pub(crate) fn input(&self) -> Option<u64> {
        self.total_input.or_else(|| sum(self.by_prompt.iter()))
    }

    /// A total that names no cached tokens says that there were none.
    pub(crate) fn cached(&self) -> Option<u64> {
        self.cached.or(self.total_input.map(|_| 0))
    }

    pub(crate) fn output(&self) -> Option<u64> {
        let uncounted =
            self.pieces.iter().filter(|(choice, _)| !self.by_choice.contains_key(choice));
        self.total_output.or_else(|| sum(self.by_choice.iter().chain(uncounted)))
    }
}

fn sum<'a>(counts: impl Iterator<Item = (&'a u64, &'a u64)>) -> Option<u64> {
    counts.map(|(_, count)| *count).reduce(u64::saturating_add)
}
