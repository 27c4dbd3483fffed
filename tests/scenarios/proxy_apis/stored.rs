//! Responses that later requests name.

use reqwest::Method;
use serde_json::{Value, json};

use super::{scripted::*, wire::*};
use crate::support::Response;

fn after(id: &str, input: Value) -> Value {
    json!({"previous_response_id": id, "input": input})
}

#[tokio::test]
async fn a_conversation_goes_on_from_an_id_or_from_references() {
    let stage = Stage::new().await;
    stage.play([delta(json!({"reasoning": "Hm."})), calls(0, "a", "add", "{}")]);
    let request = json!({"instructions": "Only now.", "stream": true});
    let first = events(&stage.post("responses", request).await).pop().unwrap()["response"].take();
    let (id, items) = (first["id"].as_str().unwrap(), column(&first["output"], "/id"));
    assert_eq!(whole(&stage.get(&format!("responses/{id}")).await), first);

    stage.play([says("Four.")]);
    let result = json!({"type": "function_call_output", "call_id": "a", "output": "4"});
    let second = stage.post("responses", after(id, json!([result]))).await.id();
    let by_id = stage.last_chat()["messages"].take();
    let references = json!([{"role": "user", "content": "hi"}, {"type": "item_reference", "id": items[0]}, {"id": items[1]}, result]);
    assert_eq!(stage.chat_for("responses", json!({"input": references})).await["messages"], by_id);

    let messages =
        stage.chat_for("responses", after(&second, json!("Sure?"))).await["messages"].take();
    assert_eq!(column(&messages, "/content"), json!(["hi", "", "4", "Four.", "Sure?"]));
    assert_eq!([&messages[1]["reasoning"], &messages[1]["tool_calls"][0]["id"]], ["Hm.", "a"]);

    let deleted = Response::of(stage.at(Method::DELETE, &format!("responses/{id}"))).await;
    assert_eq!(deleted.json()["deleted"], true);
    stage.get(&format!("responses/{id}")).await.refuses(404, "not_found", id);
    stage.post("responses", after(&second, json!("So?"))).await.refuses(
        400,
        "previous_response_not_found",
        id,
    );
    let unstored = stage.post("responses", json!({"store": false})).await.id();
    assert_eq!(stage.get(&format!("responses/{unstored}")).await.status, 404);
}

#[tokio::test]
async fn one_key_cannot_reach_the_responses_of_another() {
    let stage = Stage::new().await;
    let (own, other) = (stage.key("a").await, stage.key("b").await);
    let made = Response::of(stage.request("responses", json!({})).bearer_auth(&own)).await;
    let (id, item) = (made.id(), made.json()["output"][0]["id"].take());
    for (key, statuses) in [(&other, [400, 404, 404, 404]), (&own, [200; 4])] {
        let requests = [
            stage.request("responses", after(&id, json!("So?"))),
            stage.request("responses", json!({"input": [{"id": item}]})),
            stage.at(Method::GET, &format!("responses/{id}")),
            stage.at(Method::DELETE, &format!("responses/{id}")),
        ];
        for (request, status) in requests.into_iter().zip(statuses) {
            assert_eq!(Response::of(request.bearer_auth(key)).await.status, status);
        }
    }
}

#[tokio::test]
async fn the_store_and_what_a_request_takes_from_it_are_bounded() {
    let stage = Stage::with(|options, _| {
        (options.store_bytes, options.max_request_bytes) = (1 << 20, 2 << 20)
    })
    .await;
    let store =
        async |bytes: usize| stage.post("responses", json!({"input": "x".repeat(bytes)})).await;
    let ids = [store(400_000).await.id(), store(400_000).await.id(), store(400_000).await.id()];
    assert_eq!(store(1_100_000).await.json()["store"], false);
    stage.get(&format!("responses/{}", ids[0])).await.refuses(404, "not_found", "--store-mib");
    assert_eq!(stage.get(&format!("responses/{}", ids[1])).await.status, 200);

    stage.play([says(&"y".repeat(100_000))]);
    let item = store(1).await.json()["output"][0]["id"].take();
    let many = json!({"input": vec![json!({"id": item}); 1000]});
    stage.post("responses", many).await.refuses(413, "too_large", "--max-request-mib");
}
