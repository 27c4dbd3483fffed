//! Prices from the model list, and fees as the provider settles them.

use infertab_protocol::Amount;
use serde_json::{Value, json};

use super::network::{Network, asking};
use crate::support::*;

pub(super) async fn models_are_listed_with_their_own_prices_and_limits(network: &Network) {
    let cli = network.newcomer().await.cli.without("INFERTAB_PRIVATE_KEY");
    let listed = cli.json(&["services"]).await;
    let shown = |model: &str, fields: &[&str]| -> Value {
        let one = listed.as_array().unwrap().iter().find(|one| one["model"] == model).unwrap();
        fields.iter().map(|field| one[field].clone()).collect()
    };
    let fields = ["inputPrice", "outputPrice", "contextLength", "defaultMaxTokens"];
    assert_eq!(shown("small", &fields), json!(["100000000000", "400000000000", 32_768, 1024]));
    assert_eq!(shown("large", &fields), json!(["1500000000001", "6400000000006", 131_072, 2048]));
    assert_eq!(shown("combined", &fields), json!(["1200000000001", "6400000000006", null, 2048]));
    assert_eq!(shown("standard", &["verifiability", "up"]), json!(["unsigned", true]));
    assert_eq!(shown("embedding", &["serviceType"]), json!(["embedding"]));
    let unasked = cli.run(&["services", "--no-probe"]).await;
    unasked.says(&["large", "unsigned provider"]);
    assert!(!unasked.out.contains("small"), "{unasked:?}");
}

pub(super) async fn the_journal_holds_what_is_settled(network: &Network) {
    let customer = network.customer().await;
    let cli = customer.cli.with("INFERTAB_REQUEST_LIMIT", "0.5");
    let proxy = Proxy::start(&cli, &[]).await;
    let long = format!("cached {}", "word ".repeat(32_000));
    for (service, model, prompt, stream) in [
        ("centralized", "small", "hi", false),
        ("centralized", "large", "hi", true),
        ("centralized", "large", &long, false),
        ("centralized", "large", "think aloud", true),
        ("centralized", "large", "think unseen", false),
        ("centralized", "large", "no usage", true),
        ("combined", "combined", &long, true),
        ("combined", "combined", "no done", true),
    ] {
        let mut body = asking(model, prompt, stream);
        body["max_tokens"] = json!(16);
        let answer = Response::of(proxy.request(&body)).await;
        assert_eq!(answer.seller(), network.provider(service));
        let end = if stream { "data: [DONE]\n\n" } else { "}" };
        assert!(answer.text.contains("four.") && answer.text.ends_with(end), "{}", answer.text);
    }
    for input in [json!(["one", "two"]), json!("no usage here"), json!("no usage here")] {
        let body = json!({"model": "embedding", "input": input});
        let answer =
            Response::of(proxy.http.post(format!("{}/embeddings", proxy.url)).json(&body)).await;
        assert_eq!(answer.seller(), network.provider("embedding"));
        assert_eq!(answer.json()["data"][0]["embedding"].as_array().unwrap().len(), 1024);
        assert_eq!(answer.headers["x-infertab-signed"], "request");
    }
    let recorded = customer.recorded().await;
    network.ask("settle").await;
    assert!(recorded > Amount::ZERO);
    assert_eq!(cli.json(&["zerog", "show"]).await["total"], json!(coins("10") - recorded));
    let file = customer.write("receipts", &cli.run(&["usage", "export"]).await.out);
    assert_eq!(cli.json(&["usage", "verify", &file]).await["valid"], 11);
}
