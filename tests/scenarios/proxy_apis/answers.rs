//! One answer in each API, whichever form the app asks for and the market delivers.

use serde_json::{Value, json};

use super::{scripted::*, wire::*};

fn usage() -> Value {
    json!({"prompt_tokens": 50, "completion_tokens": 9, "prompt_tokens_details": {"cached_tokens": 30},
        "completion_tokens_details": {"reasoning_tokens": 2}})
}

fn message() -> Value {
    let call = |index: u8, id: &str, arguments: &str| json!({"index": index, "id": id, "function": {"name": "add", "arguments": arguments}});
    let calls = [call(0, "a", r#"{"x":1}"#), call(1, "b", r#"{"x":2}"#)];
    json!({"role": "assistant", "reasoning_content": "Hm, sums.", "content": "I will add.", "tool_calls": calls})
}

/// The same answer as a stream, with two calls interleaved, and whole.
fn deliveries() -> [Vec<Act>; 2] {
    let more = |index: u8, arguments: &str| {
        delta(json!({"tool_calls": [{"index": index, "function": {"arguments": arguments}}]}))
    };
    let chunks = vec![
        delta(json!({"role": "assistant", "content": null, "reasoning_content": "Hm,"})),
        delta(json!({"reasoning_content": " sums."})),
        says("I will"),
        says(" add."),
        calls(0, "a", "add", r#"{"x":"#),
        calls(1, "b", "add", r#"{"x":"#),
        more(0, "1}"),
        more(1, "2}"),
        Act::Chunk(json!({"choices": [{"index": 0, "delta": {}, "finish_reason": "tool_calls"}]})),
        Act::Chunk(json!({"choices": [], "usage": usage()})),
    ];
    let choice = json!({"index": 0, "message": message(), "finish_reason": "tool_calls"});
    [chunks, vec![Act::Whole(json!({"id": "chat-1", "choices": [choice], "usage": usage()}))]]
}

fn joined(events: &[Value], pointer: &str, kind: &str) -> String {
    let of_kind = events.iter().filter(|event| event["type"] == kind);
    of_kind.filter_map(|event| event.pointer(pointer)?.as_str()).collect()
}

#[tokio::test]
async fn a_response_is_the_same_in_every_form() {
    let stage = Stage::new().await;
    for acts in deliveries() {
        stage.play(acts);
        let events = events(&stage.post("responses", json!({"stream": true})).await);
        let mut stages = kinds(&events);
        stages.dedup();
        let item = |text| {
            format!(
                "output_item.added content_part.added {text}.delta {text}.done content_part.done output_item.done"
            )
        };
        let call = "output_item.added function_call_arguments.delta function_call_arguments.done output_item.done";
        assert_eq!(
            stages.join(" ").replace("response.", ""),
            format!(
                "created in_progress {} {} {call} {call} completed",
                item("reasoning_text"),
                item("output_text")
            )
        );
        assert_eq!(joined(&events, "/delta", "response.output_text.delta"), "I will add.");
        let streamed = events.last().unwrap()["response"].clone();
        let done = events.iter().filter(|event| event["type"] == "response.output_item.done");
        assert_eq!(done.map(|event| event["item"].clone()).collect::<Value>(), streamed["output"]);

        for response in [streamed, whole(&stage.post("responses", json!({})).await)] {
            let output = &response["output"];
            assert_eq!(
                column(output, "/content/0/text"),
                json!(["Hm, sums.", "I will add.", null, null])
            );
            assert_eq!(column(output, "/call_id"), json!([null, null, "a", "b"]));
            assert_eq!(
                column(output, "/arguments"),
                json!([null, null, r#"{"x":1}"#, r#"{"x":2}"#])
            );
            let counts = [
                "/total_tokens",
                "/input_tokens_details/cached_tokens",
                "/output_tokens_details/reasoning_tokens",
            ];
            assert_eq!(
                counts.map(|count| response["usage"].pointer(count).unwrap().clone()),
                [59, 30, 2]
            );
        }
    }
}

#[tokio::test]
async fn a_message_is_the_same_in_every_form() {
    let stage = Stage::new().await;
    let usage = json!({"input_tokens": 20, "cache_read_input_tokens": 30, "cache_creation_input_tokens": 0, "output_tokens": 9});
    for acts in deliveries() {
        stage.play(acts);
        let message = stage.post("messages", json!({})).await.json();
        let call = |id: &str, x: u8| json!({"type": "tool_use", "id": id, "name": "add", "input": {"x": x}});
        let thinking =
            json!({"type": "thinking", "thinking": "Hm, sums.", "signature": "unsigned"});
        assert_eq!(
            message["content"],
            json!([thinking, {"type": "text", "text": "I will add."}, call("a", 1), call("b", 2)])
        );
        assert_eq!((&message["stop_reason"], &message["usage"]), (&json!("tool_use"), &usage));

        let events = events(&stage.post("messages", json!({"stream": true})).await);
        let mut stages = kinds(&events);
        stages.dedup();
        let blocks = "content_block_start content_block_delta content_block_stop ".repeat(4);
        assert_eq!(stages.join(" "), format!("message_start {blocks}message_delta message_stop"));
        let deltas = ["thinking", "signature", "text", "partial_json"];
        let deltas =
            deltas.map(|field| joined(&events, &format!("/delta/{field}"), "content_block_delta"));
        assert_eq!(deltas, ["Hm, sums.", "unsigned", "I will add.", r#"{"x":1}{"x":2}"#]);
        let last = &events[events.len() - 2];
        assert_eq!((&last["delta"]["stop_reason"], &last["usage"]), (&json!("tool_use"), &usage));
    }
}

#[tokio::test]
async fn a_chat_completion_has_the_form_that_the_app_asked_for() {
    let (stage, [chunks, at_once]) = (Stage::new().await, deliveries());
    stage.play(chunks);
    let mut expected = message();
    for call in expected["tool_calls"].as_array_mut().unwrap() {
        call.as_object_mut().unwrap().remove("index");
    }
    let gathered = stage.post("chat/completions", json!({})).await.json();
    assert_eq!((&gathered["choices"][0]["message"], &gathered["usage"]), (&expected, &usage()));
    stage.play(at_once);
    for stream in [json!(true), json!(1), json!("true")] {
        let streamed = stage.post("chat/completions", json!({"stream": stream})).await;
        assert_eq!(events(&streamed)[0]["choices"][0]["delta"], message());
        assert!(streamed.text.ends_with("data: [DONE]\n\n"));
    }
}

#[tokio::test]
async fn a_stream_without_usage_reports_what_was_billed() {
    let stage = Stage::new().await;
    let last = events(&stage.post("responses", json!({"stream": true})).await).pop().unwrap();
    assert_eq!(last["response"]["usage"]["input_tokens"], BILLED.input_tokens);
    let events = events(&stage.post("messages", json!({"stream": true})).await);
    assert_eq!(events[events.len() - 2]["usage"]["output_tokens"], BILLED.output_tokens);
}

#[tokio::test]
async fn calls_stay_apart_when_an_engine_numbers_or_names_them_badly() {
    let stage = Stage::new().await;
    stage.play([
        says("\n\n"),
        calls(0, "a", "first", "{"),
        calls(0, "a", "first", "}"),
        calls(0, "b", "second", "{}"),
        calls(1, "b", "third", "{}"),
        calls(2, "", "fourth", "{oops"),
    ]);
    let content = stage.post("messages", json!({})).await.json()["content"].take();
    assert_eq!(column(&content, "/name"), json!(["first", "second", "third", "fourth"]));
    assert_eq!(column(&content, "/input"), json!([{}, {}, {}, {"invalid_json": "{oops"}]));
    let ids = column(&content, "/id");
    let ids = ids.as_array().unwrap().iter().filter_map(Value::as_str).filter(|id| !id.is_empty());
    assert_eq!(ids.collect::<std::collections::HashSet<_>>().len(), 4);
}

#[tokio::test]
async fn a_whole_message_keeps_a_calls_arguments_to_the_digit() {
    let (stage, arguments) = (Stage::new().await, r#"{"wei":100000000000000000001,"far":1e999}"#);
    stage.play([calls(0, "a", "send", arguments)]);
    let whole = stage.post("messages", json!({})).await.text;
    assert!(whole.contains(&format!("\"input\":{arguments}")), "{whole}");
}

#[tokio::test]
async fn a_field_that_no_provider_sees_is_still_held_to_the_limit_on_values() {
    let stage = Stage::new().await;
    let crowded = stage.post("responses", json!({"metadata": vec![0; 1 << 20]})).await;
    crowded.refuses(413, "too_large", "values");
}
