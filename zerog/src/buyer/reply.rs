//! What a response says about its own cost. No I/O.

use infertab_protocol::{Amount, Answer, Bounds, Fault, Route, Usage};
use serde_json::Value;

use crate::{model::Model, tariff::Counts};

/// What a provider that rewrites a request may add to its prompt, such as a system message.
const ADDED_PROMPT: u64 = 8192;
/// The most reasoning that is believed unseen, where the model's context is not stated or is longer.
const MOST_REASONING: u64 = 1 << 17;

/// A whole response, or the chunks of a stream so far.
#[derive(Default)]
pub(super) struct Reply {
    pub(super) id: Option<String>,
    /// Whether the model has said that it is done.
    pub(super) is_finished: bool,
    answer: Answer,
    counts: Option<Counts>,
}

impl Reply {
    pub(super) fn read(&mut self, piece: &Value) -> Result<(), Fault> {
        if !piece["error"].is_null() {
            return Err(Fault::from_response(502, piece.to_string().as_bytes()));
        }
        self.answer.absorb(&piece["choices"]);
        let id = piece["id"].as_str().filter(|id| !id.is_empty());
        self.id = self.id.take().or(id.map(String::from));
        let counts = Counts::read(&piece["usage"]);
        self.counts = counts.or(self.counts);
        let mut choices = piece["choices"].as_array().into_iter().flatten();
        self.is_finished |= (counts.is_some() && piece["choices"][0].is_null())
            || choices.any(|it| it["finish_reason"].as_str().is_some_and(|why| !why.is_empty()));
        Ok(())
    }

    pub(super) fn has_usage(&self) -> bool {
        self.counts.is_some()
    }

    /// What the provider settles. Where its upstream counts nothing, it counts words.
    pub(super) fn charge(&self, model: &Model, route: Route, request: &[u8]) -> (Usage, Amount) {
        let counts = match (self.counts, route) {
            // Only the prompt is billed, with no regard to caches. Nothing is reserved for output.
            (counts, Route::Embedding) => {
                let stated = counts.map(|it| it.usage.input_tokens).filter(|count| *count > 0);
                let input_tokens = stated.unwrap_or_else(|| {
                    let request: Value = serde_json::from_slice(request).unwrap_or_default();
                    guessed_tokens(&request["input"]).max(1)
                });
                Usage { input_tokens, ..Usage::default() }.into()
            }
            (Some(counts), _) => counts,
            (None, _) => {
                let output_tokens = words(&self.answer.text());
                let fee = model.tariff.output * output_tokens;
                return (Usage { output_tokens, ..Usage::default() }, fee);
            }
        };
        (counts.usage, model.tariff.fee(counts))
    }

    /// Why no honest provider could have counted so. Some upstreams hold neither reasoning nor
    /// `max_completion_tokens` to the limit, so what is shown or stated as reasoning comes on top.
    pub(super) fn excess(&self, bounds: Bounds, model: &Model, is_bound: bool) -> Option<String> {
        let Counts { usage, reasoning, .. } = self.counts?;
        let unseen = reasoning.min(model.card.context_length.unwrap_or(u64::MAX));
        let most_output =
            bounds.output.saturating_add(self.answer.most_tokens() + unseen.min(MOST_REASONING));
        let most_input = bounds.input + if is_bound { 0 } else { ADDED_PROMPT };
        let all = [
            ("input", usage.input_tokens, most_input),
            ("output", usage.output_tokens, most_output),
        ];
        let (kind, billed, most) = all.into_iter().find(|(_, billed, most)| billed > most)?;
        Some(format!(
            "it bills more tokens than the request allows: {billed} of {kind}, where {most} is the most"
        ))
    }
}

fn words(text: &str) -> u64 {
    text.split_whitespace().count() as u64
}

/// Two for a word, and one for a token's id.
fn guessed_tokens(input: &Value) -> u64 {
    match input {
        Value::String(text) => 2 * words(text),
        Value::Array(items) => items.iter().map(guessed_tokens).sum(),
        other => other.is_number().into(),
    }
}

#[cfg(test)]
mod tests {
    use infertab_protocol::Prices;
    use serde_json::json;

    use super::*;
    use crate::tariff::Tariff;

    fn model() -> Model {
        let (input, output) = (Amount::from_units(1), Amount::from_units(100));
        let tariff = Tariff::on_chain(Prices { input, cached_input: input, output }, &Value::Null);
        Model::new("m", &tariff, &json!({"context_length": 32_768}))
    }

    #[test]
    fn counts_past_the_limit_need_text_or_stated_reasoning_to_explain_them() {
        let is_believed = |shown: usize, input: u64, output: u64, reasoning: u64, is_bound| {
            let usage = json!({"prompt_tokens": input, "completion_tokens": output, "completion_tokens_details": {"reasoning_tokens": reasoning}});
            let choices = json!([{"message": {"reasoning_content": "x".repeat(shown)}}]);
            let mut reply = Reply::default();
            reply.read(&json!({"choices": choices, "usage": usage})).unwrap();
            let bounds = Bounds { input: 300, output: 16, likely_input: 10 };
            reply.excess(bounds, &model(), is_bound).is_none()
        };
        assert!(is_believed(12_000, 10, 3000, 0, true) && is_believed(0, 10, 3000, 2990, true));
        assert!(!is_believed(0, 10, 3000, 0, true) && !is_believed(0, 10, 40_000, 40_000, true));
        assert!(is_believed(0, 2000, 1, 0, false) && !is_believed(0, 2000, 1, 0, true));
        assert!(!is_believed(0, 9000, 1, 0, false));
    }

    #[test]
    fn embeddings_are_billed_for_their_prompt_alone() {
        for (prompt_tokens, fee) in [(7, 7), (0, 2)] {
            let usage = json!({"prompt_tokens": prompt_tokens, "completion_tokens": 9000, "completion_tokens_details": {"reasoning_tokens": 9000}});
            let mut reply = Reply::default();
            reply.read(&json!({"usage": usage})).unwrap();
            let (usage, billed) = reply.charge(&model(), Route::Embedding, br#"{"input": "a"}"#);
            assert_eq!((usage.output_tokens, billed.units()), (0, fee));
        }
    }

    #[test]
    fn embeddings_without_usage_are_counted_as_the_provider_counts_them() {
        for (input, tokens) in [
            (json!("a b c"), 6),
            (json!(["a b", "c"]), 6),
            (json!([[1, 2], [3]]), 3),
            (json!(""), 1),
        ] {
            let request = json!({"input": input}).to_string();
            let (_, fee) = Reply::default().charge(&model(), Route::Embedding, request.as_bytes());
            assert_eq!(fee.units(), tokens, "{input}");
        }
    }
}
