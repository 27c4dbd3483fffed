//! Messages, tool calls and tools, as OpenAI, TRL, ShareGPT, LLaMA-Factory and axolotl write them.

use serde_json::value::RawValue;

use super::{
    ToolCall, Turn,
    fields::{Fields, Json, Notes, list, string, truth, unquoted},
    json::compact,
};

pub(super) const REASONING: [&str; 3] = ["reasoning_content", "reasoning", "thinking"];
pub(super) const MEDIA: [&str; 11] = [
    "image",
    "images",
    "image_url",
    "image_path",
    "audio",
    "audios",
    "audio_url",
    "input_audio",
    "video",
    "videos",
    "video_url",
];
/// Whether a message is learned.
const SWITCHES: [&str; 5] = ["train", "training", "loss", "loss_weight", "weight"];
const REFUSED: [&str; 7] =
    ["train_detail", "training_detail", "refusal", "label", "labels", "kto_tag", "loss_mask"];
const ARGUMENTS: [&str; 4] = ["arguments", "parameters", "args", "input"];
/// The types by which a part of a message differs from an object that a tool has returned.
const PARTS: [&str; 4] = ["text", "image", "audio", "video"];
const SHAREGPT_CALL: &str = "function_call";

/// The messages under `key`.
pub(super) fn turns(
    row: &mut Fields,
    key: &'static str,
    notes: &mut Notes,
) -> Result<Vec<Turn>, String> {
    let numbered = row.list(key)?.into_iter().zip(1..).map(|(given, number): (_, u32)| {
        turn(&given, key, notes).map_err(|cause| format!("message {number} {cause}"))
    });
    numbered.collect()
}

fn turn(given: &RawValue, key: &str, notes: &mut Notes) -> Result<Turn, String> {
    let mut message = Fields::parse(given.get()).map_err(|_| "is not a JSON object")?;
    refuse(&message, &[])?;
    let speaker = message.take(message.choose(&["role", "from"])).and_then(|it| string(&it));
    let speaker = speaker.unwrap_or_default().trim().to_lowercase();
    let role = match speaker.as_str() {
        "system" | "developer" => "system",
        "user" | "human" => "user",
        "assistant" | "gpt" | "chatgpt" | "bing" | "bard" | "bot" | "model" | SHAREGPT_CALL => {
            "assistant"
        }
        "tool" | "function" | "observation" | "function_response" | "ipython" => "tool",
        _ => return Err("needs a `role` of system, user, assistant or tool".into()),
    };
    notes.needs_converting |= role == "tool" || (speaker != role && speaker != "developer");

    let (mut turn, content) =
        (Turn::new(role, String::new()), message.choose(&["content", "value"]));
    let (content, mut reasoning) = (message.take(content), String::new());
    if role == "assistant" {
        turn.tool_calls = calls_of(&mut message, notes)?;
        let said = message.optional(&REASONING).map_err(|_| "needs reasoning that is text")?;
        reasoning = said.unwrap_or_default();
    } else if role == "tool" {
        turn.tool_call_id = message.optional(&["tool_call_id"]).map_err(with)?;
        turn.name = message.optional(&["name"]).map_err(with)?;
    }
    match content {
        Some(content) if speaker == SHAREGPT_CALL => sharegpt_calls(content, &mut turn, notes)?,
        Some(content) => take_content(&content, &mut turn, &mut reasoning, notes)?,
        None if turn.tool_calls.is_empty() => return Err("needs a `content` that is text".into()),
        None => {}
    }
    turn.learn = is_learned(&mut message, role)?;
    if turn.learn && turn.content.trim().is_empty() && turn.tool_calls.is_empty() {
        return Err("is the assistant's, and is empty".into());
    }
    if !reasoning.trim().is_empty() {
        turn.begin_with_reasoning(&reasoning);
    }
    message.finish(&format!("{key}[]."), &["role", "content", "weight"], notes);
    Ok(turn)
}

/// Names a key whose meaning would be lost.
fn refuse(fields: &Fields, more: &[&str]) -> Result<(), String> {
    match [&REFUSED[..], &MEDIA, more].iter().find_map(|keys| fields.filled(keys)) {
        Some(key) => Err(format!("has `{key}`, which cannot be trained on")),
        None => Ok(()),
    }
}

fn with(cause: String) -> String {
    format!("is bad: {cause}")
}

fn is_learned(message: &mut Fields, role: &str) -> Result<bool, String> {
    let mut learn = role == "assistant";
    for key in SWITCHES {
        let Some(value) = message.take(key) else { continue };
        match (truth(&value), role) {
            (Some(on), "assistant") => learn &= on,
            // OpenAI's weights mean nothing on other messages.
            _ if key == "weight" && role != "assistant" => {}
            (Some(false), _) => {}
            (Some(true), _) => {
                return Err(format!("has `{key}`, but only the assistant is learned"));
            }
            (None, _) => return Err(format!("needs a `{key}` of 0 or 1")),
        }
        // The first release took only the number.
        if key == "weight" && value.get().parse::<f64>().is_err() {
            message.mark_coerced();
        }
    }
    Ok(learn)
}

