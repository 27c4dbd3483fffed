//! OpenAI's chat format, to and from sellers that have only a part of it.

use futures::StreamExt;
use infertab_broker::{Usage, routing::Delivery};
use infertab_protocol::Answer;
use serde_json::{Value, json};

use super::Served;
use crate::{
    Error,
    event::{now, random},
};

pub(crate) fn parse(body: &[u8]) -> Result<Value, Error> {
    let request = serde_json::from_slice(body).ok().filter(Value::is_object);
    request.ok_or(Error::Request("the request is not a JSON object".into()))
}

/// The request, for a whole answer, and whether it asked for a stream.
pub(crate) fn unstreamed(body: &[u8]) -> Result<(Value, bool), Error> {
    let mut request = parse(body)?;
    let stream = request["stream"] == true;
    if let Some(fields) = request.as_object_mut() {
        fields.retain(|name, _| !name.starts_with("stream"));
    }
    Ok((request, stream))
}

/// The conversation as one text. A single message stays as it is.
pub(crate) fn as_text(request: &Value) -> String {
    let words = |message: &Value| match &message["content"] {
        Value::Array(parts) => parts.iter().filter_map(|part| part["text"].as_str()).collect(),
        content => content.as_str().unwrap_or_default().to_owned(),
    };
    match request["messages"].as_array().map_or(&[][..], Vec::as_slice) {
        [only] => words(only),
        several => {
            let turn = |message: &Value| {
                format!("{}: {}", message["role"].as_str().unwrap_or("user"), words(message))
            };
            several.iter().map(turn).collect::<Vec<_>>().join("\n\n")
        }
    }
}

pub(crate) fn response(model: &str, text: &str) -> Value {
    let choice = json!({"index": 0, "message": {"role": "assistant", "content": text}, "finish_reason": "stop"});
    json!({"id": format!("chatcmpl-{:x}", random()), "object": "chat.completion", "created": now(), "model": model, "choices": [choice]})
}

/// A whole response that holds an answer, or else the error that it is.
pub(crate) fn answered(response: Value) -> Result<Value, Error> {
    unless_error(&response)?;
    match response["choices"].is_array() {
        true => Ok(response),
        false => Err(Error::Peer("the seller's reply holds no answer".into())),
    }
}

pub(crate) fn error_words(response: &Value) -> Option<String> {
    let error = Some(&response["error"]).filter(|error| !error.is_null())?;
    Some(
        error["message"]
            .as_str()
            .or(error.as_str())
            .map_or_else(|| error.to_string(), String::from),
    )
}

pub(crate) fn unless_error(response: &Value) -> Result<(), Error> {
    error_words(response).map_or(Ok(()), |words| Err(Error::peer("the job failed", words)))
}

/// The counts that the seller states. Lightning prices do not depend on them.
pub(crate) fn usage(response: &Value) -> Usage {
    let count = |name: &str| response["usage"][name].as_u64().unwrap_or(0).min(u32::MAX.into());
    Usage {
        input_tokens: count("prompt_tokens"),
        cached_tokens: 0,
        output_tokens: count("completion_tokens"),
    }
}

pub(crate) fn served(response: Value, evidence: Value) -> (Value, Served) {
    let usage = usage(&response);
    (response, Served { usage, evidence })
}

/// A whole response as the one chunk of a stream.
pub(crate) fn as_chunk(mut response: Value) -> Value {
    response["object"] = json!("chat.completion.chunk");
    for choice in
        response["choices"].as_array_mut().into_iter().flatten().filter_map(Value::as_object_mut)
    {
        let Some(mut delta) = choice.remove("message") else { continue };
        let calls = delta.get_mut("tool_calls").and_then(Value::as_array_mut).into_iter().flatten();
        for (index, call) in calls.filter_map(Value::as_object_mut).enumerate() {
            call.insert("index".into(), index.into());
        }
        choice.insert("delta".into(), delta);
    }
    response
}

pub(crate) fn deliver(response: Value, stream: bool) -> Delivery {
    match stream {
        true => {
            Delivery::Stream(futures::stream::iter([Ok(as_chunk(response).to_string())]).boxed())
        }
        false => Delivery::Whole(response.to_string().into_bytes()),
    }
}

pub(crate) fn text_of(response: &Value) -> String {
    let mut answer = Answer::default();
    answer.absorb(&response["choices"]);
    answer.text()
}
