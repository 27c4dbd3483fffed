//! A Messages request's content blocks.

use serde_json::value::RawValue;

use crate::{
    refusal::Refusal,
    translate::{Content, Conversation, Fields, Part},
};

pub(super) fn add_message(
    conversation: &mut Conversation,
    mut message: Fields,
) -> Result<(), Refusal> {
    let add = match &*message.need::<String>("role")? {
        "user" => Conversation::user,
        "assistant" => Conversation::assistant,
        "system" => Conversation::system,
        _ => return Err(message.invalid("role", "must be user, assistant or system")),
    };
    let blocks = match message.content("content")? {
        Content::Parts(blocks) => blocks,
        text => return parts(text).map(|parts| add(conversation, parts)),
    };
    for mut block in blocks {
        match &*block.need::<String>("type")? {
            "thinking" => conversation.reasoning(&block.need::<String>("thinking")?),
            // Only Anthropic can open it.
            "redacted_thinking" => block.ignore_as("redacted_thinking"),
            "tool_use" => {
                let (id, name): (String, String) = (block.need("id")?, block.need("name")?);
                conversation.call(&id, &name, block.need::<&RawValue>("input")?.get());
            }
            "tool_result" => {
                let mut result = parts(block.content("content")?)?;
                if block.get("is_error")? == Some(true) {
                    result.insert(0, Part::Text("The tool failed.".into()));
                }
                conversation.result(block.need("tool_use_id")?, result);
            }
            kind => add(conversation, parts_of(kind, block)?),
        }
    }
    Ok(())
}

pub(super) fn parts(content: Content) -> Result<Vec<Part>, Refusal> {
    let blocks = match content {
        Content::Text(text) => return Ok(vec![Part::Text(text)]),
        Content::Parts(blocks) => blocks,
    };
    let mut all = Vec::new();
    for mut block in blocks {
        all.extend(parts_of(&block.need::<String>("type")?, block)?);
    }
    Ok(all)
}

fn parts_of(kind: &str, mut block: Fields) -> Result<Vec<Part>, Refusal> {
    let mut all = Vec::new();
    for heading in ["title", "context"] {
        all.extend(block.get(heading)?.map(Part::Text));
    }
    match kind {
        "text" => all.push(Part::Text(block.need("text")?)),
        "image" => all.push(picture(block.need_object("source")?)?),
        "document" => all.extend(document(block.need_object("source")?)?),
        "search_result" => {
            all.push(Part::Text(block.need("source")?));
            all.extend(texts(block.content("content")?)?);
        }
        _ => return Err(block.unsupported_type(kind)),
    }
    Ok(all)
}

/// The content of a block within a block. It holds no further ones, which bounds the depth.
fn texts(content: Content) -> Result<Vec<Part>, Refusal> {
    let part = |mut block: Fields| match &*block.need::<String>("type")? {
        "text" => block.need("text").map(Part::Text),
        "image" => picture(block.need_object("source")?),
        kind => Err(block.unsupported_type(kind)),
    };
    match content {
        Content::Text(text) => Ok(vec![Part::Text(text)]),
        Content::Parts(blocks) => blocks.into_iter().map(part).collect(),
    }
}

fn picture(mut source: Fields) -> Result<Part, Refusal> {
    let url = match &*source.need::<String>("type")? {
        "url" => source.need("url")?,
        "base64" => {
            let (media, data): (String, String) =
                (source.need("media_type")?, source.need("data")?);
            format!("data:{media};base64,{data}")
        }
        kind => {
            let what = format!("a picture of the type `{kind}`");
            return Err(source.unsupported("", &what, "Send it as base64"));
        }
    };
    Ok(Part::Picture { url, detail: None })
}

fn document(mut source: Fields) -> Result<Vec<Part>, Refusal> {
    source.raw("media_type");
    match &*source.need::<String>("type")? {
        "text" => Ok(vec![Part::Text(source.need("data")?)]),
        "content" => texts(source.content("content")?),
        kind => {
            let what = format!("a `document` of the type `{kind}`");
            Err(source.unsupported("", &what, "Send its text, or its pages as pictures"))
        }
    }
}
