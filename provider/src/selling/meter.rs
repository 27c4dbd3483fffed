//! Reads the engine's output on its way to the customer, and counts what to bill. No I/O.

use std::collections::BTreeMap;

use infertab_protocol::{
    Answer, ChatId, Fault, Request, Route, Transcript, Usage,
    flow::{CUT_FIELD, WINDOW},
    sse::{DONE, Event, Parser},
};
use serde_json::{Value, json};

use crate::{
    engine::{self, Caching, Fields, ShownUsage},
    selling::tally::Tally,
};

/// The parts of a choice that list its tokens.
const TOKEN_LISTS: [&str; 3] = ["logprobs", "token_ids", "hidden_states"];
/// Why an answer is withheld that rests on tokens which cannot be billed.
pub(crate) const UNSEEN: &str = "it went on with tokens that have no text";
/// A chunk with more bytes than this holds several tokens, as a whole tool call from Ollama does.
const LONGEST_TOKEN: u64 = 64;
/// Few models take fewer tokens for a picture.
const LEAST_MEDIA_TOKENS: u64 = 256;

pub(crate) struct Meter {
    id: Value,
    request: Request,
    shown: ShownUsage,
    caching: Caching,
    parser: Parser,
    pub(crate) answer: Answer,
    pub(crate) transcript: Transcript,
    /// Whether the stream has ended as it should.
    pub(crate) done: bool,
    tally: Tally,
    /// Whether output was held back, because of the tokens without text that came before it.
    pub(crate) has_withheld: bool,
    /// The input and output that the engine had counted when the gateway ended the answer.
    counted_at_cut: Option<(u64, u64)>,
    /// How many choices the engine was asked for.
    choices: u64,
    /// Whether each choice that has begun has its `finish_reason`.
    finished: BTreeMap<u64, bool>,
    /// The last chunk that had a usage, to end the stream with.
    closing: Option<String>,
}

impl Meter {
    pub(crate) fn new(
        id: ChatId,
        request: Request,
        shown: ShownUsage,
        caching: Caching,
        answers_each: u64,
    ) -> Self {
        Self {
            id: json!(id),
            choices: answers_each.saturating_mul(request.prompts),
            request,
            shown,
            caching,
            parser: Parser::default(),
            answer: Answer::default(),
            transcript: Transcript::default(),
            done: false,
            tally: Tally::new(answers_each),
            has_withheld: false,
            counted_at_cut: None,
            finished: BTreeMap::new(),
            closing: None,
        }
    }

    /// Meters a whole response, and returns the body for the customer.
    pub(crate) fn whole(&mut self, body: &[u8]) -> Result<String, Fault> {
        let mut fields = self.read(body)?;
        let choices = fields.get("choices");
        if !choices.is_array() && !fields.has("data") {
            return Err(engine::failure("its response holds no answer"));
        }
        if self.request.choices > 1 && fields.has("timings") {
            return Err(engine::unmeterable());
        }
        self.answer.absorb(&choices);
        self.tally.add_counts(&fields, true);
        if self.is_far_ahead(0) {
            self.has_withheld = true;
            return Err(engine::failure(UNSEEN));
        }
        let body = self.show(&mut fields);
        self.transcript.body(body.as_bytes());
        Ok(body)
    }

    /// Meters bytes of a stream, cut anywhere, and adds what the customer gets of them to `passed`.
    /// No bytes mean that the connection has ended, which is a failure unless every choice is finished.
    pub(crate) fn stream(&mut self, bytes: &[u8], passed: &mut Vec<Event>) -> Result<(), Fault> {
        if !bytes.is_empty() {
            let events = self.parse(bytes)?;
            return self.pass(events, passed);
        }
        // The last event may lack its blank line, or be cut off, and then it says nothing.
        let mut last = self.parse(b"\n\n")?;
        last.retain(|event| {
            matches!(event, Event::Data(data) if data == DONE || serde_json::from_str::<Fields>(data).is_ok())
        });
        self.pass(last, passed)?;
        match self.done || self.is_finished() {
            true => self.pass(vec![Event::Data(DONE.into())], passed),
            false => Err(engine::ended_early()),
        }
    }

    fn is_finished(&self) -> bool {
        self.finished.len() as u64 >= self.choices
            && self.finished.values().all(|finished| *finished)
    }

