//! Other people's Nostr software, and small clients written from the specifications.

use infertab_markets::lightning::Msat;
use serde_json::{Value, json};

use crate::support::*;

#[tokio::test]
async fn askexperts_buys_from_our_expert() {
    let bazaar = Bazaar::new(Setup { replays: true, holds: true, ..Setup::default() }).await;
    let report = bazaar.peer("askexperts.js", &["client"]).await;
    assert_eq!(report["streamed"], json!(["The ", "answer ", "is ", "four."]));
    assert_eq!([&report["whole"], &report["text"]], [ANSWER; 2]);
    let large = report["large"].as_str().unwrap();
    assert!(large.len() > 100_000 && bazaar.world.engine.bodies.lock().unwrap()[0].contains(large));
    bazaar.has_moved(Msat::from_sats(report["sats"].as_u64().unwrap())).await;
}

#[tokio::test]
async fn we_buy_from_the_askexperts_expert() {
    let bazaar = Bazaar::idle(Setup { replays: true, ..Setup::default() }).await;
    let expert = bazaar.cli.with("INFERTAB_NWC", &bazaar.world.environment[0].1);
    let (_streaming, key) = resident(peer(&expert, "askexperts.js", &["expert", "openai"])).await;
    eventually("a profile", async || bazaar.cli.json(&["services"]).await[0]["model"] == *key)
        .await;
    let turn = bazaar.cli.feed(&["chat", "--json", "-"], &"é".repeat(51_000)).await.json();
    assert_eq!((&turn["content"], msat(&turn["fee"])), (&json!("51000 characters"), Msat(7000)));

    bazaar
        .cli
        .run(&["chat", "--max-quote", "6", "hi"])
        .await
        .fails_with("the most agreed is 6 sats");
    let (_plain, other) = resident(peer(&expert, "askexperts.js", &["expert", "text"])).await;
    bazaar.cli.json(&["nostr", "score", &key, "0"]).await;
    let bought = bazaar
        .cli
        .json(&["nostr", "ask", "Sizes", "--topic", "sizes", "--wait", "3", "--prompt", "four"])
        .await;
    assert_eq!([&bought["provider"], &bought["content"]], [&other, "4 characters"]);
    bazaar.has_moved(Msat(14_000)).await;
}

#[tokio::test]
async fn a_nip105_client_buys_plainly_and_with_a_zap() {
    let bazaar = Bazaar::new(Setup { holds: true, ..Setup::default() }).await;
    let report = bazaar.peer("nip105_client.js", &[]).await;
    assert_eq!((&report["answers"], bazaar.world.engine.calls()), (&json!([ANSWER, ANSWER]), 2));
    bazaar.has_moved(Msat(report["paid"].as_u64().unwrap())).await;
}

#[tokio::test]
async fn a_dvmcp_client_meets_every_status_and_error() {
    let bazaar = Bazaar::new(Setup { holds: true, tools: true, ..Setup::default() }).await;
    let report = bazaar.peer("dvmcp_client.js", &[]).await;
    assert_eq!(
        report["names"],
        json!(["echo", "get-env", "get-sum", "trigger-long-running-operation"])
    );
    let (pay, work) = ("payment-required", "processing");
    for (call, statuses, paid, words) in [
        ("sum", &[pay, work, "success"][..], Some(3), "is 5"),
        ("free", &[work, "success"], None, "hello"),
        ("slow", &[pay, work, "partial", "success"], Some(5), "completed"),
        ("late", &[pay, work, "error"], Some(0), "more than 100 ms. The payment is sent back"),
        ("unfit", &["error"], None, "at /a"),
        ("unsold", &["error"], None, "no such tool"),
        ("malformed", &["error"], None, "`parameters`"),
        ("environment", &[work, "success"], None, "SHOWN"),
    ] {
        let call = &report[call];
        assert_eq!((&call["statuses"], call["paid"].as_u64()), (&json!(statuses), paid), "{call}");
        assert_eq!(call["isError"], statuses.contains(&"error"));
        assert!(call["text"].as_str().unwrap().contains(words), "{call}");
    }
    assert!(!report["environment"].to_string().contains("INFERTAB"));
    bazaar.has_moved(Msat::from_sats(8)).await;
}

