//! Lets an answer run to the context on engines that refuse a limit which does not fit beside the
//! prompt, as SGLang and older versions of vLLM do. They refuse before any work is done.

use bytes::Bytes;
use infertab_protocol::{Fault, Route, form::LIMIT_FIELDS};

use super::{Fields, Upstream};

/// The words before the context's length.
const BEFORE_CONTEXT: [&str; 5] = [
    "context length is only ",
    "context length is ",
    "context length of ",
    "max_model_len=",
    "supports at most ",
];
/// The words after the prompt's length, where that is exact.
const AFTER_PROMPT: [&str; 4] =
    [" in the messages", " in your prompt", " tokens from the input messages", " input tokens ("];
/// These vLLM versions stop counting a prompt at the first token that does not fit beside the limit.
const UNCOUNTED: [&str; 2] = ["output tokens and your prompt", "input tokens and requested"];
/// The limit alone is above the context.
const LIMIT_ALONE: [&str; 2] = ["Please request fewer output tokens", "supports at most"];

/// `body` with a lower limit, when `refusal` is only about that.
pub(super) async fn refit(
    upstream: &Upstream,
    route: Route,
    body: &Bytes,
    refusal: &Fault,
) -> Option<Bytes> {
    let message = refusal.is_context_overflow().then_some(&refusal.message)?;
    let says = |words: &[&str]| words.iter().any(|words| message.contains(words));
    let context = BEFORE_CONTEXT.iter().find_map(|words| {
        message
            .split_once(words)?
            .1
            .split(|c: char| !c.is_ascii_digit())
            .next()?
            .parse::<u64>()
            .ok()
    })?;
    let stated = AFTER_PROMPT.iter().find_map(|words| {
        message.split_once(words)?.0.rsplit(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
    });
    let prompt = match stated {
        Some(prompt) => Some(prompt),
        None if says(&LIMIT_ALONE) => Some(0),
        None if says(&UNCOUNTED) => upstream.count_prompt(body.clone()).await,
        None => return None,
    };
    let room = prompt.map(|prompt| context.saturating_sub(prompt));
    let mut fields: Fields = serde_json::from_slice(body).ok()?;
    let limit = LIMIT_FIELDS.iter().filter_map(|name| fields.get(name).as_u64()).max()?;
    let lower = match room {
        Some(0) => return None,
        // The refusal shows that the room is below the limit, and a chat needs no number to fill it.
        _ if route == Route::Chat && stated.is_none() => None,
        room => Some(room.filter(|room| *room < limit)?),
    };
    LIMIT_FIELDS.iter().for_each(|name| fields.remove(name));
    fields.put("max_tokens", lower);
    Some(fields.to_json().into())
}