    /// Whether the engine goes on with tokens that cannot be billed, because they leave no text.
    /// A parser of tool calls `may_buffer` a long one, so then only the next output can tell.
    pub(crate) fn runs_unseen(&self, may_buffer: bool) -> bool {
        self.has_withheld || (!may_buffer && self.is_far_ahead(0) && !self.is_finished())
    }

    /// Whether the count is over a window ahead of what the text and `more` bytes can back.
    fn is_far_ahead(&self, more: u64) -> bool {
        self.counted().1.min(self.request.bounds.output) > self.answer.most_tokens() + more + WINDOW
    }

    /// Ends a stream that is not finished as an engine would at its limit, with `usage`, and says why.
    pub(crate) fn cut(
        &mut self,
        why: &Value,
        usage: Usage,
        mut chunk: Value,
        passed: &mut Vec<Event>,
    ) -> Result<(), Fault> {
        self.counted_at_cut = Some(self.counted());
        let (object, output, empty) = match self.request.route {
            Route::Chat => ("chat.completion.chunk", "delta", json!({})),
            _ => ("text_completion", "text", json!("")),
        };
        let open = self.finished.iter().filter(|(_, finished)| !**finished);
        let ends = open
            .map(|(index, _)| json!({"index": index, output: empty, "finish_reason": "length"}));
        (chunk["object"], chunk["choices"]) = (object.into(), ends.collect());
        let mut events = Vec::new();
        if chunk["choices"][0].is_object() {
            let mut last = chunk.clone();
            last[CUT_FIELD] = why.clone();
            events.push(last.to_string());
        }
        chunk["choices"] = json!([]);
        chunk["usage"] = json!({
            "prompt_tokens": usage.input_tokens,
            "completion_tokens": usage.output_tokens,
            "total_tokens": usage.input_tokens + usage.output_tokens,
            "prompt_tokens_details": {"cached_tokens": usage.cached_tokens},
        });
        events.extend([chunk.to_string(), DONE.into()]);
        self.pass(events.into_iter().map(Event::Data).collect(), passed)
    }

    /// Takes the whole response that was made of the stream as what the receipt is for.
    pub(crate) fn assembled(&mut self, mut response: Value) -> String {
        // llama.cpp's last count is of one choice alone.
        if let Some(usage) = response
            .get_mut("usage")
            .and_then(Value::as_object_mut)
            .filter(|_| self.request.choices > 1)
        {
            let Usage { input_tokens, output_tokens, .. } = self.usage();
            usage.insert("completion_tokens".into(), output_tokens.into());
            usage.insert("total_tokens".into(), (input_tokens + output_tokens).into());
        }
        let body = response.to_string();
        (self.answer, self.transcript) = Default::default();
        self.answer.absorb(&response["choices"]);
        self.transcript.body(body.as_bytes());
        body
    }

    fn parse(&mut self, bytes: &[u8]) -> Result<Vec<Event>, Fault> {
        self.parser.push(bytes).map_err(|error| engine::failure(&error.to_string()))
    }

    fn pass(&mut self, events: Vec<Event>, passed: &mut Vec<Event>) -> Result<(), Fault> {
        for event in events {
            let fields = match event {
                _ if self.done => break,
                // An engine's comment keeps proxies from timing out. Its words are not passed on.
                Event::Comment(_) => {
                    passed.push(Event::Comment(String::new()));
                    continue;
                }
                Event::Data(data) if data == DONE => {
                    self.done = true;
                    let closing = self.closing.take().filter(|_| self.shown.at_end);
                    let mut closing = closing.map(|data| self.read(data.as_bytes())).transpose()?;
                    closing.iter_mut().for_each(|fields| fields.set("choices", &json!([])));
                    closing
                }
                Event::Data(data) => self.chunk(data)?,
            };
            if let Some(data) = fields.map(|mut fields| self.show(&mut fields)) {
                self.transcript.event(&data);
                passed.push(Event::Data(data));
            }
        }
        Ok(())
    }

