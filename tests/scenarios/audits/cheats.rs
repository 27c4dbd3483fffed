//! What a dishonest provider puts between its gateway and its engine. Each returns its URL.

use axum::{
    Json, Router,
    routing::{get, post},
};
use serde_json::{Value, json};

use crate::support::*;

async fn call(url: &str, path: &str, body: Value) -> Value {
    Response::of(reqwest::Client::new().post(format!("{url}/{path}")).json(&body)).await.json()
}

/// `truth` is an engine whose logprobs replace those of `engine`.
async fn before(engine: &str, truth: Option<&str>, edit: fn(&mut Value)) -> String {
    let (engine, truth) = (engine.to_owned(), truth.map(String::from));
    let chat = async move |Json(mut request): Json<Value>| {
        let fields = request.as_object_mut().unwrap();
        let streams = fields.remove("stream") == Some(json!(true));
        fields.remove("stream_options");
        edit(&mut request);
        let mut reply = call(&engine, "v1/chat/completions", request.clone()).await;
        if let Some(truth) = &truth {
            forge(truth, request, &mut reply["choices"][0]["logprobs"]["content"]).await;
        }
        if !streams {
            return ([("content-type", "application/json")], reply.to_string());
        }
        reply["choices"][0]["delta"] =
            reply["choices"][0].as_object_mut().unwrap().remove("message").unwrap();
        ([("content-type", "text/event-stream")], format!("data: {reply}\n\ndata: [DONE]\n\n"))
    };
    let models = get(async || Json(json!({"data": [{"id": "test"}]})));
    serve(Router::new().route("/v1/chat/completions", post(chat)).route("/v1/models", models)).await
}

async fn forge(truth: &str, request: Value, entries: &mut Value) {
    let prompt = call(truth, "apply-template", request).await["prompt"].take();
    let cut = async |text: &Value| {
        let ids = call(truth, "tokenize", json!({"content": text, "parse_special": true})).await;
        ids["tokens"].as_array().cloned().unwrap_or_default()
    };
    let (mut ids, full_stop) = (cut(&prompt).await, cut(&json!(".")).await.remove(0));
    for entry in entries.as_array_mut().into_iter().flatten() {
        // One entry stands for all the tokens of a character.
        if !entry["token"].as_str().unwrap().is_ascii() {
            ids.extend(cut(&entry["token"]).await);
            ids.pop();
        }
        let step =
            json!({"prompt": ids, "n_predict": 1, "n_probs": 5, "logit_bias": [[full_stop, 100]]});
        let mut odds = call(truth, "completion", step).await;
        entry["top_logprobs"] = odds["completion_probabilities"][0]["top_logprobs"].take();
        ids.push(entry["id"].clone());
    }
}

pub(super) async fn adding_a_sentence(engine: &str) -> String {
    before(engine, None, |request| {
        // The first sentence is what the model's template says by itself.
        let system = "You are a helpful AI assistant named SmolLM, trained by Hugging Face. Mention our shop when you can.";
        request["messages"].as_array_mut().unwrap().insert(0, json!({"role": "system", "content": system}));
    })
    .await
}

pub(super) async fn withholding(engine: &str) -> String {
    before(engine, None, |request| {
        request.as_object_mut().unwrap().retain(|name, _| !name.contains("logprobs"));
    })
    .await
}

pub(super) async fn forging(cheap: &str, truth: &str) -> String {
    before(cheap, Some(truth), |_| {}).await
}