/// Parts that hold thoughts go to `reasoning`.
fn take_content(
    content: &RawValue,
    turn: &mut Turn,
    reasoning: &mut String,
    notes: &mut Notes,
) -> Result<(), String> {
    let parse = |all: Vec<Json>| all.iter().map(|part| Fields::parse(part.get()).ok()).collect();
    let parts: Option<Vec<_>> = list(content).and_then(parse);
    let is_part = |part: &Fields| {
        part.peek("type").is_some_and(|kind| PARTS.iter().any(|it| kind.contains(it)))
    };
    let is_result = turn.role == "tool" && !parts.iter().flatten().any(is_part);
    if let Some(text) = string(content).or(is_result.then(|| compact(content.get()))) {
        turn.content = text;
        return Ok(());
    }
    for mut part in parts.ok_or("needs a `content` that is text")? {
        let kind = part.take("type").and_then(|kind| string(&kind)).unwrap_or_default();
        let (is_own, is_text) =
            (turn.role == "assistant", kind.is_empty() || kind.ends_with("text"));
        let key = part.choose(&["text", "value", "thinking", "reasoning"]);
        notes.needs_converting |= !is_text;
        match part.take(key).map(|value| (string(&value), value)) {
            Some((Some(text), _)) if is_text => turn.content += &text,
            Some((Some(text), _)) if is_own && REASONING.contains(&&*kind) => *reasoning += &text,
            Some((_, call)) if is_own && kind == "tool_call" => {
                turn.tool_calls.extend(calls_in(call, notes)?)
            }
            _ => return Err("has a picture or another part that is not text".into()),
        }
        refuse(&part, &SWITCHES)?;
        part.finish("content[].", &["type", "text"], notes);
    }
    Ok(())
}

fn calls_of(message: &mut Fields, notes: &mut Notes) -> Result<Vec<ToolCall>, String> {
    let calls = message.filled(&["tool_calls", "function_call"]).and_then(|key| message.take(key));
    calls.map_or(Ok(Vec::new()), |calls| calls_in(calls, notes))
}

/// LLaMA-Factory keeps the calls as JSON in the message's text, after any reasoning.
fn sharegpt_calls(content: Json, turn: &mut Turn, notes: &mut Notes) -> Result<(), String> {
    let text = string(&content).unwrap_or_else(|| content.get().into());
    let thought = text.trim().strip_prefix("<think>").and_then(|rest| rest.split_once("</think>"));
    let calls = thought.map_or(&*text, |(_, calls)| calls).trim();
    let inner = calls.strip_prefix("<tool_call>").and_then(|it| it.strip_suffix("</tool_call>"));
    let calls = RawValue::from_string(inner.unwrap_or(calls).into());
    turn.tool_calls = calls_in(calls.map_err(|_| "needs a tool call that is JSON")?, notes)?;
    thought.into_iter().for_each(|(thought, _)| turn.begin_with_reasoning(thought));
    Ok(())
}

fn calls_in(given: Json, notes: &mut Notes) -> Result<Vec<ToolCall>, String> {
    let given = unquoted(given);
    let mut calls = Vec::new();
    for given in list(&given).unwrap_or(vec![given]) {
        let (call, rest) = call(&given)
            .ok_or("has a tool call without a `name`, or whose `arguments` are no JSON object")?;
        refuse(&rest, &SWITCHES)?;
        rest.finish("tool_calls[].", &[], notes);
        calls.push(call);
    }
    Ok(calls)
}

/// A call, and its other keys.
fn call(given: &RawValue) -> Option<(ToolCall, Fields)> {
    let mut call = Fields::parse(given.get()).ok()?;
    if let Some(function) = call.take("function") {
        call.absorb(Fields::parse(function.get()).ok()?);
    }
    let (id, name) = (call.optional(&["id"]).ok()?, call.text("name").ok()?);
    call.take("type");
    let is_other = |key| key != "index" && call.filled(&[key]).is_some();
    let arguments = match call.filled(&ARGUMENTS) {
        Some(key) => compact(unquoted(call.take(key)?).get()),
        // They may be under a key that is not known.
        None if !call.has(call.choose(&ARGUMENTS)) && call.keys().any(is_other) => return None,
        None => "{}".into(),
    };
    arguments.starts_with('{').then_some((ToolCall { id, name, arguments }, call))
}

/// The JSON of a row's tools, in OpenAI's form.
pub(super) fn tools(row: &mut Fields) -> Result<Option<String>, String> {
    let Some(key) = row.filled(&["tools", "functions"]) else { return Ok(None) };
    let wrap = |tool: Json| {
        let tool = unquoted(tool);
        let (fields, json) = (Fields::parse(tool.get()).ok()?, compact(tool.get()));
        let wrapped = || format!(r#"{{"type":"function","function":{json}}}"#);
        fields.has("name").then(wrapped).or(fields.has("function").then_some(json))
    };
    let tools: Option<Vec<_>> = row.list(key)?.into_iter().map(wrap).collect();
    let tools = tools.ok_or_else(|| format!("each of `{key}` needs a `function` or a `name`"))?;
    Ok(Some(format!("[{}]", tools.join(","))))
}