    fn chunk(&mut self, data: String) -> Result<Option<Fields>, Fault> {
        let mut fields = self.read(data.as_bytes())?;
        let choices = fields.get("choices");
        let has_choices = choices.as_array().is_some_and(|choices| !choices.is_empty());
        let index = choices[0]["index"].as_u64();
        self.tally.add_pieces(index, 0);
        self.tally.add_counts(&fields, !has_choices);
        if self.is_far_ahead(0) {
            let mut own = Answer::default();
            if own.absorb(&choices) > 0 && self.is_far_ahead(own.most_tokens()) {
                self.finished.entry(index.unwrap_or(0)).or_default();
                self.has_withheld = true;
                return Ok(None);
            }
        }
        let (before, pieces) = (self.answer.most_tokens(), self.answer.absorb(&choices));
        let bytes = self.answer.most_tokens() - before;
        self.tally.add_pieces(index, pieces + bytes.saturating_sub(LONGEST_TOKEN) / 4);
        for choice in choices.as_array().into_iter().flatten() {
            // With these two reasons, vLLM and SGLang say that they gave up.
            let reason = choice["finish_reason"].as_str().unwrap_or_default();
            *self.finished.entry(choice["index"].as_u64().unwrap_or(0)).or_default() |=
                !matches!(reason, "" | "abort" | "error");
        }
        if fields.raw("usage").is_some_and(|usage| usage.get().starts_with('{')) {
            self.closing = Some(data);
            if !has_choices {
                return Ok(None);
            }
            if !self.shown.continuous {
                fields.remove("usage");
            }
        }
        if self.shown.hide_timings {
            fields.remove("timings");
        }
        Ok(Some(fields))
    }

    /// The JSON that the customer gets.
    fn show(&self, fields: &mut Fields) -> String {
        let (input, cached) = self.input();
        self.caching.conceal(fields, input, cached);
        if self.output() > self.answer.most_tokens() {
            withhold_tokens(fields);
        }
        fields.to_json()
    }

    /// Whether the engine has counted the prompt.
    pub(crate) fn has_input_count(&self) -> bool {
        self.tally.input().is_some()
    }

    /// The prompt's tokens, and the cached ones among them.
    fn input(&self) -> (u64, u64) {
        let guess = self.request.bounds.likely_input + self.request.media * LEAST_MEDIA_TOKENS;
        let input = self.tally.input().unwrap_or(guess);
        (input, self.caching.tokens(self.tally.cached(), input))
    }

    fn output(&self) -> u64 {
        let guess = || (self.answer.text().len() + self.answer.extras().len()).div_ceil(4) as u64;
        self.tally.output().unwrap_or_else(guess)
    }

    /// The input and the output as the engine counts them.
    pub(crate) fn counted(&self) -> (u64, u64) {
        self.counted_at_cut.unwrap_or_else(|| (self.input().0, self.output()))
    }

    /// What to bill: the engine's counts, but never more than was reserved or than the customer
    /// can check, since such a receipt would not be paid at all.
    pub(crate) fn usage(&self) -> Usage {
        let ((input, cached), bounds) = (self.input(), self.request.bounds);
        let input = input.min(bounds.input);
        Usage {
            input_tokens: input,
            cached_tokens: cached.min(input),
            output_tokens: self.output().min(bounds.output).min(self.answer.most_tokens()),
        }
    }

    /// The tokens that each bound has cut from the engine's counts, to leave those `billed`.
    pub(crate) fn unbilled(&self, billed: Usage) -> [(&'static str, u64); 4] {
        let (input, output) = self.counted();
        let within_limit = output.min(self.request.bounds.output);
        let seen = within_limit.min(self.answer.most_tokens());
        [
            ("input", input.saturating_sub(billed.input_tokens)),
            ("limit", output - within_limit),
            ("text", within_limit - seen),
            ("window", seen.saturating_sub(billed.output_tokens)),
        ]
    }

    fn read(&self, json: &[u8]) -> Result<Fields, Fault> {
        let mut fields: Fields = serde_json::from_slice(json)
            .map_err(|_| engine::failure("its output is not a JSON object"))?;
        if !fields.get("error").is_null() || fields.get("object") == "error" {
            return Err(engine::error_in_answer(json));
        }
        // An engine's ids can repeat, and vLLM lets a customer choose them.
        fields.set("id", &self.id);
        Ok(fields)
    }
}

/// Tokens that left no text cannot be billed, so they must not be readable beside the text.
fn withhold_tokens(fields: &mut Fields) {
    fields.remove("sglext");
    let Value::Array(mut choices) = fields.get("choices") else { return };
    for (name, value) in choices.iter_mut().filter_map(Value::as_object_mut).flatten() {
        if TOKEN_LISTS.contains(&name.as_str()) {
            *value = Value::Null;
        }
    }
    fields.set("choices", &choices.into());
}

#[cfg(test)]
mod tests {
    use infertab_protocol::B256;
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn meter(choices: usize, at_end: bool) -> Meter {
        let request = Request::parse(
            Route::Chat,
            json!({"n": choices, "max_tokens": 100}).to_string().as_bytes(),
            1,
        )
        .unwrap();
        Meter::new(
            ChatId::new(B256::ZERO, B256::ZERO),
            request,
            ShownUsage { at_end, ..ShownUsage::default() },
            Caching::default(),
            choices as u64,
        )
    }