#[tokio::test]
async fn the_mcp_sdk_calls_a_real_server_through_both_bridges_within_a_budget() {
    let bazaar = Bazaar::new(Setup { tools: true, ..Setup::default() }).await;
    bazaar.cli.json(&["proxy", "key", "add", "agent", "--total", "0.007"]).await;
    let program = Cli::built("infertab");
    let report = bazaar
        .peer("mcp_client.js", &[program.to_str().unwrap(), "nostr", "mcp", "--key", "agent"])
        .await;
    assert!(report["description"].as_str().unwrap().ends_with("(up to 3 sats a call)"));
    let expected = [(true, "schema"), (false, "is 5"), (false, "is 6"), (true, "agent")];
    for (call, (failed, words)) in report["calls"].as_array().unwrap().iter().zip(expected) {
        assert!(call[0] == failed && call[1].as_str().unwrap().contains(words), "{call}");
    }
    bazaar.has_moved(Msat::from_sats(6)).await;
    let sum = bazaar
        .cli
        .run(&["nostr", "tool", &bazaar.seller.to_hex(), "get-sum", r#"{"a": 1, "b": 1}"#])
        .await;
    assert!(sum.out.contains("is 2"), "{sum:?}");
}

#[tokio::test]
async fn both_sides_work_on_albys_wallet_service() {
    let mut bazaar = Bazaar::idle(Setup { replays: true, ..Setup::default() }).await;
    let sellers = bazaar.cli.with("INFERTAB_NWC", &bazaar.world.environment[0].1);
    let (_till, uri) = resident(peer(&sellers, "alby_wallet.js", &[])).await;
    bazaar.world.environment[0].1 = uri;
    let (_purse, uri) = resident(peer(&bazaar.cli, "alby_wallet.js", &[])).await;
    bazaar.cli = bazaar.cli.with("INFERTAB_NWC", uri);
    bazaar.start().await;
    assert_eq!(bazaar.cli.json(&["nostr", "wallet"]).await["balanceMsat"], "10000000");
    let turn = bazaar.chat("nip174", "hi").await.json();
    assert_eq!(turn["content"], ANSWER);
    bazaar.has_moved(msat(&turn["fee"])).await;
    let dear = [
        "chat",
        "--market",
        "nip105",
        "--max-tokens",
        "2000000",
        "--coins-per-sat",
        "0.000001",
        "hi",
    ];
    bazaar.cli.run(&dear).await.fails_with("INSUFFICIENT_BALANCE");
}

#[tokio::test]
async fn dev_sells_a_real_model_in_every_market() {
    let dev = Dev::start(&[]).await;
    let cli = &dev.cli;
    let report = Run::of(peer(cli, "d4_client.js", &[]), "").await.json();
    assert!(report["texts"][0].as_str().unwrap().starts_with(" 5, 6"), "{report}");
    let credit = &cli.json(&["provider", "status"]).await["lightning"]["creditMsat"];
    assert_eq!(credit.as_u64().unwrap() + report["charged"].as_u64().unwrap(), 2000);
    let log = dev.folder.path().join("dev dir/provider.log");
    eventually("feedback", async || std::fs::read_to_string(&log).unwrap().contains("score=9"))
        .await;

    let services = cli.json(&["services"]).await;
    let markets: Vec<_> = services
        .as_array()
        .unwrap()
        .iter()
        .map(|service| service["market"].as_str().unwrap())
        .collect();
    assert_eq!(markets, ["infertab", "nip174-ledger", "nip105", "nip174", "d4"]);
    cli.json(&["ledger", "add", "1"]).await;
    for market in markets {
        let turn = cli
            .json(&[
                "chat",
                "--market",
                market,
                "--temperature",
                "0",
                "--max-tokens",
                "24",
                "What is 2+2?",
            ])
            .await;
        assert!(turn["content"].as_str().unwrap().contains('4'), "{market}: {turn}");
    }

    let function = services[4]["url"].as_str().unwrap();
    let call = async |args: Value, more: &str| {
        cli.json(&[
            "nostr",
            "call",
            function,
            &args.to_string(),
            "--max-iteration-cost",
            "10",
            "--max-total-cost",
            "2000",
            "--continue",
            more,
        ])
        .await
    };
    let messages = json!([{"role": "user", "content": "Describe the sea."}]);
    let whole = call(json!({"messages": messages, "temperature": 0, "max_tokens": 6}), "0").await;
    let pieces = call(json!({"messages": messages, "temperature": 0, "max_tokens": 2}), "2").await;
    assert_eq!(
        (&pieces["text"], pieces["continuations"].as_array().unwrap().len()),
        (&whole["text"], 2)
    );
    assert!(cli.json(&["nostr", "wallet"]).await["wallet"].as_str().unwrap().contains("simulated"));
}
