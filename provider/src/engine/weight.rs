//! Refuses a prompt that holds more than its input bound allows for. The bound cannot grow instead,
//! because customers work it out themselves and pay no receipt above it. No I/O.

use std::collections::HashSet;

use infertab_protocol::{Fault, Request, form::skip_string};
use serde_json::{Value, value::RawValue};

use super::{
    Fields,
    errors::invalid,
    rules::{GROWS_INPUT, PROMPT_FIELDS, SHARED_STATE, refused},
};

/// vLLM takes a part with one of these keys as media, whatever its `type` says. SGLang has the last
/// three in the input of an embedding.
const MEDIA_KEYS: [&str; 10] = [
    "image_url",
    "input_audio",
    "audio_url",
    "video_url",
    "input_video",
    "image_pil",
    "multimodal_data",
    "image",
    "audio",
    "video",
];
/// Tensors, whose bytes do not bound their tokens.
const EMBEDS: [&str; 4] = ["prompt_embeds", "image_embeds", "audio_embeds", "video_embeds"];
/// Engines look media up by these, in one cache for all customers.
const MEDIA_NAMES: [&str; 2] = ["uuid", "content_hash"];
const MEDIA_SIZES: [&str; 6] = [
    "max_dynamic_patch",
    "min_dynamic_patch",
    "fps",
    "max_frames",
    "max_tokens_per_frame",
    "max_image_tokens",
];
/// A number weighs two, and a schema may fairly hold some long ones.
const LEEWAY: u64 = 1024;
/// A batch, a conversation, a message, its content, and a part.
const DEEPEST_PART: u32 = 5;

/// The parts of a prompt that come to more than their text.
#[derive(Default)]
struct Parts {
    media: u64,
    media_bytes: u64,
    /// The names in `tool_reference` parts, for each of which a template writes that tool out.
    references: Vec<String>,
}

/// `json`, `fields` and `request` are one body, before any flow terms cut its bounds.
pub(crate) fn check_weight(json: &Value, fields: &Fields, request: &Request) -> Result<(), Fault> {
    let (mut parts, mut bytes) = (Parts::default(), 0);
    for (position, name) in PROMPT_FIELDS.into_iter().enumerate() {
        let Some(value) = fields.raw(name) else { continue };
        // In a bare prompt, a number is the id of one token.
        bytes += text_bytes(value, !matches!(name, "prompt" | "input" | "content"));
        if position < 4 {
            parts.find(&json[name], DEEPEST_PART)?;
        }
    }
    let holds = bytes.saturating_sub(parts.media_bytes)
        + parts.media * Request::MEDIA_TOKENS
        + repeated_tools(&parts.references, fields.raw("tools"));
    if holds <= request.bounds.input + LEEWAY {
        return Ok(());
    }
    Err(invalid(match parts.media > request.media {
        true => "a picture, sound or video is in a form that cannot be priced. Send each as a part whose `type` is `image_url`, `input_audio`, `audio_url` or `video_url`, with its data under that same name".into(),
        false => format!(
            "the prompt holds {holds} bytes, but is priced for {} tokens. Repeat no key or `tool_reference`, write long numbers as strings, and put media only in a message's content",
            request.bounds.input
        ),
    }))
}

/// The most bytes that references add by naming a tool again.
fn repeated_tools(references: &[String], tools: Option<&RawValue>) -> u64 {
    let repeats = references.len() - references.iter().collect::<HashSet<_>>().len();
    let tools = tools.filter(|_| repeats > 0).and_then(list).unwrap_or_default();
    repeats as u64 * tools.iter().map(|tool| text_bytes(tool, true)).max().unwrap_or(0)
}

impl Parts {
    fn find(&mut self, value: &Value, depth: u32) -> Result<(), Fault> {
        let Some(depth) = depth.checked_sub(1) else { return Ok(()) };
        match value {
            Value::Array(items) => items.iter().try_for_each(|item| self.find(item, depth)),
            Value::Object(_) => self.add(value).and_then(|()| self.find(&value["content"], depth)),
            _ => Ok(()),
        }
    }

    fn add(&mut self, part: &Value) -> Result<(), Fault> {
        let is = |name: &str| part.get(name).is_some() || part["type"] == name;
        if is("tool_reference") {
            self.references.extend(part["name"].as_str().map(String::from));
        }
        if let Some(name) = EMBEDS.into_iter().find(|name| is(name)) {
            return Err(refused(name, GROWS_INPUT));
        }
        // An assistant's message has an `audio` of another meaning.
        let keys = MEDIA_KEYS.iter().filter(|key| **key != "audio" || part.get("role").is_none());
        for data in keys.filter_map(|key| part.get(key)) {
            for fields in [part, data] {
                refuse_any(fields, &MEDIA_NAMES, SHARED_STATE)?;
                refuse_any(fields, &MEDIA_SIZES, GROWS_INPUT)?;
            }
            self.media += data.as_array().map_or((!data.is_null()).into(), Vec::len) as u64;
            self.media_bytes += characters(data);
        }
        Ok(())
    }
}

fn refuse_any(fields: &Value, names: &[&str], reason: &str) -> Result<(), Fault> {
    let found = names.iter().find(|name| !fields[**name].is_null());
    found.map_or(Ok(()), |name| Err(refused(name, reason)))
}

/// Never more than [`text_bytes`] counts, however the value was written.
fn characters(value: &Value) -> u64 {
    let count = |text: &str| text.chars().count() as u64;
    match value {
        Value::String(text) => count(text),
        Value::Array(items) => items.iter().map(characters).sum(),
        Value::Object(fields) => fields.iter().map(|(name, it)| count(name) + characters(it)).sum(),
        _ => 0,
    }
}

pub(super) fn list(value: &RawValue) -> Option<Vec<&RawValue>> {
    value.get().starts_with('[').then(|| serde_json::from_str(value.get()).ok())?
}

/// The bytes in strings and keys as they were sent, so also under a repeated key, whose values
/// Ollama merges. An escape counts as one.
fn text_bytes(value: &RawValue, with_digits: bool) -> u64 {
    let (mut rest, mut count) = (value.get().as_bytes(), 0);
    while let Some((byte, after)) = rest.split_first() {
        let (bytes, after) = match byte {
            b'"' => skip_string(after),
            _ => (u64::from(with_digits && byte.is_ascii_digit()), after),
        };
        (rest, count) = (after, count + bytes);
    }
    count
}
