//! Signs of life while an answer is slow.

use std::{sync::Arc, time::Duration};

use serde_json::json;

use super::{endings::OVERFLOW, scripted::*, wire::*};
use crate::support::eventually;

const PAUSE: Act = Act::Wait(Duration::from_millis(1500));

async fn impatient() -> Stage {
    let short = Duration::from_millis(50);
    Stage::with(|options, _| {
        (options.keep_alive, options.stream_status_wait, options.whole_status_wait) =
            (short, short, Some(short));
    })
    .await
}

#[tokio::test]
async fn a_stream_has_events_before_its_first_chunk_between_chunks_and_while_a_call_is_held() {
    let stage = impatient().await;
    let drip =
        (0..75).flat_map(|_| [calls(0, "a", "f", " "), Act::Wait(Duration::from_millis(20))]);
    stage.play(Vec::from_iter([PAUSE, says("One"), PAUSE, says("Two")].into_iter().chain(drip)));
    let answers = APIS.map(|path| stage.post(path, json!({"stream": true})));
    let signs = [r#""delta":{},"#, r#""type":"response.in_progress""#, r#""type":"ping""#];
    let answers = futures::future::join_all(answers).await;
    for (response, sign) in answers.iter().zip(signs) {
        let events = events(response);
        let marks = events.iter().map(|event| event.to_string()).map(|event| match event {
            _ if event.contains(sign) => '.',
            _ if event.contains("One") || event.contains("Two") => '|',
            _ if event.contains("tool_calls") => '.',
            _ => ' ',
        });
        let marks: String = marks.collect();
        assert!(
            marks.split('|').take(3).all(|gap| gap.matches('.').count() >= 3),
            "{sign}: {marks}"
        );
    }
    assert!(answers[0].text.ends_with("[DONE]\n\n"));
    let events = events(&answers[1]);
    let snapshot = events.iter().rfind(|event| event["type"] == "response.in_progress").unwrap();
    assert_eq!(snapshot["response"]["output"][0]["content"][0]["text"], "OneTwo");
}

#[tokio::test]
async fn a_slow_whole_answer_begins_with_white_space() {
    let stage = impatient().await;
    stage.play([PAUSE, Act::Whole(json!({"choices": [{"message": {"content": "At last."}}]}))]);
    let texts = ["/choices/0/message/content", "/output/0/content/0/text", "/content/0/text"];
    let answers = futures::future::join_all(APIS.map(|path| stage.post(path, json!({})))).await;
    for (response, text) in answers.iter().zip(texts) {
        assert!(response.text.starts_with("\n\n\n"), "{}", response.text);
        assert_eq!(response.json().pointer(text).unwrap(), "At last.");
    }
}

#[tokio::test]
async fn a_late_error_keeps_its_code_and_holds_no_answer() {
    let stage = impatient().await;
    stage.play([Act::Wait(Duration::from_millis(200)), refuses(400, "engine_error", OVERFLOW)]);
    for path in APIS {
        let whole = stage.post(path, json!({})).await;
        whole.refuses(200, "context_length_exceeded", OVERFLOW);
        assert!(!whole.text.contains("choices") && !whole.text.contains("content"));
        let last = events(&stage.post(path, json!({"stream": true})).await).pop().unwrap();
        assert_eq!(
            last.get("response").unwrap_or(&last)["error"]["code"],
            "context_length_exceeded"
        );
    }
}

#[tokio::test]
async fn an_app_that_leaves_while_it_waits_cancels_its_request() {
    let stage = impatient().await;
    let running = || Arc::strong_count(&stage.script.lock().unwrap().running) - 1;
    stage.play([Act::Wait(Duration::from_secs(100)), says("Too late.")]);
    for (path, stream) in [("responses", true), ("messages", false)] {
        let response = stage.request(path, json!({"stream": stream})).send().await.unwrap();
        eventually("the request began", async || running() == 1).await;
        drop(response);
        eventually("the request ended", async || running() == 0).await;
    }
}
