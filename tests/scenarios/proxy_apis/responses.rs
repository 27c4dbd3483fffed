//! What a Responses request becomes.

use reqwest::Method;
use serde_json::json;

use super::{scripted::*, wire::*};
use crate::support::Response;

const PICTURE: &str = "data:image/png;base64,AAAA";

#[tokio::test]
async fn an_agents_history_becomes_messages_that_strict_templates_take() {
    let text = |text: &str| json!([{"type": "input_text", "text": text}]);
    let picture = json!({"type": "input_image", "image_url": PICTURE, "detail": "original"});
    let input = json!([
        {"type": "message", "id": "msg_1", "role": "developer", "content": text("Be exact.")},
        {"id": "msg_2", "role": "user", "content": "In /tmp."},
        {"role": "user", "content": text("Look.")},
        {"type": "reasoning", "id": "rs_1", "summary": [], "content": [{"type": "reasoning_text", "text": "Hm."}], "encrypted_content": null},
        {"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": "Looking."}]},
        {"type": "function_call", "call_id": "a", "namespace": "files", "name": "view", "arguments": "{\"path\": "},
        {"type": "custom_tool_call", "call_id": "b", "name": "patch", "input": "+x"},
        {"type": "function_call_output", "call_id": "a", "output": [picture]},
        {"type": "custom_tool_call_output", "call_id": "b", "output": "Done."},
        {"role": "system", "content": "Try again."},
    ]);
    let request = json!({"instructions": "Be brief.", "input": input, "prompt_cache_key": "thread-1",
        "max_output_tokens": 32_000, "temperature": 0.2, "reasoning": {"effort": "xhigh"}});
    let call = |id: &str, name: &str, arguments: &str| json!({"id": id, "type": "function", "function": {"name": name, "arguments": arguments}});
    let messages = json!([
        {"role": "system", "content": "Be brief.\n\nBe exact."},
        {"role": "user", "content": "In /tmp.\n\nLook."},
        {"role": "assistant", "content": "Looking.", "reasoning": "Hm.", "reasoning_content": "Hm.", "tool_calls": [
            call("a", "files__view", r#"{"invalid_json":"{\"path\":"}"#), call("b", "patch", r#"{"input":"+x"}"#),
        ]},
        {"role": "tool", "tool_call_id": "a", "content": "The picture follows in the user's message."},
        {"role": "tool", "tool_call_id": "b", "content": "Done."},
        {"role": "user", "content": [
            {"type": "text", "text": "From the tool call a:"},
            {"type": "image_url", "image_url": {"url": PICTURE, "detail": "high"}},
            {"type": "text", "text": "Try again."},
        ]},
    ]);
    assert_eq!(
        Stage::new().await.chat_for("responses", request).await,
        json!({"model": "test", "messages": messages, "prompt_cache_key": "thread-1",
            "max_tokens": 32_000, "temperature": 0.2, "reasoning_effort": "high"})
    );
}

