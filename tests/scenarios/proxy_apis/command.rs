//! The translated APIs through the built command, on real markets.

use serde_json::{Value, json};

use super::{scripted::greeting, wire::*};
use crate::support::*;

async fn post(proxy: &Proxy, path: &str, fields: Value) -> Response {
    Response::of(proxy.http.post(format!("{}/{path}", proxy.url)).json(&greeting(path, fields)))
        .await
}

/// Buys four answers: one in each API, and a streamed tool call in each.
async fn buy_in_both_apis(proxy: &Proxy) {
    let response = whole(&post(proxy, "responses", json!({})).await);
    assert_eq!(response["output"][0]["content"][0]["text"], ANSWER);
    assert_eq!(post(proxy, "messages", json!({})).await.json()["content"][0]["text"], ANSWER);

    let last = events(&post(proxy, "responses", json!({"input": "tool", "stream": true})).await)
        .pop()
        .unwrap();
    assert_eq!(last["response"]["output"].as_array().unwrap().last().unwrap()["name"], "search");
    assert_eq!(last["response"]["usage"]["input_tokens"], 10);
    let request = json!({"messages": [{"role": "user", "content": "tool"}], "stream": true});
    let events = events(&post(proxy, "messages", request).await);
    assert_eq!(events[events.len() - 2]["delta"]["stop_reason"], "tool_use");
}

#[tokio::test]
async fn both_apis_are_paid_over_lightning() {
    let bazaar = Bazaar::new(Setup { holds: true, ..Setup::default() }).await;
    for market in ["nip105", "nip174"] {
        buy_in_both_apis(&Proxy::start(&bazaar.cli, &["--market", market]).await).await;
    }
    let usage = bazaar.cli.json(&["usage"]).await;
    assert_eq!(usage["rows"][0]["requests"], 8);
    bazaar.has_moved(msat(&usage["totals"]["sat"])).await;
}

#[tokio::test]
async fn both_apis_are_paid_on_the_ledger_and_settings_come_from_flag_environment_and_file() {
    let world = World::new().await;
    let cli = Cli::of(&world).await;
    cli.json(&["ledger", "add", "1"]).await;
    let file = "version = 1\n[proxy]\nstore_mib = 0\nmax_request_mib = 1\n[proxy.aliases]\nfiled = 'test'\n";
    std::fs::write(world.folder.path().join("home/config.toml"), file).unwrap();
    let mut proxy = Proxy::start(&cli, &[]).await;
    buy_in_both_apis(&proxy).await;
    assert_eq!(post(&proxy, "responses", json!({"model": "filed"})).await.json()["store"], false);
    post(&proxy, "responses", json!({"input": "x".repeat(1 << 20)})).await.refuses(
        413,
        "too_large",
        "1 MiB",
    );
    Cli::terminate(&mut proxy.child).await;
    let paid = cli.json(&["usage"]).await["rows"][0].take();
    assert_eq!(
        (&paid["requests"], &paid["fee"]),
        (&json!(5), &json!(world.claim_when_paid().await))
    );

    let cli = cli.with("INFERTAB_ALIASES", "one=test,other=test");
    for (flags, names) in [
        (&[][..], json!(["one", "other", "test"])),
        (&["--alias", "flag=test"], json!(["flag", "test"])),
    ] {
        let proxy = Proxy::start(&cli, flags).await;
        let listed = Response::of(proxy.http.get(format!("{}/models", proxy.url))).await.json();
        assert_eq!(column(&listed["data"], "/id"), names);
    }
    cli.run(&["proxy", "--alias", "test"]).await.fails_with("a name and a model");

    let proxy = Proxy::start(&cli, &["--status-wait", "1", "--keep-alive", "1"]).await;
    world.engine.delay_ms.store(3500, std::sync::atomic::Ordering::SeqCst);
    let slow = proxy.ask("hi").await;
    assert!(
        slow.text.starts_with("\n\n") && slow.json()["choices"][0]["message"]["content"] == ANSWER
    );
}
