//! The customer's state through kills, loss and old backups.

use std::{fs, process::Stdio, time::Duration};

use futures::future::join_all;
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
    let (cli, tabs) = (Cli::of(&world).await, world.folder.path().join("home/tabs"));
    cli.json(&["ledger", "add", "1"]).await;
    cli.json(&["chat", "hi"]).await;
    let block = world.anvil.rpc.head().await.unwrap().number;
    fs::remove_dir_all(&tabs).unwrap();
    cli.json(&["chat", "hi"]).await;
    assert_eq!(world.anvil.rpc.head().await.unwrap().number, block, "no transaction was needed");

    let tab = fs::read_dir(&tabs)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .find(|path| path.extension().unwrap() == "json")
        .unwrap();
    let backup = fs::read(&tab).unwrap();
    let client_runs = 40;
    cli.feed(&["chat", "--json"], &"hi\n/clear\n".repeat(client_runs)).await.json();
    world.claim().await;
    fs::write(&tab, backup).unwrap();
    cli.json(&["chat", "hi"]).await;
    let fees = FEE * (client_runs as u64 + 3);
    assert_eq!(
        (world.claim().await, cli.json(&["ledger", "show"]).await["total"].clone()),
        (fees, json!(coins("1") - fees))
    );
}