#[tokio::test]
async fn each_kind_of_tool_is_offered_as_a_function_and_called_back_as_itself() {
    let stage = Stage::new().await;
    let function = |name: &str| json!({"type": "function", "name": name, "description": null});
    let grammar = json!({"type": "grammar", "syntax": "lark", "definition": "start: LINE+"});
    let tools = json!([
        {"type": "namespace", "name": "files", "description": "On disk.", "tools": [function("view"), function("list")]},
        {"type": "custom", "name": "patch", "format": grammar},
        {"type": "tool_search", "execution": "client", "parameters": {"type": "object"}},
        {"type": "web_search", "external_web_access": false},
    ]);
    stage.play([
        calls(0, "a", "files__view", "{}"),
        calls(1, "b", "list", ""),
        calls(2, "c", "patch", r#"{"input": "+x\n"}"#),
        calls(3, "d", "tool_search", r#"{"query": "mail"}"#),
        calls(4, "e", "patch", r#"{"input": "+half"#),
    ]);
    let request = json!({"tools": tools, "client_metadata": {"turn": "1"}, "stream": true});
    let response = stage.post("responses", request).await;
    assert_eq!(
        response.headers["x-infertab-ignored"],
        "client_metadata, tools.format, tools.web_search"
    );
    let offered = stage.last_chat()["tools"].take();
    assert_eq!(
        column(&offered, "/function/name"),
        json!(["files__view", "files__list", "patch", "tool_search"])
    );
    assert_eq!(column(&offered, "/function/description"), json!(["On disk.", "", "", ""]));
    assert!(offered[2]["function"]["parameters"].to_string().contains("start: LINE+"));

    let output = events(&response).pop().unwrap()["response"]["output"].take();
    let types =
        ["function_call", "function_call", "custom_tool_call", "tool_search_call", "function_call"];
    assert_eq!(column(&output, "/type"), json!(types));
    assert_eq!(column(&output, "/namespace"), json!(["files", "files", null, null, null]));
    assert_eq!(column(&output, "/name"), json!(["view", "list", "patch", null, "patch"]));
    assert_eq!((&output[1]["arguments"], &output[2]["input"]), (&json!("{}"), &json!("+x\n")));

    let found = json!({"type": "tool_search_output", "call_id": "d", "execution": "client", "tools": [function("send")]});
    let input = json!([{"role": "user", "content": "hi"}, output[3], found]);
    let choice = json!({"type": "function", "name": "send"});
    let chat = stage.chat_for("responses", json!({"input": input, "tool_choice": choice})).await;
    assert_eq!(chat["messages"][2]["content"], r#"Tools found: ["send"]"#);
    assert_eq!(chat["tool_choice"], json!({"type": "function", "function": {"name": "send"}}));

    let choice = json!({"type": "allowed_tools", "mode": "required", "tools": [{"type": "custom", "name": "patch"}]});
    let chat = stage.chat_for("responses", json!({"tools": tools, "tool_choice": choice})).await;
    assert_eq!(
        (column(&chat["tools"], "/function/name"), &chat["tool_choice"]),
        (json!(["patch"]), &json!("required"))
    );
}

#[tokio::test]
async fn a_schema_keeps_the_order_in_which_the_model_is_to_write() {
    let stage = Stage::new().await;
    let schema = r#"{"type":"object","properties":{"working":{},"answer":{}}}"#;
    for (path, fields) in [
        (
            "responses",
            r#""input":"hi","tools":[{"type":"function","name":"f","parameters":S}],"text":{"format":{"type":"json_schema","name":"answer","strict":true,"schema":S}}"#,
        ),
        (
            "messages",
            r#""messages":[{"role":"user","content":"hi"}],"tools":[{"name":"f","input_schema":S}],"output_config":{"format":{"type":"json_schema","schema":S}}"#,
        ),
    ] {
        let body = format!(r#"{{"model":"test",{}}}"#, fields.replace('S', schema));
        assert_eq!(Response::of(stage.at(Method::POST, path).body(body)).await.status, 200);
        assert_eq!(stage.bodies().pop().unwrap().matches(schema).count(), 2, "{path}");
        let format = stage.last_chat()["response_format"].take();
        assert_eq!(
            (&format["type"], &format["json_schema"]["strict"]),
            (&json!("json_schema"), &json!(true))
        );
    }
}

#[tokio::test]
async fn reasoning_comes_back_from_encrypted_content_alone() {
    let stage = Stage::new().await;
    stage.play([delta(json!({"reasoning": "Hm, é."})), says("Yes.")]);
    let request = json!({"store": false, "include": ["reasoning.encrypted_content"], "reasoning": {"summary": "auto"}, "stream": true});
    let events = events(&stage.post("responses", request).await);
    assert!(kinds(&events).contains(&"response.reasoning_summary_text.delta"));
    let item = &events.last().unwrap()["response"]["output"][0];
    assert_eq!(item["summary"][0]["text"], "Hm, é.");

    let with = |sealed| json!({"input": [{"role": "user", "content": "hi"}, {"type": "reasoning", "summary": [], "encrypted_content": sealed}, {"role": "user", "content": "so?"}]});
    let chat = stage.chat_for("responses", with(item["encrypted_content"].clone())).await;
    assert_eq!(chat["messages"][1]["reasoning"], "Hm, é.");
    let foreign = stage.post("responses", with(json!("gAAAAAB"))).await;
    assert_eq!(foreign.headers["x-infertab-ignored"], "input.encrypted_content");
}

#[tokio::test]
async fn an_app_that_takes_the_proxy_for_openai_gets_a_compaction_and_no_socket() {
    let stage = Stage::new().await;
    stage.play([says("Half "), says("is done.")]);
    let input = json!([{"role": "user", "content": "Work."}, {"type": "compaction_trigger"}]);
    let request =
        json!({"input": input, "tools": [{"type": "function", "name": "f"}], "stream": true});
    let output =
        events(&stage.post("responses", request).await).pop().unwrap()["response"]["output"].take();
    assert_eq!(column(&output, "/type"), json!(["compaction"]));
    let chat = stage.last_chat();
    assert!(chat["tools"].is_null() && chat["messages"].to_string().contains("Write that summary"));

    let next = whole(&stage.post("responses", json!({"input": output})).await);
    assert_eq!(next["output"][0]["type"], "message");
    assert_eq!(
        stage.last_chat()["messages"][0]["content"],
        "A summary of the work so far:\n\nHalf is done."
    );

    let socket = stage.at(Method::GET, "responses").header("upgrade", "websocket");
    assert_eq!(Response::of(socket).await.status, 426);
}

#[tokio::test]
async fn what_cannot_be_translated_is_refused_by_name_unless_the_user_lets_it_go() {
    let stage = Stage::new().await;
    let part = |part| json!({"input": [{"role": "user", "content": [part]}]});
    for (request, param, words) in [
        (json!({"background": true}), "background", "--ignore background"),
        (json!({"conversation": "conv_1"}), "conversation", "--ignore conversation"),
        (json!({"truncation": "auto"}), "truncation", "`truncation`"),
        (json!({"top_logprobs": 3}), "top_logprobs", "`top_logprobs`"),
        (json!({"tools": [{"type": "file_search"}]}), "tools[0]", "`file_search`"),
        (json!({"tools": [{"type": "web_search"}]}), "tools[0]", "`web_search`"),
        (json!({"tool_choice": {"type": "web_search"}}), "tool_choice", "`web_search`"),
        (
            json!({"input": [{"type": "compaction", "encrypted_content": "gAAAAAB"}]}),
            "input[0]",
            "`compaction`",
        ),
        (part(json!({"type": "input_file"})), "input[0].content[0]", "`input_file`"),
        (
            part(json!({"type": "input_image", "file_id": "f"})),
            "input[0].content[0].file_id",
            "`image_url`",
        ),
    ] {
        let response = stage.post("responses", request).await;
        response.refuses(400, "unsupported", words);
        assert_eq!(response.error()["param"], param);
    }
    for (request, words) in [
        (json!({"input": null}), "`input` is missing"),
        (json!({"input": [7]}), "`input[0]` must be an object"),
        (json!({"model": 7}), "`model` cannot be read"),
        (json!({"max_output_tokens": 0}), "must be 1 or more"),
        (json!({"tool_choice": "required"}), "needs a tool"),
        (json!({"tool_choice": {"type": "function", "name": "f"}}), "not among the tools"),
    ] {
        stage.post("responses", request).await.refuses(400, "invalid_request", words);
    }
    assert!(stage.bodies().is_empty());
    let defaults = json!({"background": false, "truncation": "disabled", "tools": [], "tool_choice": "auto", "prompt": null});
    let response = stage.post("responses", defaults).await;
    assert!(response.status == 200 && !response.headers.contains_key("x-infertab-ignored"));
    assert_eq!(stage.last_chat(), greeting("chat/completions", json!({})));

    let lenient =
        Stage::with(|options, _| options.ignore = vec!["truncation".into(), "file_search".into()])
            .await;
    let input = json!([{"role": "user", "content": "hi", "a\r\nb, é": 1}]);
    let request = json!({"truncation": "auto", "tools": [{"type": "file_search"}], "input": input});
    let response = lenient.post("responses", request).await;
    assert_eq!(
        response.headers["x-infertab-ignored"],
        "input.a??b???, tools.file_search, truncation"
    );
}
