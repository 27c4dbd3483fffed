//! A gateway is ready only while an engine takes its key and has its model.

use std::sync::{Arc, Mutex};

use axum::{
    Json, Router,
    http::{StatusCode, Uri},
    response::IntoResponse,
};
use futures::future::join_all;
use serde_json::{Value, json};

use crate::support::*;

/// An engine's `/v1/models`, and the statuses of its `models`, `props` and `completions`.
#[derive(Clone)]
struct Habits(Arc<Mutex<Value>>);

async fn engine(habits: Value) -> (String, Habits) {
    let habits = Habits(Arc::new(Mutex::new(habits)));
    let shared = habits.clone();
    let respond = async move |uri: Uri| {
        let mut habits = shared.0.lock().unwrap();
        let route = uri.path().rsplit('/').next().unwrap().replace("embeddings", "completions");
        if route == "completions" {
            habits["asked"] = json!(habits["asked"].as_u64().unwrap_or(0) + 1);
        }
        let status = StatusCode::from_u16(habits[&route].as_u64().unwrap_or(200) as u16).unwrap();
        let body = json!({"data": habits["data"], "choices": [{"message": {"content": "a"}}]});
        (status, Json(body)).into_response()
    };
    (format!("{}/v1", serve(Router::new().fallback(respond)).await), habits)
}

async fn service_ready(world: &World, name: &str) -> Response {
    Response::of(world.http.get(world.direct(&format!("/services/{name}/v1/ready")))).await
}

async fn becomes(world: &World, status: u16) {
    eventually(&format!("/ready is {status}"), async || {
        Response::of(world.http.get(world.direct("/ready"))).await.status == status
    })
    .await;
}

#[tokio::test]
async fn each_kind_of_engine_is_ready_exactly_when_a_sale_would_work() {
    let listed = |id: &str, owner: &str| json!([{"id": id, "owned_by": owner}]);
    let (key, model) = ("refuses the provider's key", "does not have the model");
    let cases = [
        (json!({"data": listed("test", "vllm")}), "true", Some(0)),
        (json!({"data": listed("test:latest", "library")}), "true", Some(0)),
        (json!({"models": 404}), "true", Some(1)),
        (json!({"data": listed("a.gguf", "llamacpp")}), "true", Some(1)),
        (json!({"models": 403}), "true", Some(1)),
        (json!({"models": 401, "completions": 401}), key, None),
        (json!({"data": listed("test", "llamacpp"), "props": 401, "completions": 401}), key, None),
        (json!({"data": listed("other", "vllm"), "completions": 404}), model, None),
        (json!({"data": listed("test:8b", "library"), "completions": 404}), model, None),
        (json!({"models": 404, "completions": 401}), key, None),
        (json!({"data": null, "completions": 404}), model, None),
    ];
    let engines = join_all(cases.iter().map(|(habits, ..)| engine(habits.clone()))).await;
    let mut world = World::idle("1").await;
    for (number, (url, _)) in engines.iter().enumerate() {
        world.toml += &format!(
            "[[service]]\nname = \"s{number}\"\nmodel = \"test\"\nengine_url = \"{url}\"\ninput_price = 0\noutput_price = 0\n"
        );
    }
    world.restart().await;
    let first_round = engines[5].1.0.lock().unwrap()["asked"].clone();
    eventually("another check", async || engines[5].1.0.lock().unwrap()["asked"] != first_round)
        .await;
    for (number, (habits, words, trials)) in cases.into_iter().enumerate() {
        let ready = service_ready(&world, &format!("s{number}")).await;
        assert_eq!(ready.status, if trials.is_some() { 200 } else { 503 }, "{habits}");
        assert!(ready.text.contains(words), "{habits}: {}", ready.text);
        let asked = engines[number].1.0.lock().unwrap()["asked"].as_u64().unwrap_or(0);
        assert!(trials.is_none_or(|trials| trials == asked), "{habits}: {asked}");
    }
}

#[tokio::test]
async fn readiness_follows_the_engine_down_and_up_again() {
    let (url, habits) = engine(json!({"data": [{"id": "other"}], "completions": 404})).await;
    let world = World::on_engines(&[&url], "").await;
    let user = world.customer(1).await;
    becomes(&world, 503).await;
    *habits.0.lock().unwrap() = json!({"data": [{"id": "test"}]});
    becomes(&world, 200).await;

    // Its list is as it was, so only a sale can show these.
    for refusal in [401, 404] {
        habits.0.lock().unwrap()["completions"] = json!(refusal);
        assert_eq!(world.ask(&user, "hi").await.status, 502);
        becomes(&world, 503).await;
        habits.0.lock().unwrap()["completions"] = json!(200);
        becomes(&world, 200).await;
    }
}

#[tokio::test]
async fn a_server_without_the_model_is_passed_over() {
    let (lacking, _) = engine(json!({"data": [{"id": "other"}], "completions": 404})).await;
    let world = World::on_engines(&[&lacking, &Engine::start().await.url], "").await;
    assert_eq!(world.metric("engines_up").await, 1.0);
    world.buy(&world.customer(1).await).await;
}
