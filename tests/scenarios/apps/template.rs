//! What vLLM and a strict chat template make of a request: its size, or a refusal.

use serde_json::Value;

pub(super) const BYTES_PER_TOKEN: usize = 4;
const PICTURE_TOKENS: usize = 256;

pub(super) fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// A message's content without its pictures.
pub(super) fn text(message: &Value) -> String {
    match &message["content"] {
        Value::String(text) => text.clone(),
        parts => list(parts).iter().filter_map(|part| part["text"].as_str()).collect(),
    }
}

pub(super) fn pictures(request: &Value) -> Vec<&str> {
    let parts = list(&request["messages"]).iter().flat_map(|message| list(&message["content"]));
    parts.filter_map(|part| part["image_url"]["url"].as_str()).collect()
}

/// The prompt's tokens, and the most that the answer may have.
pub(super) fn admit(request: &Value, context: usize) -> Result<(usize, usize), String> {
    let (messages, tools) = (list(&request["messages"]), list(&request["tools"]));
    check_history(messages)?;
    if !tools.iter().all(|tool| tool["type"] == "function" && tool["function"]["name"].is_string())
    {
        return Err("Each tool must be a function with a name.".into());
    }
    if tools.is_empty() && request["tool_choice"].as_str().is_some_and(|choice| choice != "none") {
        return Err("When using `tool_choice`, `tools` must be set.".into());
    }

    let calls = messages.iter().flat_map(|message| list(&message["tool_calls"]));
    let texts = calls.chain(tools).map(Value::to_string).chain(messages.iter().map(text));
    let input = texts.map(|text| text.len().div_ceil(BYTES_PER_TOKEN) + 4).sum::<usize>()
        + pictures(request).len() * PICTURE_TOKENS;
    let limit = request["max_completion_tokens"].as_u64().or(request["max_tokens"].as_u64());
    match limit.map(|limit| limit as usize) {
        Some(limit) if limit > context => Err(format!(
            "max_tokens={limit} cannot be greater than max_model_len={context}. Please request fewer output tokens."
        )),
        limit if input + limit.unwrap_or(1) > context => Err(format!(
            "This model's maximum context length is {context} tokens. However, you requested {} output tokens and your prompt contains at least {input} input tokens.",
            limit.unwrap_or(0)
        )),
        limit => Ok((input, limit.unwrap_or(context - input))),
    }
}

fn check_history(messages: &[Value]) -> Result<(), String> {
    let mut unanswered = Vec::new();
    for (place, message) in messages.iter().enumerate() {
        match message["role"].as_str() {
            Some("tool") => {
                let call = unanswered.iter().position(|id| *id == &message["tool_call_id"]);
                unanswered.remove(call.ok_or("A tool's result must follow its call.")?);
            }
            _ if !unanswered.is_empty() => break,
            Some("system") if place > 0 => {
                return Err("System message must be at the beginning.".into());
            }
            Some("system" | "user" | "assistant") => {}
            role => return Err(format!("Unexpected message role {role:?}.")),
        }
        for call in list(&message["tool_calls"]) {
            let arguments = call["function"]["arguments"].as_str().unwrap_or_default();
            serde_json::from_str::<Value>(arguments)
                .map_err(|error| format!("Bad arguments: {error}"))?;
            unanswered.push(&call["id"]);
        }
        let known = |part: &Value| part["type"] == "text" || part["type"] == "image_url";
        if let Some(part) = list(&message["content"]).iter().find(|part| !known(part)) {
            return Err(format!("Unknown part type: {}", part["type"]));
        }
    }
    if !unanswered.is_empty() {
        return Err("A tool call has no result.".into());
    }
    if !messages.iter().any(|message| message["role"] == "user") {
        return Err("No user query found in messages.".into());
    }
    Ok(())
}
