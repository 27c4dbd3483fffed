//! A Responses request's items.

use serde_json::{json, value::RawValue};

use super::{
    output::unseal,
    tools::{INPUT, SEARCH, Tools, named_by},
};
use crate::{
    Options,
    refusal::Refusal,
    translate::{ChatRequest, Content, Conversation, Fields, Part},
};

const SUM_UP: &str = "This conversation is about to be replaced by your summary of it. Write that summary now, for whoever continues the work: the task, what has been done and learned, the names and paths that matter, and what is left to do.";

/// Returns whether the item asks for a summary that is to replace the conversation.
pub(super) fn add_item(
    chat: &mut ChatRequest,
    tools: &mut Tools,
    mut item: Fields,
    options: &Options,
) -> Result<bool, Refusal> {
    let conversation = &mut chat.conversation;
    match item.get::<String>("type")?.as_deref().unwrap_or("message") {
        "message" => {
            let add = match &*item.need::<String>("role")? {
                "user" => Conversation::user,
                "assistant" => Conversation::assistant,
                "system" | "developer" => Conversation::system,
                _ => {
                    return Err(
                        item.invalid("role", "must be user, assistant, system or developer")
                    );
                }
            };
            add(conversation, parts(item.content("content")?)?);
        }
        "reasoning" => reasoning(conversation, item)?,
        kind @ ("function_call" | "custom_tool_call" | "tool_search_call") => {
            let (name, arguments) = match kind {
                "function_call" => (named_by(&mut item)?, item.need("arguments")?),
                "custom_tool_call" => (
                    named_by(&mut item)?,
                    json!({INPUT: item.need::<String>("input")?}).to_string(),
                ),
                _ => (SEARCH.into(), item.need::<&RawValue>("arguments")?.to_string()),
            };
            item.raw("execution");
            conversation.call(&item.need::<String>("call_id")?, &name, &arguments);
        }
        "function_call_output" | "custom_tool_call_output" => {
            conversation.result(item.need("call_id")?, parts(item.content("output")?)?);
        }
        "tool_search_output" => {
            item.raw("execution");
            let found = format!("Tools found: {}", json!(tools.offer(chat, &mut item, options)?));
            chat.conversation.result(item.need("call_id")?, vec![Part::Text(found)]);
        }
        "additional_tools" => {
            item.raw("role");
            tools.offer(chat, &mut item, options)?;
        }
        "compaction_trigger" => {
            conversation.user(vec![Part::Text(SUM_UP.into())]);
            return Ok(true);
        }
        "compaction" => {
            let foreign = |item: &Fields| {
                item.unsupported("", "another server's `compaction`", "Start a new conversation")
            };
            let summary =
                unseal(&item.need::<String>("encrypted_content")?).ok_or_else(|| foreign(&item))?;
            conversation
                .user(vec![Part::Text(format!("A summary of the work so far:\n\n{summary}"))]);
        }
        kind => return Err(item.unsupported_type(kind)),
    }
    Ok(false)
}

/// Apps send back one or more of three copies.
fn reasoning(conversation: &mut Conversation, mut item: Fields) -> Result<(), Refusal> {
    let sealed: Option<String> = item.get("encrypted_content")?;
    let mut texts = |name: &str| -> Result<Vec<String>, Refusal> {
        let text = |mut part: Fields| part.need::<String>("type").and_then(|_| part.need("text"));
        item.list(name)?.into_iter().map(text).collect()
    };
    let (content, summary) = (texts("content")?.join("\n\n"), texts("summary")?.join("\n\n"));
    let opened = sealed.as_deref().and_then(unseal);
    if sealed.is_some() && opened.is_none() {
        item.ignore("encrypted_content");
    }
    if let Some(text) = opened.into_iter().chain([content, summary]).find(|text| !text.is_empty()) {
        conversation.reasoning(&text);
    }
    Ok(())
}

fn parts(content: Content) -> Result<Vec<Part>, Refusal> {
    match content {
        Content::Text(text) => Ok(vec![Part::Text(text)]),
        Content::Parts(parts) => parts.into_iter().map(part).collect(),
    }
}

fn part(mut part: Fields) -> Result<Part, Refusal> {
    match &*part.need::<String>("type")? {
        "input_text" | "output_text" | "text" => part.need("text").map(Part::Text),
        "refusal" => part.need("refusal").map(Part::Text),
        "input_image" if part.peek("file_id").is_some() => {
            Err(part.unsupported("file_id", "an uploaded file", "Send the picture as `image_url`"))
        }
        "input_image" => {
            // Engines refuse any other level.
            let detail = part.get::<String>("detail")?.filter(|detail| detail != "auto");
            let detail = detail.map(|detail| if detail == "low" { detail } else { "high".into() });
            Ok(Part::Picture { url: part.need("image_url")?, detail })
        }
        "input_file" => {
            Err(part.unsupported("", "an `input_file`", "Send its text, or its pages as pictures"))
        }
        kind => Err(part.unsupported_type(kind)),
    }
}
