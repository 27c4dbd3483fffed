//! The most that a request can cost. Both sides work it out the same way.

use serde_json::Value;

use crate::{
    Amount, Prices, Usage,
    form::{self, CHOICE_FIELDS, LIMIT_FIELDS},
};

/// What a chat template may add to a prompt, such as a default system message.
const TEMPLATE_TOKENS: u64 = 256;
/// What a tokenizer may add around each bare prompt.
const BOUNDARY_TOKENS: u64 = 4;
/// The allowance for the rest of a body, when only its text is known.
const ENVELOPE_TOKENS: u64 = 256;
const MAX_DEPTH: u32 = 100;
/// A parsed value takes many times the two bytes that it can be written in.
const MAX_VALUES: u32 = 1 << 20;
const MEDIA_FIELDS: [&str; 4] = ["image_url", "input_audio", "audio_url", "video_url"];
/// Engines refuse these in a stream, or put what they ask for only in a whole response.
const WHOLE_ANSWER_FIELDS: [&str; 14] = [
    "best_of",
    "echo",
    "kv_transfer_params",
    "prompt_logprobs",
    "response_fields",
    "return_hidden_states",
    "return_meta_info",
    "return_prompt_text",
    "return_prompt_token_ids",
    "return_routed_experts",
    "return_token_ids",
    "return_tokens",
    "use_beam_search",
    "verbose",
];

/// A paid route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Route {
    /// Chat completions.
    Chat,
    /// Text completions.
    Completion,
    /// Embeddings.
    Embedding,
}

impl Route {
    /// Every paid route.
    pub const ALL: &[Self] = &[Self::Chat, Self::Completion, Self::Embedding];

    /// The route that a URL's path ends in.
    pub fn of_path(path: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|route| path.ends_with(route.path()))
    }

    /// The route that a body is for, by whether it has `messages`, a `prompt` or an `input`.
    pub fn of_body(body: &[u8]) -> Result<Self, RequestError> {
        let json: Value =
            serde_json::from_slice(form::without_mark(body)).map_err(RequestError::Json)?;
        let routes =
            [("messages", Self::Chat), ("prompt", Self::Completion), ("input", Self::Embedding)];
        let found = routes.into_iter().find(|(field, _)| !json[field].is_null());
        found.map(|(_, route)| route).ok_or(RequestError::Field {
            field: "messages",
            expected: "in the request, or else `prompt` or `input`",
        })
    }

    /// The path below an OpenAI base URL.
    pub fn path(self) -> &'static str {
        match self {
            Self::Chat => "chat/completions",
            Self::Completion => "completions",
            Self::Embedding => "embeddings",
        }
    }
}

/// Why a request cannot be priced.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RequestError {
    /// The body is not JSON.
    #[error("the request body is not valid JSON: {0}")]
    Json(serde_json::Error),
    /// The body is JSON, but no object.
    #[error("the request body must be a JSON object")]
    NotAnObject,
    /// The body is nested too deeply.
    #[error("the request's JSON is nested more than {MAX_DEPTH} levels deep")]
    TooDeep,
    /// The body holds too many values.
    #[error("the request's JSON holds more than {MAX_VALUES} values")]
    TooManyValues,
    /// A field that decides the cost has a value that engines read differently.
    #[error("`{field}` must be {expected}")]
    Field {
        /// The field's name.
        field: &'static str,
        /// What it must be.
        expected: &'static str,
    },
}

/// The most tokens that a request can be billed for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bounds {
    /// For the prompt.
    pub input: u64,
    /// For all choices together.
    pub output: u64,
    /// A guess at the prompt's real tokens, at four bytes each.
    pub likely_input: u64,
}

impl Bounds {
    /// For a request of which only the prompt's text is known.
    pub fn of_text(text: &str, output: u64) -> Self {
        let bytes = text.len() as u64;
        Self {
            input: bytes + ENVELOPE_TOKENS + TEMPLATE_TOKENS,
            output,
            likely_input: bytes.div_ceil(4),
        }
    }

    /// The most that the request can cost.
    pub fn cost(&self, prices: &Prices) -> Amount {
        prices.fee(Usage { input_tokens: self.input, cached_tokens: 0, output_tokens: self.output })
    }
}