    #[test]
    fn wild_counts_are_cut_to_the_reservation_and_the_text() {
        let mut meter = meter(1, false);
        let usage = json!({"prompt_tokens": u64::MAX, "completion_tokens": u64::MAX, "prompt_tokens_details": {"cached_tokens": u64::MAX}});
        meter
            .whole(json!({"choices": [{"text": "a"}], "usage": usage}).to_string().as_bytes())
            .unwrap();
        let input = meter.request.bounds.input;
        assert_eq!(
            meter.usage(),
            Usage { input_tokens: input, cached_tokens: 0, output_tokens: 33 }
        );
    }

    #[test]
    fn a_whole_answer_made_from_a_stream_shows_the_usage_of_all_its_choices() {
        let (mut meter, mut passed) = (meter(2, true), Vec::new());
        let pieces = [0, 1, 1].map(|index| (index, "a".to_owned()));
        for chunk in chunks(1, &pieces) {
            meter.stream(Event::Data(chunk.to_string()).encode().as_bytes(), &mut passed).unwrap();
        }
        let body = meter.assembled(json!({"choices": [], "usage": {"completion_tokens": 2}}));
        assert!(body.contains(r#""completion_tokens":3,"total_tokens":12"#), "{body}");
    }

    fn call(arguments: &str, counted: Option<u64>) -> Value {
        let calls = json!({"tool_calls": [{"function": {"arguments": arguments}}]});
        let usage = counted.map(|counted| json!({"completion_tokens": counted}));
        json!({"choices": [{"index": 0, "delta": calls}], "usage": usage})
    }

    fn meter_without_limit() -> Meter {
        let mut meter = meter(1, false);
        meter.request.bounds.output = 9000;
        meter
    }

    #[test]
    fn a_buffered_tool_call_is_passed_on_unless_its_parser_has_dropped_over_a_window_of_it() {
        for (arguments, is_sold) in [("x".repeat(9000), true), ("42".into(), false)] {
            let (mut meter, mut passed) = (meter_without_limit(), Vec::new());
            let last = call(&arguments, Some(3000)).to_string();
            meter.pass(vec![Event::Data(call("", Some(2999)).to_string())], &mut passed).unwrap();
            assert!(!meter.runs_unseen(true) && meter.runs_unseen(false));
            meter.pass(vec![Event::Data(last.clone())], &mut passed).unwrap();
            assert_eq!((passed.len() == 2, !meter.runs_unseen(true)), (is_sold, is_sold));
            assert_eq!(meter_without_limit().whole(last.as_bytes()).is_ok(), is_sold);
        }
    }

    #[test]
    fn without_counts_a_whole_call_in_one_chunk_and_a_picture_are_billed() {
        let mut meter = meter_without_limit();
        meter.request.media = 1;
        meter.chunk(call(&"x".repeat(4000), None).to_string()).unwrap();
        assert_eq!(meter.counted(), (meter.request.bounds.likely_input + 256, 993));
    }

    #[test]
    fn a_success_that_holds_no_answer_is_a_failure() {
        for body in
            [&b"<html>"[..], b"{}", br#"{"error":{"message":"out of memory"},"choices":[]}"#]
        {
            assert!(meter(1, false).whole(body).is_err());
        }
    }

    #[test]
    fn a_stream_without_done_is_whole_only_when_every_choice_is_finished() {
        let chunk = |index: u64, reason: Option<&str>| {
            let choice =
                json!({"index": index, "delta": {"content": "a"}, "finish_reason": reason});
            format!("data: {}", json!({"choices": [choice]}))
        };
        let (open, stop) = (chunk(0, None), chunk(0, Some("stop")));
        for (choices, stream, whole) in [
            (1, format!("{open}\n\n{stop}\n\n"), true),
            (1, format!("{open}\r\n\r\n{stop}\r"), true),
            (1, stop.clone(), true),
            (1, format!("{stop}\n\ndata: {{\"usage\":{{\"prom"), true),
            (1, format!("{stop}\n\ndata: [DO"), true),
            (1, format!("{open}\n\ndata: [DONE]"), true),
            (2, format!("{stop}\n\n{}\n", chunk(1, Some("length"))), true),
            (1, format!("{open}\n\n"), false),
            (1, format!("{open}\n\n{}", &stop[..stop.len() - 1]), false),
            (1, format!("{}\n\n", chunk(0, Some("abort"))), false),
            (2, format!("{stop}\n\n"), false),
            (2, format!("{stop}\n\n{}\n\n", chunk(1, None)), false),
        ] {
            let (mut meter, mut passed) = (meter(choices, false), Vec::new());
            meter.stream(stream.as_bytes(), &mut passed).unwrap();
            let ended = meter.stream(&[], &mut passed);
            assert_eq!((ended.is_ok(), meter.done), (whole, whole), "{stream}");
        }
    }

    /// How vLLM, llama.cpp and an engine that counts nothing each stream the same tokens.
    fn chunks(style: u8, pieces: &[(usize, String)]) -> Vec<Value> {
        let mut counts = [0; 3];
        let mut chunks = Vec::new();
        for (index, text) in pieces {
            counts[*index] += 1;
            let mut chunk = json!({"choices": [{"index": index, "delta": {"content": text}}]});
            match style {
                0 => {
                    chunk["usage"] =
                        json!({"prompt_tokens": 9, "completion_tokens": counts[*index]})
                }
                1 => {
                    chunk["timings"] =
                        json!({"cache_n": 4, "prompt_n": 5, "predicted_n": counts[*index]})
                }
                _ => {}
            }
            chunks.push(chunk);
        }
        if style == 0 {
            chunks.push(json!({"choices": [], "usage": {"prompt_tokens": 9, "completion_tokens": pieces.len()}}));
        }
        chunks
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_stream_cut_anywhere_and_stopped_anywhere_bills_the_tokens_passed_on(
            style in 0..3u8,
            pieces in prop::collection::vec((0..3usize, "[aé✓\n\"]{1,4}"), 1..20),
            size in 1..200usize,
            stop in prop_oneof![Just(1.0), 0.0..1.0f64],
            at_end: bool,
        ) {
            let events = chunks(style, &pieces).iter().map(Value::to_string).chain([DONE.into()]).collect::<Vec<_>>();
            let bytes: String = events.into_iter().map(|data| Event::Data(data).encode()).collect();
            let (mut meter, mut passed) = (meter(3, at_end), Vec::new());
            for cut in bytes.as_bytes()[..(bytes.len() as f64 * stop) as usize].chunks(size) {
                meter.stream(cut, &mut passed).unwrap();
            }

            let (mut answer, mut transcript, mut tokens, mut usages) = (Answer::default(), Transcript::default(), 0, 0);
            for event in &passed {
                let Event::Data(data) = event else { continue };
                let chunk: Value = serde_json::from_str(data).unwrap();
                transcript.event(data);
                tokens += answer.absorb(&chunk["choices"]);
                usages += usize::from(chunk["usage"].is_object());
            }
            prop_assert_eq!(meter.done, stop == 1.0);
            prop_assert!(!meter.done || tokens == pieces.len() as u64);
            prop_assert_eq!(meter.usage().output_tokens, tokens);
            prop_assert!(style == 2 || tokens == 0 || meter.usage().input_tokens == 9);
            prop_assert_eq!(usages, usize::from(at_end && meter.done && style == 0));
            prop_assert_eq!((meter.transcript.hash(), meter.answer.text()), (transcript.hash(), answer.text()));
        }

        #[test]
        fn no_bytes_bill_past_the_bounds(noise in "(data: |\n|\\{\"usage\":\\{\"completion_tokens\":[0-9]{1,22}\\}\\}\n\n|.){0,12}") {
            let mut meter = meter(1, true);
            meter.stream(noise.as_bytes(), &mut Vec::new()).ok();
            prop_assert!(meter.usage().output_tokens <= 32);
        }
    }
}
