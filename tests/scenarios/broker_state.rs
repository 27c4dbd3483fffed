//! The customer's state through kills, loss and old backups.

use std::{fs, process::Stdio, time::Duration};

use futures::future::join_all;
use infertab_broker::store::FileStore;
use rand::{Rng, SeedableRng, rngs::StdRng};
use serde_json::json;

use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn two_processes_killed_at_any_point_leave_a_state_that_works() {
    let world = World::with_credit("0").await;
    let cli = Cli::of(&world).await;
    cli.json(&["ledger", "add", "1"]).await;
    cli.json(&["chat", "hi"]).await;
    let grant = cli.json(&["ledger", "grants"]).await[0]["id"].clone();
    let began = tokio::time::Instant::now();
    cli.json(&["chat", "hi"]).await;
    let whole_run = began.elapsed();

    join_all((0..2).map(async |seed| {
        let mut random = StdRng::seed_from_u64(seed);
        for _ in 0..25 {
            let mut child = cli
                .command(&["chat", "hi"])
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .spawn()
                .unwrap();
            let lifetime: Duration = whole_run.mul_f64(random.random_range(0.3..2.0));
            match tokio::time::timeout(lifetime, child.wait()).await {
                Ok(status) => assert!(status.unwrap().success()),
                Err(_) => child.kill().await.unwrap(),
            }
        }
    }))
    .await;
    assert_eq!(cli.json(&["chat", "hi"]).await["verified"], true);
    assert_eq!(cli.json(&["ledger", "grants"]).await[0]["id"], grant);
    let (earned, status) = (world.claim().await, world.status().await);
    assert!(earned == status.billed && earned > FEE * 3, "{status:?}");
}

#[tokio::test]
async fn a_lost_or_outdated_state_costs_only_a_new_grant() {
    let world = World::with_credit("0").await;
    let (cli, home) = (Cli::of(&world).await, world.path("home"));
    cli.json(&["ledger", "add", "1"]).await;
    cli.json(&["chat", "hi"]).await;
    let block = world.anvil.rpc.head().await.unwrap().number;
    fs::remove_dir_all(&home).unwrap();
    cli.json(&["chat", "hi"]).await;
    assert_eq!(world.anvil.rpc.head().await.unwrap().number, block, "no transaction was needed");

    // A command that has ended leaves all of its state in this one file.
    let journal = home.join("journal.db");
    let backup = fs::read(&journal).unwrap();
    assert!(!home.join("journal.db-wal").exists());
    let client_runs = 40;
    cli.feed(&["chat", "--json"], &"hi\n/clear\n".repeat(client_runs)).await.json();
    world.claim().await;
    fs::write(&journal, backup).unwrap();
    cli.json(&["chat", "hi"]).await;
    let fees = FEE * (client_runs as u64 + 3);
    assert_eq!(
        (world.claim().await, cli.json(&["ledger", "show"]).await["total"].clone()),
        (fees, json!(coins("1") - fees))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn two_proxies_on_one_home_share_a_grant_and_their_payments() {
    let world = World::with_credit("0").await;
    let cli = Cli::of(&world).await;
    cli.json(&["ledger", "add", "1"]).await;
    let mut proxies = [Proxy::start(&cli, &[]).await, Proxy::start(&cli, &[]).await];
    join_all(proxies.iter().cycle().take(16).map(async |proxy| {
        for _ in 0..20 {
            assert_eq!(proxy.ask("hi").await.status, 200);
        }
    }))
    .await;
    for proxy in &mut proxies {
        assert_eq!(Cli::terminate(&mut proxy.child).await, 0);
    }
    let grant = cli.json(&["ledger", "grants"]).await[0].take();
    assert_eq!((&grant["accepted"], world.claim().await), (&json!(FEE * 320), FEE * 320));
    assert_eq!(cli.json(&["usage", "reconcile"]).await[0]["receipts"], json!(FEE * 320));
}

#[tokio::test(flavor = "multi_thread")]
async fn no_answer_of_the_proxy_waits_for_its_payment_and_a_stop_delivers_the_last() {
    // With this credit nothing is signed ahead for the output, so only a payment covers an answer.
    let world = World::with_credit("1").await;
    let cli = Cli::of(&world).await;
    cli.json(&["ledger", "add", "1"]).await;
    let mut proxy = Proxy::start(&cli, &[]).await;
    proxy.ask("hi").await;
    eventually("a lone answer is paid", async || world.status().await.owed.is_zero()).await;

    world.front.stall(Some("settle"));
    for _ in 0..10 {
        let answer = tokio::time::timeout(Duration::from_secs(20), proxy.ask("hi")).await;
        assert_eq!(answer.unwrap().headers["x-infertab-fee"], FEE.units().to_string());
    }
    assert!(!world.status().await.owed.is_zero());
    world.front.stall(None);
    assert_eq!(Cli::terminate(&mut proxy.child).await, 0);
    assert_eq!(world.claim().await, FEE * 11);
}

#[tokio::test]
async fn a_tab_of_the_file_store_moves_into_the_journal_with_its_request_in_flight() {
    let world = World::with_credit("1").await;
    let cli = Cli::of(&world).await;
    cli.json(&["ledger", "add", "1"]).await;
    let old =
        world.builder(1).store(FileStore::new(world.path("home/tabs"))).connect().await.unwrap();
    world.buy(&old).await;
    let (grant, header) = (old.inference().grants().await.unwrap()[0].id, world.header(&old).await);

    cli.json(&["chat", "hi"]).await;
    let id = world.send(&header, "hi").await.id();
    let refused = old.inference().process_response(world.provider, "chat", ANSWER, &id).await;
    assert!(refused.unwrap_err().to_string().contains("has moved into the journal"));
    let provider = world.provider.to_string();
    cli.json(&["verify", &provider, "chat", ANSWER, &id]).await;
    let moved = cli.json(&["ledger", "grants"]).await[0].take();
    assert_eq!((&moved["id"], &moved["accepted"]), (&json!(grant), &json!(FEE * 3)));
    assert_eq!(world.claim().await, FEE * 3);
}