/// The parts of an OpenAI request that billing depends on.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Request {
    /// Where it goes.
    pub route: Route,
    /// The model asked for.
    pub model: Option<String>,
    /// Whether the answer is to be streamed.
    pub stream: bool,
    /// Whether a stream would hold all that it asks for, so that one can stand in for a whole answer.
    pub can_stream: bool,
    /// How many prompts it holds: more than one in a batch.
    pub prompts: u64,
    /// How many answers are asked for, over all prompts.
    pub choices: u64,
    /// The output limit of each: the request's own, or the default.
    pub limit: u64,
    /// Whether the request sets that limit itself.
    pub has_limit: bool,
    /// How many pictures, sounds and videos it holds.
    pub media: u64,
    /// The most tokens to bill.
    pub bounds: Bounds,
}

impl Request {
    /// The highest output limit. A request that has it runs to the model's end.
    pub const NO_LIMIT: u64 = i32::MAX as u64;
    /// The allowance for an image, a sound or a video, whose bytes say nothing about its tokens.
    pub const MEDIA_TOKENS: u64 = 16_384;

    /// Reads a request body. `default_limit` applies when it sets no output limit.
    pub fn parse(route: Route, body: &[u8], default_limit: u32) -> Result<Self, RequestError> {
        Self::of_json(route, &Self::json(body)?, default_limit)
    }

    /// The first half of [`parse`](Self::parse), for a caller that needs more of the body.
    pub fn json(body: &[u8]) -> Result<Value, RequestError> {
        let body = form::without_mark(body);
        // A shorter body cannot hold too many values, and the parser limits its own depth.
        if body.len() > MAX_VALUES as usize {
            check_shape(body)?;
        }
        match serde_json::from_slice(body) {
            Ok(json) if is_within(&json, MAX_DEPTH) => Ok(json),
            Ok(_) => Err(RequestError::TooDeep),
            Err(error) => check_shape(body).and(Err(RequestError::Json(error))),
        }
    }

    /// The second half.
    pub fn of_json(route: Route, json: &Value, default_limit: u32) -> Result<Self, RequestError> {
        if !json.is_object() {
            return Err(RequestError::NotAnObject);
        }
        let model = field(json, "model", "a string", Value::as_str)?;
        let stream = field(json, "stream", "true or false", form::flag)?.unwrap_or(false);
        let own_limit = largest(json, &LIMIT_FIELDS, -1, "a whole number, or -1 for no limit")?;
        let limit = own_limit.unwrap_or(default_limit.into());
        let prompts = match route {
            Route::Chat => 1,
            Route::Completion => count_prompts(&json["prompt"]),
            Route::Embedding => count_prompts(&json["input"]),
        };
        let choices = match route {
            Route::Embedding => 0,
            _ => largest(json, &CHOICE_FIELDS, 1, "a whole number, at least 1")?
                .unwrap_or(1)
                .saturating_mul(prompts),
        };
        let size = weigh(json);
        let bounds = Bounds {
            input: size.bytes
                + size.media * Self::MEDIA_TOKENS
                + prompts * BOUNDARY_TOKENS
                + TEMPLATE_TOKENS,
            output: limit.saturating_mul(choices),
            likely_input: size.bytes.div_ceil(4),
        };
        Ok(Self {
            route,
            model: model.filter(|model| !model.is_empty()).map(String::from),
            stream: stream && route != Route::Embedding,
            can_stream: route != Route::Embedding && (stream || !needs_whole_answer(json)),
            prompts,
            choices,
            limit,
            has_limit: own_limit.is_some(),
            media: size.media,
            bounds,
        })
    }

    /// The request as it is parsed with another `default_limit`.
    #[must_use]
    pub fn with_default_limit(&self, default_limit: u32) -> Self {
        let limit = if self.has_limit { self.limit } else { default_limit.into() };
        let bounds = Bounds { output: limit.saturating_mul(self.choices), ..self.bounds };
        Self { limit, bounds, ..self.clone() }
    }
}

