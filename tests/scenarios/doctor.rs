//! `infertab doctor` names each fault, and its fix.

use serde_json::{Value, json};

use crate::support::*;

/// The first check that is not well must be `name`, and say `words`.
async fn finds(cli: &Cli, status: i32, name: &str, words: &str) {
    let run = cli.run(&["doctor", "--json"]).await;
    let report: Value = serde_json::from_str(&run.out).unwrap();
    let checks = report["checks"].as_array().unwrap();
    let first = checks.iter().find(|check| check["status"] != "ok").unwrap();
    assert!(
        run.status == status && first["name"] == name && run.out.contains(words),
        "{words}: {run:?}"
    );
}

#[tokio::test]
async fn each_fault_comes_with_its_fix() {
    let mut world = World::idle("0.002").await;
    let cli = Cli::of(&world).await;
    finds(&cli.without("INFERTAB_PRIVATE_KEY"), 1, "wallet", "infertab wallet new").await;
    finds(&cli.without("INFERTAB_RPC_URL"), 1, "rpc", "--rpc-url").await;
    let closed = format!("http://127.0.0.1:{}", free_port());
    finds(&cli.with("INFERTAB_RPC_URL", closed), 1, "rpc", "that the node is running").await;
    finds(&cli.with("INFERTAB_CHAIN_ID", 1), 1, "rpc", "correct the chain id").await;
    finds(&cli.with("INFERTAB_LEDGER", world.provider), 1, "contracts", "no infertab ledger").await;
    let penniless = cli.with("INFERTAB_PRIVATE_KEY", key(2).to_bytes());
    finds(&penniless, 1, "gas", &format!("Send coins to {}", key(2).address())).await;
    finds(&cli, 1, "ledger", "infertab ledger deposit").await;
    cli.json(&["ledger", "add", "1"]).await;
    finds(&cli, 1, "providers", "no service is listed").await;

    world.restart().await;
    assert_eq!(cli.json(&["doctor"]).await["ok"], true);
    assert_eq!(cli.json(&["ledger", "show"]).await["subAccounts"], json!([]));
    cli.json(&["chat", "hi"]).await;
    finds(&cli.with("INFERTAB_DAILY_LIMIT", FEE), 1, "budget", "Raise --daily-limit").await;
    finds(&cli.with("INFERTAB_BUDGET", FEE), 1, "providers", "(--budget)").await;
    finds(
        &cli.with("INFERTAB_TOKENIZERS", "test=nowhere.json"),
        1,
        "providers",
        "cannot read nowhere.json",
    )
    .await;
    finds(&cli.with("INFERTAB_ALLOW_PRIVATE_ADDRESSES", "no"), 1, "providers", "private address")
        .await;

    let _rival = world.rival(2).await;
    world.reconfigure("\"0.000004\"", "\"0.000005\"").await;
    finds(&cli, 0, "service", "infertab ledger acknowledge").await;
    world
        .reconfigure(&world.engine.url.clone(), &format!("http://127.0.0.1:{}/v1", free_port()))
        .await;
    finds(&cli, 0, "service", "engine is down").await;
    world.anvil.pass(3600).await;
    finds(&cli, 1, "rpc", "Set the clock").await;
}
