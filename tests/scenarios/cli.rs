//! The command, against a provider in the test's process.

use std::process::Stdio;

use alloy::sol_types::SolCall;
use futures::future::join_all;
use infertab_bindings::abi::InferenceServing::listServicesCall;
use infertab_protocol::{Amount, BILLING_HEADER, FaultCode};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};

use crate::support::*;

async fn header(cli: &Cli, provider: &str) -> String {
    cli.json(&["headers", provider, "chat", "hi"]).await[BILLING_HEADER].as_str().unwrap().into()
}

async fn customer(world: &World) -> (Cli, String) {
    let cli = Cli::of(world).await;
    cli.json(&["ledger", "add", "1"]).await;
    (cli, world.provider.to_string())
}

#[tokio::test]
async fn chat_keeps_to_the_routing_rules_and_reads_the_listings_once() {
    let (world, node) = (World::new().await, Relay::start().await);
    let (cli, provider) = customer(&world).await;
    for (name, value, words) in [
        ("INFERTAB_DENY", provider.as_str(), "on the deny list"),
        ("INFERTAB_MAX_OUTPUT_PRICE", "0.000000001", "above the ceiling"),
        ("INFERTAB_KEEP_DAYS", "2", "at least 3"),
    ] {
        cli.with(name, value).run(&["chat", "hi"]).await.fails_with(words);
    }

    let (reading, readings) = std::sync::mpsc::channel();
    let selector = alloy::hex::encode_prefixed(listServicesCall::SELECTOR);
    node.point_at(&world.anvil.url);
    node.alter(move |call| reading.send(call.request_body.contains(&selector)).unwrap());
    for command in [&["chat", "hi"][..], &["services"]] {
        cli.with("INFERTAB_RPC_URL", &node.url).json(command).await;
        assert_eq!(readings.try_iter().filter(|lists| *lists).count(), 1, "{command:?}");
    }
}

#[tokio::test]
async fn amounts_and_addresses_work_as_people_type_them() {
    let world = World::new().await;
    let (cli, provider) = customer(&world).await;
    for amount in ["0.1", " 1.50", "1e-3", ".5"] {
        cli.json(&["ledger", "deposit", amount]).await;
    }
    for (amount, cause) in [
        ("1,5", "comma"),
        ("-1", "negative"),
        ("-.5", "negative"),
        ("0.1234567890123456789", "too many decimals"),
        ("0", "zero"),
    ] {
        cli.run(&["ledger", "deposit", amount]).await.fails_with(cause);
    }
    for address in [provider.clone(), provider.to_lowercase()] {
        cli.json(&["ledger", "transfer", &address, "0.25"]).await;
    }
    let mistyped = "0xf39Fd6e51aad88F6F4ce6aB8827279cffFb92267";
    cli.run(&["ledger", "transfer", mistyped, "1"]).await.fails_with("wrong checksum");
    let ledger = cli.json(&["ledger", "show"]).await;
    assert_eq!(
        (&ledger["total"], &ledger["available"]),
        (&json!("3101000000000000000"), &json!("2601000000000000000"))
    );
    assert!(cli.run(&["ledger", "show"]).await.out.contains("3.101 coins"));
}

#[tokio::test]
async fn chain_errors_are_sentences_with_a_next_step() {
    let world = World::new().await;
    let (cli, provider) = (Cli::of(&world).await, world.provider.to_string());
    cli.run(&["ledger", "show"]).await.fails_with("infertab ledger deposit");
    cli.run(&["ledger", "add", "1000"]).await.fails_with("too few coins");
    cli.json(&["ledger", "add", "1"]).await;
    cli.run(&["ledger", "add", "1"]).await.fails_with("infertab ledger deposit");
    cli.run(&["ledger", "refund", "2"]).await.fails_with("has 1 coins available, and this needs 2");
    cli.run(&["headers", &provider, "nope", "hi"]).await.fails_with("no service named `nope`");
    let transfer = ["ledger", "transfer", &key(9).address().to_string(), "1", "--force"];
    cli.run(&transfer[..4]).await.fails_with("lists no service");
    cli.run(&transfer).await.fails_with("not a provider");
    header(&cli, &provider).await;
    cli.run(&["ledger", "delete"]).await.fails_with("infertab ledger retrieve");

    let closed = format!("127.0.0.1:{}", free_port());
    let unreachable = cli
        .with("INFERTAB_RPC_URL", format!("http://{closed}/secret-key"))
        .run(&["services", "--json"])
        .await;
    unreachable.fails_with("Check the RPC URL");
    assert!(!unreachable.err.contains("secret-key") && !unreachable.out.contains("secret-key"));
    assert_eq!(
        serde_json::from_str::<Value>(&unreachable.out).unwrap()["error"]["code"],
        "rpc_unreachable"
    );
    cli.run(&["services", "--chain-id", "1"]).await.fails_with("on chain 31337, not chain 1");
    cli.run(&["services", "--rpc-url", &Anvil::start().await.url])
        .await
        .fails_with("the right chain");
    cli.run(&["services", "--ledger", &world.chain.serving().to_string()])
        .await
        .fails_with("no infertab ledger");
    cli.run(&["services", "--rpc-url", "localhost:8545"]).await.fails_with("must start with http");
}

