//! A Messages request's settings and tools.

use serde_json::json;

use super::blocks;
use crate::{
    Options,
    refusal::Refusal,
    translate::{ChatRequest, Fields, Function, Ignored, Schema},
};

/// Fields that apps send unasked, and whose loss leaves the answer right.
const HINTS: [&str; 5] = ["metadata", "service_tier", "speed", "context_management", "diagnostics"];

pub(super) fn read(
    body: &[u8],
    ignored: &Ignored,
    options: &Options,
) -> Result<ChatRequest, Refusal> {
    let mut request = Fields::of_body(body, ignored)?;
    if request.peek("thread").is_some() {
        return Err(request.unsupported(
            "thread",
            "a stored conversation",
            "Send all of its messages",
        ));
    }
    let mut chat = ChatRequest::begin(&mut request, options)?;
    chat.limit(&mut request, "max_tokens")?;
    if let Some(stop) =
        request.get::<Vec<String>>("stop_sequences")?.filter(|stop| !stop.is_empty())
    {
        chat.set("stop", stop);
    }
    chat.conversation.system(blocks::parts(request.content("system")?)?);
    let messages = request.list("messages")?;
    if messages.is_empty() {
        return Err(request.invalid("messages", "must hold a message"));
    }
    for message in messages {
        blocks::add_message(&mut chat.conversation, message)?;
    }
    // The answer continues a last message of the assistant's. vLLM has to be told.
    if chat.conversation.begun().is_some() {
        chat.set("continue_final_message", true);
        chat.set("add_generation_prompt", false);
    }
    tools(&mut chat, &mut request, options)?;
    output(&mut chat, &mut request)?;
    request.finish(&HINTS, &options.ignore).map(|()| chat)
}

fn tools(chat: &mut ChatRequest, request: &mut Fields, options: &Options) -> Result<(), Refusal> {
    let mut hosted = Vec::new();
    for mut tool in request.list("tools")? {
        if let Some(kind) = tool.get::<String>("type")?.filter(|kind| kind != "custom") {
            hosted.push((kind, tool));
            continue;
        }
        let name: String = tool.need("name")?;
        let mut function = Function::read(&mut tool, name.clone(), "input_schema")?;
        for example in tool.entries("input_examples")? {
            function.description += &format!("\n\nAn example of its input: {example}");
        }
        if chat.tools.insert(name, function).is_some() {
            return Err(tool.invalid("name", "is that of another tool"));
        }
    }
    chat.leave_out(hosted, options)?;
    let Some(mut choice) = request.object("tool_choice")? else { return Ok(()) };
    chat.parallel_calls = choice.get("disable_parallel_tool_use")? != Some(true);
    match &*choice.need::<String>("type")? {
        "any" if chat.tools.is_empty() => return Err(choice.invalid("", "needs a tool")),
        "any" => chat.tool_choice = Some(json!("required")),
        mode @ ("auto" | "none") => chat.tool_choice = Some(json!(mode)),
        "tool" => {
            let name: String = choice.need("name")?;
            chat.force(&choice, &name)?;
        }
        kind => return Err(choice.unsupported_type(kind)),
    }
    Ok(())
}

fn output(chat: &mut ChatRequest, request: &mut Fields) -> Result<(), Refusal> {
    if let Some(mut thinking) = request.object("thinking")?
        && !chat.has("chat_template_kwargs")
    {
        let enabled = thinking.need::<String>("type")? != "disabled";
        chat.set("chat_template_kwargs", json!({"enable_thinking": enabled}));
    }
    let mut format = request.object("output_format")?;
    if let Some(mut config) = request.object("output_config")? {
        format = config.object("format")?.or(format);
        if let Some(effort) = config.get::<String>("effort")? {
            chat.effort(&effort);
        }
    }
    let Some(mut format) = format else { return Ok(()) };
    let kind: String = format.need("type")?;
    if kind != "json_schema" {
        return Err(format.unsupported_type(&kind));
    }
    let schema = format.need("schema")?;
    chat.answer_in(&Schema { name: "answer".into(), description: None, schema, strict: true });
    Ok(())
}
