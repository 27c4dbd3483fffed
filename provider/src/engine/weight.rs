//! Refuses a prompt that holds more than its input bound allows for. The bound cannot grow instead,
//! because customers work it out themselves and pay no receipt above it. No I/O.

use std::collections::{HashMap, HashSet};

use infertab_protocol::{
    Fault, Request,
    form::{skip_string, without_mark},
};
use serde_json::value::RawValue;

use super::{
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

type Object<'a> = HashMap<String, &'a RawValue>;

/// The parts of a prompt that come to more than their text.
#[derive(Default)]
struct Parts {
    media: u64,
    media_bytes: u64,
    /// The names in `tool_reference` parts, for each of which a template writes that tool out.
    references: Vec<String>,
}

/// `request` is as it was parsed, before any flow terms cut its bounds.
pub(crate) fn check_weight(body: &[u8], request: &Request) -> Result<(), Fault> {
    let fields: Object<'_> =
        serde_json::from_slice(without_mark(body)).map_err(|error| invalid(error.to_string()))?;
    let (mut parts, mut bytes) = (Parts::default(), 0);
    for (position, name) in PROMPT_FIELDS.into_iter().enumerate() {
        let Some(value) = fields.get(name) else { continue };
        // In a bare prompt, a number is the id of one token.
        bytes += text_bytes(value, !matches!(name, "prompt" | "input" | "content"));
        if position < 4 {
            parts.find(value, DEEPEST_PART)?;
        }
    }
    let holds = bytes.saturating_sub(parts.media_bytes)
        + parts.media * Request::MEDIA_TOKENS
        + repeated_tools(&parts.references, fields.get("tools").copied());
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
    fn find(&mut self, value: &RawValue, depth: u32) -> Result<(), Fault> {
        let Some(depth) = depth.checked_sub(1) else { return Ok(()) };
        if let Some(items) = list(value) {
            return items.into_iter().try_for_each(|item| self.find(item, depth));
        }
        let Some(mut fields) = object(value) else { return Ok(()) };
        // An assistant's message has an `audio` of another meaning.
        if fields.contains_key("role") {
            fields.remove("audio");
        }
        self.add(&fields)?;
        fields.get("content").map_or(Ok(()), |content| self.find(content, depth))
    }

    fn add(&mut self, part: &Object<'_>) -> Result<(), Fault> {
        let text = |name| serde_json::from_str::<String>(part.get(name)?.get()).ok();
        let kind = text("type");
        if kind.as_deref() == Some("tool_reference") || part.contains_key("tool_reference") {
            self.references.extend(text("name"));
        }
        let is_tensor = |name: &&str| part.contains_key(*name) || kind.as_deref() == Some(*name);
        if let Some(name) = EMBEDS.into_iter().find(is_tensor) {
            return Err(refused(name, GROWS_INPUT));
        }
        for data in MEDIA_KEYS.iter().filter_map(|key| part.get(*key)) {
            for fields in [part, &object(data).unwrap_or_default()] {
                refuse_any(fields, &MEDIA_NAMES, SHARED_STATE)?;
                refuse_any(fields, &MEDIA_SIZES, GROWS_INPUT)?;
            }
            self.media += list(data).map_or(is_given(data).into(), |items| items.len() as u64);
            self.media_bytes += text_bytes(data, false);
        }
        Ok(())
    }
}

fn refuse_any(fields: &Object<'_>, names: &[&str], reason: &str) -> Result<(), Fault> {
    let found = names.iter().find(|name| fields.get(**name).is_some_and(|value| is_given(value)));
    found.map_or(Ok(()), |name| Err(refused(name, reason)))
}

fn is_given(value: &RawValue) -> bool {
    value.get() != "null"
}

pub(super) fn list(value: &RawValue) -> Option<Vec<&RawValue>> {
    value.get().starts_with('[').then(|| serde_json::from_str(value.get()).ok())?
}

fn object(value: &RawValue) -> Option<Object<'_>> {
    value.get().starts_with('{').then(|| serde_json::from_str(value.get()).ok())?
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