#[tokio::test]
async fn verify_exits_with_1_on_altered_text_and_settle_clears_a_debt() {
    let world = World::with_credit("0.0005").await;
    let (cli, provider) = customer(&world).await;
    let id = world.send(&header(&cli, &provider).await, "hi").await.id();
    assert_eq!(
        cli.run(&["verify", &provider, "chat", "- The answer is five.", &id]).await.status,
        1
    );
    assert_eq!(cli.json(&["ledger", "grants"]).await[0]["accepted"], "0");
    assert_eq!(
        cli.feed(&["verify", &provider, "chat", "-", &id, "--json"], ANSWER).await.json()["fee"],
        json!(FEE)
    );

    let body = json!({"messages": [{"content": "hi"}], "stream": true});
    let stream = world.post(&header(&cli, &provider).await, body).await.text;
    let id = &stream[stream.find("chatcmpl-").unwrap()..][..73];
    assert_eq!(
        cli.feed(&["verify", &provider, "chat", "-", id, "--response"], &stream).await.status,
        0
    );

    let fault = loop {
        let response = world.send(&header(&cli, &provider).await, "hi").await;
        if response.status != 200 {
            break response.fault();
        }
    };
    let advice: Vec<&str> = fault.message.split('`').nth(1).unwrap().split(' ').skip(1).collect();
    cli.json(&advice).await;
    assert_eq!(world.claim().await, FEE * world.engine.calls() as u64);
    assert_eq!(world.send(&header(&cli, &provider).await, "hi").await.status, 200);
}

#[tokio::test(flavor = "multi_thread")]
async fn many_processes_share_one_home() {
    let world = World::with_credit("0").await;
    let (cli, _) = customer(&world).await;
    let chats = join_all((0..12).map(|_| cli.json(&["chat", "slow"])));
    let deposits = join_all((0..6).map(|_| cli.json(&["ledger", "deposit", "1"])));
    let (chats, _) = tokio::join!(chats, deposits);
    assert!(chats.iter().all(|chat| chat["verified"] == true && chat["content"] == ANSWER));
    assert_eq!(cli.json(&["ledger", "grants"]).await[0]["accepted"], json!(FEE * 12));
    let report = world.claim_report().await;
    assert_eq!((report.claimed, report.grants), (FEE * 12, 1));
    assert_eq!(cli.json(&["ledger", "show"]).await["total"], json!(coins("7") - FEE * 12));
}

#[tokio::test]
async fn a_conversation_keeps_its_history_and_shows_costs() {
    let world = World::new().await;
    let (cli, _) = customer(&world).await;
    let run =
        cli.feed(&["chat", "--system", "Be brief."], "first\n\nsecond\n/clear\nthird\n").await;
    assert_eq!(run.out, format!("{ANSWER}\n").repeat(3));
    assert_eq!(run.err.matches("✓ verified, paid 0.000026 coins").count(), 3, "{run:?}");
    let bodies = world.engine.bodies.lock().unwrap().clone();
    assert_eq!(
        bodies.iter().map(|body| body.matches("\"role\"").count()).collect::<Vec<_>>(),
        [2, 4, 2]
    );
}

#[tokio::test]
async fn an_interrupted_chat_pays_for_what_it_got() {
    let world = World::new().await;
    let (cli, _) = customer(&world).await;
    let mut child = cli
        .command(&["chat", "stall"])
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    child.stdout.as_mut().unwrap().read_exact(&mut [0; ANSWER.len()]).await.unwrap();
    Cli::terminate(&mut child).await;
    let status = world.status().await;
    assert!(status.billed > Amount::ZERO && status.owed.is_zero(), "{status:?}");
}

