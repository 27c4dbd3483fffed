//! A Responses request's settings.

use serde_json::{Value, json};

use super::{
    history::{History, response_id},
    input::add_item,
    output::Output,
    tools::{Tools, choose},
};
use crate::{
    refusal::Refusal,
    state::Shared,
    translate::{ChatRequest, Fields, Ignored, Part, Schema, new_id, now},
};

/// Fields that apps send unasked, and whose loss leaves the answer right.
const HINTS: [&str; 8] = [
    "client_metadata",
    "max_tool_calls",
    "prompt_cache_options",
    "prompt_cache_retention",
    "safety_identifier",
    "service_tier",
    "stream_options",
    "user",
];

/// What the reply needs to know of its request.
pub(super) struct Asked {
    /// The response before its answer, with the settings that it repeats.
    pub(super) response: Value,
    pub(super) output: Output,
    /// `None` if the response is not to be stored.
    pub(super) history: Option<History>,
}

pub(super) fn read(
    body: &[u8],
    ignored: &Ignored,
    shared: &Shared,
    key: Option<&str>,
) -> Result<(ChatRequest, Asked), Refusal> {
    let (options, id) = (&shared.options, new_id()?);
    let mut request = Fields::of_body(body, ignored)?;
    let mut response = blank_response(&request, &id)?;
    let mut chat = ChatRequest::begin(&mut request, options)?;
    chat.limit(&mut request, "max_output_tokens")?;
    chat.conversation.system(Vec::from_iter(request.get("instructions")?.map(Part::Text)));

    let mut tools = Tools::default();
    tools.offer(&mut chat, &mut request, options)?;
    let history = History::read(&mut request, shared, key)?;
    let earlier = history.turns.iter().flat_map(|turn| turn.items());
    let earlier = earlier.map(|item| (item, "previous_response_id".into()));
    let own =
        history.input.iter().enumerate().map(|(index, item)| (&**item, format!("input[{index}]")));
    let mut compacts = false;
    for (item, path) in earlier.chain(own) {
        compacts = add_item(&mut chat, &mut tools, Fields::of(item, path, ignored)?, options)?;
    }
    choose(&mut chat, &mut request)?;
    if compacts {
        chat.tools.clear();
    }
    format(&mut chat, &mut request)?;

    let mut output = Output { id, tools, compacts, as_summary: false, sealed: false };
    reasoning(&mut chat, &mut output, &mut request)?;
    let store = request.get("store")?.unwrap_or(true) && options.store_bytes > 0;
    (response["model"], response["store"]) = (json!(chat.model), json!(store));
    request.raw("metadata");
    // Each of these changes nothing at its default, which some apps spell out.
    for (name, default) in
        [("background", "false"), ("top_logprobs", "0"), ("truncation", "\"disabled\"")]
    {
        if request.peek(name).is_some_and(|value| value.get() == default) {
            request.raw(name);
        }
    }
    let empty =
        chat.conversation.is_empty().then(|| request.invalid("input", "is missing or empty"));
    request.finish(&HINTS, &options.ignore)?;
    empty.map_or(Ok((chat, Asked { response, output, history: store.then_some(history) })), Err)
}

fn blank_response(request: &Fields, id: &str) -> Result<Value, Refusal> {
    let mut response = json!({
        "instructions": null, "max_output_tokens": null, "metadata": {}, "parallel_tool_calls": true,
        "previous_response_id": null, "prompt_cache_key": null, "reasoning": null, "temperature": null,
        "text": {"format": {"type": "text"}}, "tool_choice": "auto", "tools": [], "top_p": null,
    });
    for (name, value) in response.as_object_mut().into_iter().flatten() {
        if let Some(given) = request.peek(name) {
            *value = serde_json::from_str(given.get())
                .map_err(|error| request.invalid(name, &format!("cannot be read: {error}")))?;
        }
    }
    for name in ["error", "incomplete_details", "usage"] {
        response[name] = Value::Null;
    }
    (response["id"], response["object"]) = (json!(response_id(id)), json!("response"));
    response["created_at"] = json!(now());
    Ok(response)
}

fn format(chat: &mut ChatRequest, request: &mut Fields) -> Result<(), Refusal> {
    let Some(mut text) = request.object("text")? else { return Ok(()) };
    let Some(mut format) = text.object("format")? else { return Ok(()) };
    match &*format.need::<String>("type")? {
        "text" => {}
        "json_object" => chat.set("response_format", json!({"type": "json_object"})),
        "json_schema" => chat.answer_in(&Schema {
            name: format.get("name")?.unwrap_or_else(|| "answer".into()),
            description: format.get("description")?,
            schema: format.need("schema")?,
            strict: format.get("strict")?.unwrap_or(false),
        }),
        kind => return Err(format.unsupported_type(kind)),
    }
    Ok(())
}

fn reasoning(
    chat: &mut ChatRequest,
    output: &mut Output,
    request: &mut Fields,
) -> Result<(), Refusal> {
    if let Some(mut reasoning) = request.object("reasoning")? {
        if let Some(effort) = reasoning.get::<String>("effort")? {
            chat.effort(&effort);
        }
        output.as_summary = reasoning.get::<String>("summary")?.is_some_and(|kind| kind != "none");
    }
    for extra in request.get::<Vec<String>>("include")?.unwrap_or_default() {
        match &*extra {
            "reasoning.encrypted_content" => output.sealed = true,
            _ => request.ignore(&format!("include.{extra}")),
        }
    }
    Ok(())
}