/// Refuses what would be dear to parse, before parsing it.
pub fn check_shape(body: &[u8]) -> Result<(), RequestError> {
    let (mut depth, mut values, mut rest) = (0u32, 0, body);
    while let Some((byte, after)) = rest.split_first() {
        rest = after;
        match byte {
            b'"' => rest = form::skip_string(rest).1,
            b'[' | b'{' => (depth, values) = (depth + 1, values + 1),
            b']' | b'}' => depth = depth.saturating_sub(1),
            b',' => values += 1,
            _ => {}
        }
        if depth > MAX_DEPTH {
            return Err(RequestError::TooDeep);
        }
        if values > MAX_VALUES {
            return Err(RequestError::TooManyValues);
        }
    }
    Ok(())
}

fn is_within(json: &Value, depth: u32) -> bool {
    let is_within = |inner| is_within(inner, depth - 1);
    match json {
        Value::Array(items) => depth > 0 && items.iter().all(is_within),
        Value::Object(fields) => depth > 0 && fields.values().all(is_within),
        _ => true,
    }
}

fn field<'a, T>(
    json: &'a Value,
    field: &'static str,
    expected: &'static str,
    read: impl Fn(&'a Value) -> Option<T>,
) -> Result<Option<T>, RequestError> {
    match &json[field] {
        Value::Null => Ok(None),
        value => read(value).map(Some).ok_or(RequestError::Field { field, expected }),
    }
}

