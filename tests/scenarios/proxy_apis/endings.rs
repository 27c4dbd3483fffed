//! Answers that are cut, break off or never begin.

use serde_json::json;

use super::{scripted::*, wire::*};

pub(super) const OVERFLOW: &str = "This model's maximum context length is 2048 tokens";

#[tokio::test]
async fn an_unverified_answer_never_closes_and_its_calls_never_reach_the_app() {
    for path in ["responses", "messages"] {
        let stage = Stage::new().await;
        let finish = json!({"choices": [{"delta": {}, "finish_reason": "tool_calls"}], "usage": {"prompt_tokens": 1}});
        stage.play([
            says("Run it."),
            calls(0, "a", "wipe_disk", "{}"),
            Act::Chunk(finish),
            Act::FailVerification,
        ]);
        let response = stage.post(path, json!({"stream": true})).await;
        let events = events(&response);
        assert!(response.text.contains("Run it.") && !response.text.contains("wipe_disk"));
        let closes = |kind: &&str| {
            [".done", "_stop", "completed", "message_delta"].iter().any(|end| kind.ends_with(end))
        };
        assert_eq!(kinds(&events).into_iter().find(closes), None);
        let error = events.iter().find(|event| event["type"] == "error").unwrap();
        assert_eq!(error["error"]["code"], "verification_failed");
        if path == "responses" {
            let failed = &events.last().unwrap()["response"];
            assert_eq!((&failed["status"], &failed["output"]), (&json!("failed"), &json!([])));
            assert_eq!(
                stage.get(&format!("responses/{}", failed["id"].as_str().unwrap())).await.status,
                404
            );
        }
    }
}

#[tokio::test]
async fn an_answer_cut_for_money_is_incomplete_and_says_why() {
    let stage = Stage::new().await;
    let cut = json!({"code": "over_budget", "message": "the daily limit is used up"});
    let last = json!({"choices": [{"delta": {}, "finish_reason": "length"}], "infertab_cut": cut});
    stage.play([
        says("Half"),
        Act::Chunk(last),
        Act::Chunk(json!({"choices": [], "usage": {"prompt_tokens": 1}})),
    ]);

    let mut last = events(&stage.post("responses", json!({"stream": true})).await).pop().unwrap();
    assert_eq!(last["type"], "response.incomplete");
    for response in [last["response"].take(), whole(&stage.post("responses", json!({})).await)] {
        assert_eq!([&response["status"], &response["output"][0]["status"]], ["incomplete"; 2]);
        assert_eq!(response["incomplete_details"]["reason"], "max_output_tokens");
        assert_eq!(response["infertab_cut"], cut);
    }
    let message = stage.post("messages", json!({})).await.json();
    assert_eq!((&message["stop_reason"], &message["infertab_cut"]), (&json!("max_tokens"), &cut));
    let events = events(&stage.post("messages", json!({"stream": true})).await);
    let last = &events[events.len() - 2];
    assert_eq!(
        (&last["delta"]["stop_reason"], &last["infertab_cut"]),
        (&json!("max_tokens"), &cut)
    );
}

#[tokio::test]
async fn a_stop_string_and_a_refusal_have_their_own_reasons() {
    let stage = Stage::new().await;
    stage.play([Act::Chunk(
        json!({"choices": [{"delta": {}, "finish_reason": "stop", "stop_reason": "END"}]}),
    )]);
    let message = stage.post("messages", json!({"stop_sequences": ["END"]})).await.json();
    assert_eq!([&message["stop_reason"], &message["stop_sequence"]], ["stop_sequence", "END"]);
    stage.play([delta(json!({"refusal": "No."}))]);
    assert_eq!(stage.post("messages", json!({})).await.json()["stop_reason"], "refusal");
    let last = events(&stage.post("responses", json!({"stream": true})).await).pop().unwrap();
    assert_eq!(
        last["response"]["output"][0]["content"],
        json!([{"type": "refusal", "refusal": "No."}])
    );
}

#[tokio::test]
async fn an_answer_that_holds_an_error_or_a_flood_of_calls_is_no_answer() {
    let flood = Vec::from_iter((0..100_000).map(|index| json!({"index": index})));
    for (act, words) in [
        (Act::Chunk(json!({"error": {"message": "out of memory"}})), "out of memory"),
        (Act::Chunk(json!({"choices": [{"finish_reason": "abort"}]})), "broken off"),
        (delta(json!({"tool_calls": flood})), "more than 1024 tool calls"),
    ] {
        let stage = Stage::new().await;
        stage.play([says("Half"), act]);
        stage.post("responses", json!({})).await.refuses(502, "bad_answer", words);
    }
}

#[tokio::test]
async fn a_quick_error_keeps_its_status_and_the_meaning_that_apps_act_on() {
    for (act, status, code, kind, retry) in [
        (
            refuses(400, "engine_error", OVERFLOW),
            400,
            "context_length_exceeded",
            "invalid_request_error",
            "false",
        ),
        (
            refuses(400, "engine_error", "bad grammar"),
            400,
            "invalid_request",
            "invalid_request_error",
            "false",
        ),
        (
            refuses(429, "too_many_requests", "busy"),
            429,
            "rate_limit_exceeded",
            "rate_limit_error",
            "true",
        ),
        (refuses(502, "engine_error", "no pictures"), 502, "engine_error", "api_error", "false"),
    ] {
        for (path, stream) in APIS.into_iter().flat_map(|path| [(path, false), (path, true)]) {
            let stage = Stage::new().await;
            stage.play([act.clone()]);
            let response = stage.post(path, json!({"stream": stream})).await;
            response.refuses(status, code, "");
            assert_eq!(response.headers["x-should-retry"], retry);
            if path == "messages" {
                assert_eq!(response.error()["type"], kind);
                assert_eq!(
                    response.text.contains("\"prompt is too long"),
                    code == "context_length_exceeded"
                );
            }
        }
    }
}
