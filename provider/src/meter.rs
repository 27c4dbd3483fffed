//! Reads the engine's output on its way to the customer, and counts what to bill. No I/O.

use infertab_protocol::{Answer, ChatId, Fault, Request, Transcript, Usage};
use serde_json::{Value, json};

use crate::engine::{self, Fields, ShownUsage};

pub(crate) struct Meter {
    id: Value,
    shown: ShownUsage,
    pub(crate) answer: Answer,
    pub(crate) transcript: Transcript,
    /// The engine's last usage report.
    reported: Value,
    /// A usage chunk to end the stream with.
    closing: Option<Fields>,
    /// Pieces of a stream that held output. Each is at least one token.
    pieces: u64,
}

impl Meter {
    pub(crate) fn new(id: ChatId, shown: ShownUsage) -> Self {
        Self {
            id: json!(id),
            shown,
            answer: Answer::default(),
            transcript: Transcript::default(),
            reported: Value::Null,
            closing: None,
            pieces: 0,
        }
    }

    /// Meters a whole response, and returns the body for the customer.
    pub(crate) fn whole(&mut self, body: &[u8]) -> Result<String, Fault> {
        let fields = self.read(body)?;
        let choices = fields.get("choices");
        if !choices.is_array() && !fields.has("data") {
            return Err(engine::failure("its response holds no answer"));
        }
        self.answer.absorb(&choices);
        let body = fields.to_json();
        self.transcript.body(body.as_bytes());
        Ok(body)
    }

    /// Meters the data of one event, and returns what the customer gets of it.
    pub(crate) fn chunk(&mut self, data: &str) -> Result<Option<String>, Fault> {
        let mut fields = self.read(data.as_bytes())?;
        let choices = fields.get("choices");
        self.pieces += self.answer.absorb(&choices);
        if !fields.get("usage").is_object() {
            return Ok(Some(self.pass(&fields)));
        }
        let mut closing = fields.clone();
        closing.set("choices", &json!([]));
        self.closing = Some(closing);
        if choices.as_array().is_none_or(Vec::is_empty) {
            return Ok(None);
        }
        if !self.shown.continuous {
            fields.remove("usage");
        }
        Ok(Some(self.pass(&fields)))
    }

    /// The one usage chunk that ends a stream, if the customer asked for it.
    pub(crate) fn closing_chunk(&mut self) -> Option<String> {
        self.closing.take().filter(|_| self.shown.at_end).map(|fields| self.pass(&fields))
    }

    /// What to bill: the engine's counts, but never more than was reserved or than the customer
    /// can check, since such a receipt would not be paid at all.
    pub(crate) fn usage(&self, request: &Request) -> Usage {
        let count = |name: &str| self.reported[name].as_u64();
        let input =
            count("prompt_tokens").unwrap_or(request.bounds.likely_input).min(request.bounds.input);
        let output = match count("completion_tokens") {
            Some(reported) if request.choices == 1 => reported,
            // llama.cpp's totals and vLLM's running counts cover only one of several choices.
            Some(reported) => reported.max(self.pieces),
            None if self.pieces > 0 => self.pieces,
            None => (self.answer.text().len() + self.answer.extras().len()).div_ceil(4) as u64,
        };
        Usage {
            input_tokens: input,
            cached_tokens: self.reported["prompt_tokens_details"]["cached_tokens"]
                .as_u64()
                .unwrap_or(0)
                .min(input),
            output_tokens: output.min(request.bounds.output).min(self.answer.most_tokens()),
        }
    }

    fn read(&mut self, json: &[u8]) -> Result<Fields, Fault> {
        let mut fields: Fields = serde_json::from_slice(json)
            .map_err(|_| engine::failure("its output is not a JSON object"))?;
        if !fields.get("error").is_null() || fields.get("object") == "error" {
            return Err(engine::refusal(502, json));
        }
        let usage = fields.get("usage");
        if usage.is_object() {
            self.reported = usage;
        }
        // An engine's ids can repeat, and vLLM lets a customer choose them.
        fields.set("id", &self.id);
        Ok(fields)
    }

