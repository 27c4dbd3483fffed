//! The list of models, aliases and near names.

use std::time::{Duration, Instant};

use infertab_protocol::ModelCard;
use reqwest::Method;
use serde_json::json;

use super::{scripted::*, wire::*};
use crate::support::Response;

fn card(context: u64, able: bool) -> Option<ModelCard> {
    let mut card = ModelCard::default();
    (card.context_length, card.tools, card.vision) = (Some(context), Some(able), Some(able));
    Some(card)
}

#[tokio::test]
async fn a_model_has_the_context_prices_and_abilities_of_its_cheapest_provider() {
    let stage = Stage::new().await;
    stage.script.lock().unwrap().listings.extend([
        (listing("dear", "org/big", 9_000_000_000), card(8192, false)),
        (listing("cheap", "org/big", 1_000_000_000), card(32_768, true)),
    ]);
    let list = stage.get("models").await.json();
    let (big, unknown) = (&list["data"][0], &list["data"][1]);
    for field in [
        "/context_length",
        "/context_window",
        "/max_model_len",
        "/max_input_tokens",
        "/top_provider/context_length",
    ] {
        assert_eq!(column(&list["data"], field), json!([32_768, null]), "{field}");
    }
    assert_eq!(
        big["pricing"],
        json!({"currency": "eip155:31337", "prompt": "0.000000002", "completion": "0.000000004", "input_cache_read": "0.000000001", "request": "0"})
    );
    assert_eq!(big["architecture"]["input_modalities"], json!(["text", "image"]));
    assert_eq!(
        big["capabilities"],
        json!({"image_input": {"supported": true}, "tools": {"supported": true}})
    );
    let has_tools =
        |model: &serde_json::Value| model["supported_parameters"].to_string().contains("tools");
    assert!(has_tools(big) && !has_tools(unknown) && unknown["capabilities"] == json!({}));
    assert_eq!((&list["has_more"], &list["last_id"]), (&json!(false), &json!("test")));
    assert_eq!(stage.get("models/org/big").await.json(), *big);
}

#[tokio::test]
async fn hundreds_of_slow_listings_cost_one_wait_and_few_questions() {
    let stage = Stage::new().await;
    let slow = (0..300).map(|number| (listing("slow", &format!("model-{number}"), 1), None));
    stage.script.lock().unwrap().listings.extend(slow);
    let began = Instant::now();
    assert_eq!(stage.get("models").await.json()["data"].as_array().unwrap().len(), 301);
    assert_eq!(stage.script.lock().unwrap().cards_asked, 64);
    assert!(began.elapsed() < Duration::from_secs(16), "64 in a row take 32 seconds");
}

#[tokio::test]
async fn an_alias_works_in_every_api_and_changes_only_the_model() {
    let stage = Stage::with(|options, _| {
        options.aliases.add("claude-*", "test").unwrap();
        options.aliases.add("gpt-4o", "test").unwrap();
        options.aliases.add("gone", "nothing").unwrap();
    })
    .await;
    for path in APIS {
        assert_eq!(stage.chat_for(path, json!({"model": "claude-opus"})).await["model"], "test");
    }
    let body = r#"{"z":{"b":1.50,"a":2},"model":"gpt-4o","messages":[]}"#;
    Response::of(stage.at(Method::POST, "chat/completions").body(body)).await;
    assert_eq!(stage.bodies().pop().unwrap(), body.replace("gpt-4o", "test"));
    let listed = stage.get("models").await.json()["data"].take();
    assert_eq!(
        (column(&listed, "/id"), column(&listed, "/alias_of")),
        (json!(["gpt-4o", "test"]), json!(["test", null]))
    );
    assert_eq!(stage.get("models/claude-opus").await.json()["alias_of"], "test");
}

#[tokio::test]
async fn an_unknown_model_gets_near_names_or_else_the_flag_for_an_alias() {
    let stage = Stage::new().await;
    stage.script.lock().unwrap().listings.push((listing("a", "Qwen/Qwen3-32B", 1), card(1, true)));
    for path in APIS {
        let near = stage.post(path, json!({"model": "qwen3:32b"})).await;
        near.refuses(404, "model_not_found", "Did you mean `Qwen/Qwen3-32B`?");
    }
    stage.get("models/gpt-4o").await.refuses(404, "model_not_found", "--alias NAME=MODEL");
}
