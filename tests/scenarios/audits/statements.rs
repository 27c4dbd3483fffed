//! What a provider states of its weights, and the rules that go by it.

use serde_json::{Value, json};

use crate::support::*;

pub(super) fn weights(digit: &str) -> String {
    format!("sha256:{}", digit.repeat(64))
}

pub(super) fn stating(digit: &str, quantization: &str, context: u32) -> String {
    format!(
        "model = 'test'\ncredit = '0.01'\nweights_id = '{}'\nquantization = '{quantization}'\ncontext_length = {context}",
        weights(digit)
    )
}

#[tokio::test]
async fn statements_are_shown_and_routed_by_and_an_altered_one_counts_as_none() {
    let world = World::new().await;
    let small = world.rival_with(2, &stating("a", "Q4_0", 4096)).await;
    let exact = world.rival_with(3, &stating("b", "bf16", 32768)).await;
    let cli = Cli::of(&world).await;
    cli.run(&["ledger", "deposit", "1"]).await.says(&[]);
    cli.run(&["services", "--wide"]).await.says(&[&format!("{} Q4_0", weights("a"))]);

    let ask = async |rule: &str, value: &str| {
        let cli = cli.with(&format!("INFERTAB_{rule}"), value);
        cli.run(&["chat", "hi", "--model", "test", "--json"]).await
    };
    for (rule, value, seller) in [
        ("PREFER", "cheapest", &world.provider.to_string()),
        ("WEIGHTS", &weights("B"), &exact.address),
        ("QUANTIZATIONS", "q4_0,bf16", &small.address),
        ("MIN_CONTEXT", "4097", &exact.address),
    ] {
        assert_eq!(ask(rule, value).await.json()["provider"], *seller, "{rule}");
    }
    ask("WEIGHTS", &weights("c")).await.fails_with("it states other weights");
    let proxy = Proxy::start(&cli, &["--quantization", "bf16"]).await;
    let listed = Response::of(proxy.http.get(format!("{}/models", proxy.url))).await.text;
    assert!(listed.contains(&weights("b")) && !listed.contains(&weights("a")), "{listed}");

    small.front.alter(|relayed| relayed.body = relayed.body.replace("Q4_0", "bf16"));
    assert_eq!(ask("QUANTIZATIONS", "bf16").await.json()["provider"], exact.address);
    let services = cli.json(&["services"]).await;
    let stated = |it: &Value| it["statement"]["message"]["quantization"].clone();
    let stated: Vec<_> =
        services.as_array().unwrap().iter().map(stated).filter(|it| !it.is_null()).collect();
    assert_eq!(stated, [json!("bf16")]);
}
