//! Reading the proxy's streams as strict clients do.

use async_openai::types::responses::{Response as Typed, ResponseStreamEvent};
use infertab_protocol::sse::{Event, Parser};
use serde_json::Value;

use crate::support::Response;

pub(super) const APIS: [&str; 3] = ["chat/completions", "responses", "messages"];

/// The data of each event but `[DONE]`. Those of the Responses API must be numbered in order, and
/// fit async-openai's types.
#[track_caller]
pub(super) fn events(response: &Response) -> Vec<Value> {
    assert_eq!(response.status, 200, "{}", response.text);
    assert_eq!(response.headers["content-type"], "text/event-stream");
    let data = Parser::default().push(response.text.as_bytes()).unwrap().into_iter();
    let data = data.filter_map(|event| match event {
        Event::Data(data) if data != "[DONE]" => Some(serde_json::from_str(&data).unwrap()),
        _ => None,
    });
    let events: Vec<Value> = data.collect();
    let names = response.text.lines().filter_map(|line| line.strip_prefix("event: "));
    assert_eq!(names.collect::<Vec<_>>(), kinds(&events));
    if events[0]["type"] == "response.created" {
        for (number, event) in events.iter().enumerate() {
            assert_eq!(event["sequence_number"], number);
            if let Err(error) = serde_json::from_value::<ResponseStreamEvent>(event.clone()) {
                panic!("{error}: {event}");
            }
        }
    }
    events
}

pub(super) fn kinds(events: &[Value]) -> Vec<&str> {
    events.iter().filter_map(|event| event["type"].as_str()).collect()
}

/// A whole answer of the Responses API.
#[track_caller]
pub(super) fn whole(response: &Response) -> Value {
    assert_eq!(response.status, 200, "{}", response.text);
    serde_json::from_str::<Typed>(&response.text).unwrap();
    response.json()
}

/// One field of each entry of a list.
pub(super) fn column(list: &Value, pointer: &str) -> Value {
    let field = |entry: &Value| entry.pointer(pointer).cloned().unwrap_or_default();
    list.as_array().unwrap().iter().map(field).collect()
}