    fn pass(&mut self, fields: &Fields) -> String {
        let data = fields.to_json();
        self.transcript.event(&data);
        data
    }
}

#[cfg(test)]
mod tests {
    use infertab_protocol::{
        B256, Route,
        sse::{DONE, Event, Parser},
    };

    use super::*;

    fn request(choices: u64) -> Request {
        Request::parse(
            Route::Chat,
            json!({"n": choices, "max_tokens": 24}).to_string().as_bytes(),
            1,
        )
        .unwrap()
    }

    fn recorded(name: &str) -> Vec<u8> {
        std::fs::read(format!("{}/tests/engines/{name}.body", env!("CARGO_MANIFEST_DIR"))).unwrap()
    }

    fn meter(shown: ShownUsage) -> Meter {
        Meter::new(ChatId::new(B256::ZERO, B256::ZERO), shown)
    }

    /// Plays the first `events` of a recorded stream, and returns what the customer gets.
    fn play(meter: &mut Meter, name: &str, events: usize) -> Vec<Value> {
        let mut sent = Vec::new();
        for event in Parser::default().push(&recorded(name)).unwrap().into_iter().take(events) {
            match event {
                Event::Data(data) if data == DONE => sent.extend(meter.closing_chunk()),
                Event::Data(data) => sent.extend(meter.chunk(&data).unwrap()),
                Event::Comment(_) => {}
            }
        }
        sent.iter().map(|data| serde_json::from_str(data).unwrap()).collect()
    }

    #[test]
    fn recorded_streams_bill_the_engines_counts_and_show_usage_only_when_asked() {
        for (name, choices, input, output) in [
            ("vllm/chat_stream_continuous_usage", 1, 37, 24),
            ("vllm/chat_n2_stream_continuous_usage", 2, 37, 28),
            ("vllm/completions_stream_usage", 1, 4, 8),
            ("llamacpp/chat_stream_usage", 1, 37, 24),
            ("llamacpp/chat_n2_stream_continuous_usage", 2, 37, 48),
            ("llamacpp/completions_stream_usage", 1, 4, 8),
        ] {
            for at_end in [false, true] {
                let mut meter = meter(ShownUsage { at_end, continuous: false });
                let sent = play(&mut meter, name, usize::MAX);
                let usage = meter.usage(&request(choices));
                assert_eq!((usage.input_tokens, usage.output_tokens), (input, output), "{name}");
                assert_eq!(
                    sent.iter().filter(|chunk| chunk["usage"].is_object()).count(),
                    usize::from(at_end),
                    "{name}"
                );
                assert!(sent.iter().all(|chunk| chunk["id"] == meter.id));
            }
        }
    }

    #[test]
    fn a_stream_cut_short_bills_what_was_produced() {
        for name in ["vllm/chat_stream_continuous_usage", "llamacpp/chat_stream_usage"] {
            let mut meter = meter(ShownUsage::default());
            play(&mut meter, name, 6);
            assert_eq!(meter.usage(&request(1)).output_tokens, 5, "{name}");
        }
    }

    #[test]
    fn wild_counts_are_cut_to_the_reservation() {
        let mut meter = meter(ShownUsage::default());
        let usage = json!({"prompt_tokens": 1 << 30, "completion_tokens": 1 << 30, "prompt_tokens_details": {"cached_tokens": 1 << 30}});
        meter
            .whole(json!({"choices": [{"text": "a"}], "usage": usage}).to_string().as_bytes())
            .unwrap();
        let input = request(1).bounds.input;
        assert_eq!(
            meter.usage(&request(1)),
            Usage { input_tokens: input, cached_tokens: input, output_tokens: 24 }
        );
    }

    #[test]
    fn a_success_that_holds_no_answer_is_a_failure() {
        for body in
            [&b"<html>"[..], b"{}", br#"{"error":{"message":"out of memory"},"choices":[]}"#]
        {
            assert!(meter(ShownUsage::default()).whole(body).is_err());
        }
    }
}