#[tokio::test]
async fn strangers_text_cannot_steer_the_terminal() {
    let mut world = World::new().await;
    world.reconfigure("\"test\"", r#""\u001b[2J\u009b\nmodel""#).await;
    let (cli, _) = customer(&world).await;
    for arguments in [
        &["services"][..],
        &["services", "--json"],
        &["chat", "escape"],
        &["chat", "escape", "--json"],
    ] {
        let run = cli.run(arguments).await;
        assert!(
            run.status == 0 && run.out.contains("[2J") && !run.out.contains(['\u{1b}', '\u{9b}']),
            "{run:?}"
        );
    }
    assert_eq!(cli.json(&["chat", "escape"]).await["content"], "\u{1b}[2J\u{9b}wiped");
}

#[tokio::test]
async fn settings_come_from_flag_then_environment_then_file() {
    let world = World::new().await;
    let (cli, _) = customer(&world).await;
    let file = format!(
        "\u{feff}rpc_url = \"{}\"\r\nledger = \"{}\"\r\ntop_up = \"0.2\"\r\n",
        world.anvil.url,
        world.chain.ledger()
    );
    std::fs::write(world.folder.path().join("home/config.toml"), file).unwrap();
    let from_file = cli.without("INFERTAB_RPC_URL").without("INFERTAB_LEDGER");
    from_file.json(&["chat", "hi"]).await;
    assert_eq!(from_file.json(&["ledger", "show"]).await["available"], json!(coins("0.8")));
    let wrong = from_file.with("INFERTAB_LEDGER", key(9).address());
    wrong.run(&["services"]).await.fails_with("no infertab ledger");
    assert_eq!(
        wrong.json(&["services", "--ledger", &world.chain.ledger().to_string()]).await[0]["outputPrice"],
        "4000000000000"
    );
    assert!(cli.run(&["completions", "bash"]).await.out.contains("acknowledge"));
}

#[tokio::test]
async fn an_operator_deploys_serves_survives_a_kill_and_is_paid() {
    let (anvil, engine, folder) =
        (Anvil::start().await, Engine::start().await, tempfile::tempdir().unwrap());
    let cli = Cli::in_folder(folder.path())
        .with("INFERTAB_PRIVATE_KEY", anvil.funded(1).await.to_bytes())
        .with("INFERTAB_PROVIDER_KEY", anvil.funded(2).await.to_bytes());
    cli.json(&["deploy", "--save", "--rpc-url", &anvil.url]).await;
    let init = [
        "provider",
        "init",
        "--engine-url",
        &engine.url,
        "--listen",
        "127.0.0.1:0",
        "--credit",
        "0",
    ];
    cli.json(&init).await;
    cli.run(&init).await.fails_with("already exists");
    let serve = async || {
        let mut child = cli
            .command(&["provider", "serve"])
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let line = BufReader::new(child.stdout.as_mut().unwrap())
            .lines()
            .next_line()
            .await
            .unwrap()
            .unwrap();
        assert!(line.starts_with("Serving as"), "{line}");
        child
    };
    let mut gateway = serve().await;
    cli.json(&["ledger", "add", "1"]).await;
    cli.json(&["chat", "hi"]).await;

    let mut cut_off = cli
        .command(&["chat", "stall", "--json"])
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    eventually("the second request runs", async || engine.calls() == 2).await;
    gateway.kill().await.unwrap();
    assert_eq!(cut_off.wait().await.unwrap().code(), Some(2));
    let mut gateway = serve().await;
    cli.json(&["chat", "hi"]).await;

    let status = cli.without("INFERTAB_PROVIDER_KEY").json(&["provider", "status"]).await;
    assert_eq!((&status["requests"], &status["claimable"]), (&json!(3), &json!(FEE * 2)));
    cli.without("INFERTAB_PROVIDER_KEY")
        .run(&["provider", "claim"])
        .await
        .fails_with("Use the provider's wallet");
    assert_eq!(cli.json(&["provider", "claim"]).await["claimed"], json!(FEE * 2));
    cli.json(&["provider", "withdraw", "--to", &key(9).address().to_string()]).await;
    assert_eq!(anvil.rpc.balance(key(9).address()).await.unwrap(), FEE * 2);
    assert_eq!(Cli::terminate(&mut gateway).await, 0);
}

#[tokio::test]
async fn the_openai_package_does_not_replay_a_header_after_an_engine_error() {
    let world = World::new().await;
    let (cli, provider) = customer(&world).await;
    let cli = cli.with("INFERTAB_ENDPOINT", world.url("")).with("INFERTAB_MODEL", "test");
    let headers = cli.json(&["headers", &provider, "chat", "crash"]).await.to_string();
    let script = format!("{ROOT}/tests/peers/openai.js");
    let outcome =
        Run::of(cli.program("node", &[&script, "whole", "crash", &headers]), "").await.json();
    assert_eq!(
        (outcome, world.front.billing_headers().len()),
        (json!({"status": 502, "code": FaultCode::EngineError}), 1)
    );
}
