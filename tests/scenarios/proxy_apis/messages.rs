//! What a Messages request becomes.

use serde_json::{Value, json};

use super::{scripted::*, wire::*};

fn picture(data: &str) -> Value {
    json!({"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": data}})
}

fn from_user(content: Value) -> Value {
    json!({"messages": [{"role": "user", "content": content}]})
}

#[tokio::test]
async fn blocks_tools_and_settings_become_a_chat_request() {
    let stage = Stage::new().await;
    let cached =
        json!({"type": "text", "text": "Be brief.", "cache_control": {"type": "ephemeral"}});
    let notes = json!({"type": "document", "title": "Notes", "source": {"type": "text", "media_type": "text/plain", "data": "One."}});
    let request = json!({
        "system": [cached], "max_tokens": 32_000, "stop_sequences": ["END"], "top_k": 5, "metadata": {"user_id": "u"},
        "thinking": {"type": "enabled", "budget_tokens": 2000},
        "tools": [{"type": "custom", "name": "view", "input_schema": {"type": "object"}}],
        "tool_choice": {"type": "any", "disable_parallel_tool_use": true},
        "messages": [
            {"role": "user", "content": [notes]},
            {"role": "assistant", "content": [
                {"type": "thinking", "thinking": "Hm.", "signature": "x"},
                {"type": "tool_use", "id": "a", "name": "view", "input": {"path": "a"}},
                {"type": "tool_use", "id": "b", "name": "view", "input": {}},
            ]},
            {"role": "user", "content": [
                {"type": "tool_result", "tool_use_id": "a", "content": [picture("AAAA")]},
                {"type": "tool_result", "tool_use_id": "b", "content": "No path.", "is_error": true},
                {"type": "text", "text": "Go on."},
            ]},
        ],
    });
    let response = stage.post("messages?beta=true", request).await;
    assert_eq!(response.headers["x-infertab-ignored"], "metadata, thinking.budget_tokens");
    let mut chat = stage.last_chat();
    let messages = chat["messages"].take();
    assert_eq!(
        column(&messages, "/role"),
        json!(["system", "user", "assistant", "tool", "tool", "user"])
    );
    assert_eq!(messages[1]["content"], "Notes\n\nOne.");
    assert_eq!(messages[2]["reasoning_content"], "Hm.");
    assert_eq!(
        column(&messages[2]["tool_calls"], "/function/arguments"),
        json!([r#"{"path":"a"}"#, "{}"])
    );
    assert_eq!(messages[4]["content"], "The tool failed.\n\nNo path.");
    assert_eq!(
        column(&messages[5]["content"], "/image_url/url"),
        json!([null, "data:image/png;base64,AAAA", null])
    );
    let function = json!({"name": "view", "description": "", "parameters": {"type": "object"}});
    assert_eq!(
        chat,
        json!({"model": "test", "messages": null, "max_tokens": 32_000, "stop": ["END"], "top_k": 5,
            "chat_template_kwargs": {"enable_thinking": true}, "tools": [{"type": "function", "function": function}],
            "tool_choice": "required", "parallel_tool_calls": false})
    );
}

#[tokio::test]
async fn a_begun_answer_is_continued_whether_or_not_the_engine_repeats_its_start() {
    let stage = Stage::new().await;
    let begun = json!({"messages": [{"role": "user", "content": "hi"}, {"role": "assistant", "content": "Well,"}]});
    for (pieces, rest) in [
        (["We", "ll, hi"], " hi"),
        ([" h", "i"], " hi"),
        (["We", " go"], "We go"),
        (["W", "e"], "We"),
    ] {
        stage.play(pieces.map(says));
        assert_eq!(stage.post("messages", begun.clone()).await.json()["content"][0]["text"], rest);
    }
    assert_eq!(stage.last_chat()["continue_final_message"], true);
}

#[tokio::test]
async fn what_cannot_be_translated_is_refused_by_name_in_anthropics_shape() {
    let stage = Stage::new().await;
    let pdf = json!({"type": "document", "source": {"type": "base64", "media_type": "application/pdf", "data": ""}});
    for (request, words) in [
        (from_user(json!([pdf])), "`messages[0].content[0].source` is a `document`"),
        (from_user(json!([{"type": "container_upload"}])), "`container_upload`"),
        (json!({"tools": [{"type": "bash_20250124", "name": "bash"}]}), "`bash_20250124`"),
        (json!({"mcp_servers": [{"name": "a"}]}), "`mcp_servers`"),
        (json!({"messages": []}), "`messages` must hold"),
    ] {
        let response = stage.post("messages", request).await;
        let (body, error) = (response.json(), response.error());
        assert_eq!(
            (response.status, &body["type"], &error["type"]),
            (400, &json!("error"), &json!("invalid_request_error"))
        );
        assert!(error["message"].as_str().unwrap().contains(words), "{error}");
    }
    let threaded = stage.post("messages", json!({"thread": {"type": "create"}})).await;
    assert_eq!(threaded.error()["details"]["error_code"], "thread_unsupported_request");
    assert!(stage.bodies().is_empty());
}

#[tokio::test]
async fn tokens_are_estimated_for_free_and_a_picture_does_not_count_by_its_bytes() {
    let stage = Stage::new().await;
    let count = async |request| {
        stage.post("messages/count_tokens", request).await.json()["input_tokens"].as_u64().unwrap()
    };
    assert!((1..50).contains(&count(json!({})).await));
    assert!((1000..1400).contains(&count(from_user(json!("word ".repeat(1000)))).await));
    assert!((1600..1700).contains(&count(from_user(json!([picture(&"A".repeat(400_000))]))).await));
    let unknown = stage.post("messages/count_tokens", json!({"model": "other"})).await;
    assert_eq!((unknown.status, &unknown.error()["type"]), (404, &json!("not_found_error")));
    assert!(stage.bodies().is_empty());
}
