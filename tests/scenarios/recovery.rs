//! Whatever happens to an honest customer, its next request works with no step by hand.

use std::time::Duration;

use futures::future::join_all;
use infertab_broker::{Broker, Budget, Error, Reply, Route, journal::Journal, store::FileStore};
use infertab_protocol::{Amount, flow::WINDOW};
use serde_json::{Value, json};
use tokio::time::timeout;

use crate::{
    flow::{hear, hide_card},
    support::*,
};

async fn wired(credit: &str, top: &str) -> (World, Wire) {
    let mut world = World::idle_talker(credit).await;
    let wire = Wire::before(&mut world).await;
    world.set(top);
    world.restart().await;
    (world, wire)
}

fn long(stream: bool) -> Value {
    speech(json!({"want": 3000, "max_tokens": 20_000, "stream": stream}))
}

/// The next request works, and both sides then agree on all that was billed.
async fn assert_square(world: &World, user: &Broker) {
    hear(world, user, &long(true)).await.unwrap();
    let status = world.status().await;
    assert_eq!(world.accepted_and_signed(user).await.0, status.billed);
    assert_eq!((status.owed, status.reserved), (Amount::ZERO, Amount::ZERO));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_broken_answer_costs_at_most_what_arrived_and_one_window() {
    for credit in ["0", "0.004", "1"] {
        let (world, wire) = wired(credit, "").await;
        let user = world.customer(1).await;
        // A chunk is at least 150 bytes.
        for (fault, bytes) in
            [(Break::Cut as fn(_) -> _, 250_000), (Break::Vanish, 100_000), (Break::Freeze, 1)]
        {
            for stream in [true, false] {
                let before = world.status().await.billed;
                wire.break_next(fault(bytes));
                let broken =
                    timeout(Duration::from_secs(2), hear(&world, &user, &long(stream))).await;
                assert!(matches!(broken, Err(_) | Ok(Err(Error::Transport { .. }))));
                eventually("the gateway lets go", async || world.status().await.reserved.is_zero())
                    .await;
                let most = micro(20) + micro(4) * (bytes as u64 / 150 + WINDOW);
                assert!(world.status().await.billed - before <= most);
                assert_square(&world, &user).await;
            }
        }
    }
}

#[tokio::test]
async fn a_gateway_without_flow_is_paid_for_a_long_answer_that_broke_off() {
    let (world, wire) = wired("0", "").await;
    let user = world.customer(1).await;
    hide_card(&world);
    wire.break_next(Break::Cut(2000));
    assert!(hear(&world, &user, &long(true)).await.is_err());
    assert_square(&world, &user).await;
}

#[tokio::test]
async fn an_answer_that_was_lost_long_ago_does_not_hold_up_the_next() {
    // By the last, the gateway has forgotten the receipt, and the grant has ended too.
    for (days, retention) in [(2, 30), (5, 1), (45, 30)] {
        let (mut world, wire) = wired("0", &format!("retention_days = {retention}")).await;
        let user = world.customer(1).await;
        hear(&world, &user, &speech(json!({}))).await.unwrap();
        wire.offline(true);
        wire.break_next(Break::Cut(1));
        assert!(hear(&world, &user, &speech(json!({"want": 900}))).await.is_err());
        let lost = world.claim().await;
        world.pass(days * 24 * 3600).await;
        world.restart().await;
        let forgotten = async || (world.status().await.requests == 0) == (days > retention);
        eventually("old receipts are pruned", forgotten).await;
        // The laptop wakes before its network does.
        world.front.point_at_each(&[]);
        assert!(hear(&world, &user, &speech(json!({}))).await.is_err());
        world.front.point_at(&world.direct(""));
        wire.offline(false);
        let next = hear(&world, &user, &speech(json!({}))).await.unwrap();
        assert_eq!(world.claim().await, lost + next.receipt.fee, "after {days} days");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn eight_large_requests_lost_together_are_paid_though_they_pass_the_budget_for_losses() {
    let (world, wire) = wired("0", "").await;
    world.customer(1).await;
    let user = world.builder(1).budget(Budget::default()).connect().await.unwrap();
    let large = speech(
        json!({"messages": [{"role": "user", "content": "history ".repeat(6000)}], "wait_ms": 1000}),
    );
    wire.plan(|| Some(Break::Cut(1)));
    let lost = join_all((0..8).map(|_| hear(&world, &user, &large))).await;
    assert!(lost.iter().all(Result::is_err));
    assert!(world.status().await.billed > Budget::default().lost_responses * 8);
    wire.plan(|| None);
    assert_square(&world, &user).await;
}

#[tokio::test]
async fn losses_in_a_row_stop_at_their_budget_and_go_on_after_five_minutes() {
    let (world, wire) = wired("0", "").await;
    world.customer(1).await;
    let (mut budget, request) = (Budget::default(), speech(json!({"want": 500})));
    budget.lost_responses = coins("0.003");
    let user = world.builder(1).budget(budget).connect().await.unwrap();
    wire.plan(|| Some(Break::Cut(1)));
    for _ in 0..3 {
        assert!(matches!(hear(&world, &user, &request).await, Err(Error::Transport { .. })));
    }
    wire.plan(|| None);
    let Err(Error::Refused(fault)) = hear(&world, &user, &request).await else { panic!("served") };
    assert!(fault.message.contains("lost in a row"), "{fault}");
    let billed = world.status().await.billed;
    assert_eq!(world.accepted_and_signed(&user).await.0 * 3, billed * 2);

    world.pass(301).await;
    assert_square(&world, &user).await;
}

#[tokio::test]
async fn a_provider_that_denies_receipts_and_shows_them_later_gains_nothing() {
    let (world, wire) = wired("1", "").await;
    world.customer(1).await;
    let (mut budget, request) = (Budget::default(), speech(json!({"want": 1000})));
    budget.lost_responses = coins("0.005");
    let user = world.builder(1).budget(budget).connect().await.unwrap();
    world.front.alter(|relayed| {
        if relayed.path.contains("/signature/") {
            relayed.status = reqwest::StatusCode::NOT_FOUND;
            relayed.body =
                json!({"error": {"code": "receipt_not_found", "message": "no"}}).to_string();
        }
    });
    wire.plan(|| Some(Break::Cut(1)));
    for _ in 0..10 {
        assert!(hear(&world, &user, &request).await.is_err());
    }
    world.front.behave();
    world.pass(60).await;
    assert!(hear(&world, &user, &request).await.is_err());
    // Two were sent while the budget had room, and two more may be paid before those.
    let accepted = world.accepted_and_signed(&user).await.0;
    assert!(micro(8000) < accepted && accepted < micro(16_100), "{accepted}");
}

#[tokio::test]
async fn a_dropped_stream_is_not_paid_far_beyond_what_arrived() {
    let world = World::talker("1", "").await;
    let user = world.customer(1).await;
    hide_card(&world);
    let (inference, body) = (user.inference(), long(true).to_string());
    let reply = inference.send(world.provider, "chat", Route::Chat, body.as_bytes()).await;
    let Ok(Reply::Stream(mut events, settlement)) = reply else { panic!("no stream") };
    events.next().await.unwrap();
    drop(events);
    assert_eq!(settlement.receipt().await, None);
    assert!(world.status().await.billed > micro(12_000));
    assert_eq!(world.accepted_and_signed(&user).await.0, Amount::ZERO);
}

#[tokio::test(flavor = "multi_thread")]
async fn requests_that_were_cancelled_offline_do_not_keep_the_budget_full() {
    let (world, wire) = wired("1", "").await;
    let cli = Cli::of(&world).await;
    cli.json(&["ledger", "add", "1"]).await;
    let proxy = Proxy::start(&cli, &["--daily-limit", "0.01"]).await;
    Response::of(proxy.request(&speech(json!({})))).await.seller();
    wire.offline(true);
    let slow = speech(json!({"max_tokens": 16_384, "wait_ms": 60_000}));
    let cancelled =
        (0..2).map(|_| timeout(Duration::from_secs(2), Response::of(proxy.request(&slow))));
    assert!(join_all(cancelled).await.iter().all(Result::is_err));
    let next = speech(json!({"max_tokens": 16_384}));
    let status = async || Response::of(proxy.request(&next)).await.status;
    eventually("they are lost", async || status().await == 402).await;
    wire.offline(false);
    assert_eq!(status().await, 200);
}

#[tokio::test]
async fn a_tab_from_a_backup_catches_up_with_what_it_had_signed() {
    let world = World::talker("0", "").await;
    world.customer(1).await;
    let tabs = world.folder.path().join("tabs");
    let user = world.builder(1).store(FileStore::new(&tabs)).connect().await.unwrap();
    hear(&world, &user, &speech(json!({}))).await.unwrap();
    let files = std::fs::read_dir(&tabs).unwrap().map(|file| file.unwrap().path());
    let backup: Vec<_> = files.map(|path| (std::fs::read(&path).unwrap(), path)).collect();
    for _ in 0..3 {
        hear(&world, &user, &long(true)).await.unwrap();
    }
    backup.iter().for_each(|(bytes, path)| std::fs::write(path, bytes).unwrap());
    hear(&world, &user, &long(true)).await.unwrap();
    assert_eq!(world.claim().await, world.status().await.billed);
}

#[tokio::test]
async fn the_debt_of_a_device_that_never_comes_back_holds_up_no_other() {
    let (world, wire) = wired("0.01", "").await;
    let (gone, other) = (world.customer(1).await, world.device(1).await);
    hear(&world, &gone, &speech(json!({}))).await.unwrap();
    wire.offline(true);
    wire.break_next(Break::Cut(1));
    assert!(hear(&world, &gone, &speech(json!({"want": 1000}))).await.is_err());
    wire.offline(false);
    assert_eq!(hear(&world, &other, &long(true)).await.unwrap().receipt.usage.output_tokens, 3000);
}

#[tokio::test]
async fn a_response_that_the_callers_own_client_lost_is_paid_by_a_later_header() {
    let world = World::with_credit("0").await;
    let user = world.customer(1).await;
    world.ask(&user, "hi").await.id();
    world.buy(&user).await;
    world.pass(3 * 24 * 3600).await;
    world.buy(&user).await;
    assert_eq!((world.accepted_and_signed(&user).await.0, world.claim().await), (FEE * 3, FEE * 3));
}

/// `usage` and the day's budget show what was billed, or what is signed if that is more.
async fn assert_accounted(world: &World, cli: &Cli) {
    let journal = Journal::open(world.folder.path().join("home/journal.db")).await.unwrap();
    let settled = async || {
        let (billed, grants) = (world.status().await.billed, cli.json(&["ledger", "grants"]).await);
        cli.json(&["usage"]).await["totals"]["eip155:31337"] == json!(billed)
            && json!(journal.used_today().await.unwrap()) == grants[0]["signed"]
    };
    eventually("nothing stays reserved", settled).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn cancelled_requests_give_their_reservations_back() {
    let world = World::talker("0", "").await;
    let cli = Cli::of(&world).await;
    cli.json(&["ledger", "add", "1"]).await;
    // The limit has room for three requests at once.
    let proxy = Proxy::start(&cli, &["--daily-limit", "0.015"]).await;
    Response::of(proxy.request(&speech(json!({})))).await.seller();
    for number in 0..20 {
        let (wait, stream) = (if number % 4 < 2 { 60_000 } else { 0 }, number % 2 == 0);
        let request = json!({"max_tokens": 16_384, "want": 9, "stall_at": 5, "wait_ms": wait, "stream": stream});
        let running = async || !world.status().await.reserved.is_zero();
        tokio::select! {
            response = Response::of(proxy.request(&speech(request))) => panic!("{}", response.text),
            () = eventually("it runs", running) => {}
        }
        eventually("it is over", async || !running().await).await;
    }
    Response::of(proxy.request(&speech(json!({"max_tokens": 16_384})))).await.seller();
    assert_accounted(&world, &cli).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_proxy_that_is_killed_mid_answer_serves_at_once_and_later_accounts_for_it() {
    let world = World::talker("0", "").await;
    let cli = Cli::of(&world).await;
    cli.json(&["ledger", "add", "1"]).await;
    let mut proxy = Proxy::start(&cli, &[]).await;
    let request = speech(json!({"want": 3000, "stall_at": 2500, "stream": true}));
    let (mut stream, mut text) = (proxy.request(&request).send().await.unwrap(), Vec::new());
    while text.len() < 2500 * 120 {
        text.extend(stream.chunk().await.unwrap().unwrap());
    }
    proxy.child.kill().await.unwrap();

    let proxy = Proxy::start(&cli, &[]).await;
    Response::of(proxy.request(&long(false))).await.seller();
    // Until then, the request may as well belong to another process that is still running.
    tokio::time::sleep(Duration::from_secs(31)).await;
    Response::of(proxy.request(&long(false))).await.seller();
    assert_accounted(&world, &cli).await;
}