/// The largest count under any of `names`, of which none may be below `least`.
fn largest(
    json: &Value,
    names: &[&'static str],
    least: i64,
    expected: &'static str,
) -> Result<Option<u64>, RequestError> {
    names.iter().try_fold(None, |most, name| {
        field(json, name, expected, |value| form::number(value).filter(|count| *count >= least))?;
        Ok(most.max(form::count(&json[name])))
    })
}

fn needs_whole_answer(json: &Value) -> bool {
    let asks = |name: &str| match (name, &json[name]) {
        (_, Value::Null | Value::Bool(false)) => false,
        ("best_of", count) => form::number(count) != Some(1),
        _ => true,
    };
    // llama.cpp refuses the last two together in a stream.
    WHOLE_ANSWER_FIELDS.into_iter().any(asks) || (asks("logprobs") && asks("tools"))
}

/// A list of numbers is one prompt of token ids. Any other list is a batch.
fn count_prompts(prompt: &Value) -> u64 {
    match prompt {
        Value::Array(items) if !items.iter().all(Value::is_number) => items.len() as u64,
        _ => 1,
    }
}

#[derive(Default)]
struct Size {
    bytes: u64,
    media: u64,
}

/// Weighs the whole body, because tools, schemas and engines' extras all reach the prompt. Strings
/// count as decoded, so that a client's way of escaping does not change the price.
fn weigh(json: &Value) -> Size {
    let mut size = Size::default();
    let mut pending = vec![json];
    while let Some(value) = pending.pop() {
        size.bytes += 2;
        match value {
            Value::String(text) => size.bytes += text.len() as u64,
            Value::Array(items) => pending.extend(items),
            Value::Object(fields) => {
                let media = fields
                    .get("type")
                    .and_then(Value::as_str)
                    .filter(|kind| MEDIA_FIELDS.contains(kind));
                size.media += u64::from(media.is_some());
                for (name, value) in fields.iter().filter(|(name, _)| Some(name.as_str()) != media)
                {
                    size.bytes += name.len() as u64 + 2;
                    pending.push(value);
                }
            }
            _ => {}
        }
    }
    size
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn bounds(route: Route, body: Value) -> Bounds {
        Request::parse(route, body.to_string().as_bytes(), 100).unwrap().bounds
    }

    #[test]
    fn output_is_the_limit_times_the_choices_times_the_prompts() {
        for (route, body, output) in [
            (Route::Chat, json!({"max_tokens": null}), 100),
            (Route::Chat, json!({"max_tokens": 5, "max_completion_tokens": 7, "n": 3}), 21),
            (Route::Chat, json!({"max_tokens": 5, "n_predict": 900}), 900),
            (Route::Completion, json!({"prompt": ["a", "b"], "n": 2}), 400),
            (Route::Completion, json!({"prompt": [1, 2, 3]}), 100),
            (Route::Embedding, json!({"input": ["a", "b"]}), 0),
        ] {
            assert_eq!(bounds(route, body.clone()).output, output, "{body}");
        }
    }

    #[test]
    fn a_limit_is_read_in_every_form_that_an_engine_takes() {
        for (fields, limit) in [
            (r#""max_tokens":-1"#, None),
            (r#""n_predict":"-1","max_tokens":null"#, None),
            (r#""n_predict":-1,"max_tokens":7"#, Some(7)),
            (r#""max_tokens":0"#, Some(1)),
            (r#""max_tokens":9.0"#, Some(9)),
            (r#""max_tokens":9.9"#, Some(9)),
            (r#""max_tokens":1e3"#, Some(1000)),
            (r#""max_tokens":" 1_000.0 ""#, Some(1000)),
            (r#""max_completion_tokens":"9""#, Some(9)),
            (r#""max_tokens":9007199254740991"#, Some(Request::NO_LIMIT)),
        ] {
            let body = format!("\u{feff}{{{fields}}}");
            let request = Request::parse(Route::Chat, body.as_bytes(), 100).unwrap();
            let expected = (limit.is_some(), limit.unwrap_or(100));
            assert_eq!((request.has_limit, request.bounds.output), expected, "{fields}");
        }
    }

    #[test]
    fn a_value_that_no_engine_takes_is_refused() {
        for body in [
            r#"{"max_tokens":-2}"#,
            r#"{"max_tokens":"9.5"}"#,
            r#"{"max_tokens":[9]}"#,
            r#"{"n":0}"#,
            r#"{"n":-1}"#,
            r#"{"stream":2}"#,
            r#"{"stream":"maybe"}"#,
        ] {
            let parsed = Request::parse(Route::Chat, body.as_bytes(), 1);
            assert!(matches!(parsed, Err(RequestError::Field { .. })), "{body}");
        }
    }

    #[test]
    fn a_stream_stands_in_only_where_it_holds_the_same() {
        for (body, can_stream) in [
            (json!({"best_of": 1, "echo": false, "prompt_logprobs": null, "tools": []}), true),
            (json!({"logprobs": true}), true),
            (json!({"logprobs": true, "tools": [{}]}), false),
            (json!({"prompt_logprobs": 0}), false),
            (json!({"best_of": 2}), false),
            (json!({"use_beam_search": true}), false),
            (json!({"echo": true, "stream": "yes"}), true),
        ] {
            let request = Request::parse(Route::Chat, body.to_string().as_bytes(), 1).unwrap();
            assert_eq!(request.can_stream, can_stream, "{body}");
        }
    }

    #[test]
    fn depth_and_number_of_values_are_limited_but_not_inside_strings() {
        let parse = |value: String| {
            Request::parse(Route::Chat, format!(r#"{{"a":{value}}}"#).as_bytes(), 1)
        };
        let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
        assert!(parse(nested(99)).is_ok() && parse(format!(r#""\"{}""#, nested(500))).is_ok());
        for depth in [100, 500, 1 << 20] {
            assert!(matches!(parse(nested(depth)), Err(RequestError::TooDeep)));
        }
        assert!(matches!(
            parse(format!("[{}0]", "0,".repeat(1 << 20))),
            Err(RequestError::TooManyValues)
        ));
    }

    #[test]
    fn an_image_weighs_the_same_inline_and_by_link() {
        let with = |url: &str| {
            let part = json!({"type": "image_url", "image_url": {"url": url}});
            bounds(Route::Chat, json!({"messages": [{"content": [part]}]})).input
        };
        assert_eq!(with("a"), with(&"a".repeat(100_000)));
        assert!(with("a") > Request::MEDIA_TOKENS);
    }

    #[test]
    fn the_bound_from_text_covers_an_ordinary_body_around_it() {
        let text = "é\n\"".repeat(500);
        let body = json!({
            "model": "organisation/a-model-with-a-long-name", "stream": true, "temperature": 0.5,
            "stream_options": {"include_usage": true}, "messages": [{"role": "user", "content": text}],
        });
        assert!(bounds(Route::Chat, body).input <= Bounds::of_text(&text, 1).input);
    }
}
