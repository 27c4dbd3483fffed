//! A gateway on a public node, which lags, drops logs and keeps little.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use futures::future::join_all;
use infertab_broker::Broker;
use infertab_protocol::{BillingHeader, FaultCode::*};
use serde_json::{Value, json};
use tokio::time::sleep;

use crate::support::*;

fn drop_all_logs(world: &World) {
    world.provider_rpc.overrule(|method, _| (method == "eth_getLogs").then(|| Ok(json!([]))));
}

async fn latest_block(world: &World) -> Value {
    world.anvil.call("eth_getBlockByNumber", json!(["latest", false])).await
}

fn asks_for_latest(method: &str, parameters: &Value) -> bool {
    method == "eth_getBlockByNumber" && parameters[0] == "latest"
}

/// Users who have each bought one answer.
async fn debtors(world: &World, count: u8) -> Vec<Broker> {
    let users = join_all((1..=count).map(|number| world.customer(number))).await;
    join_all(users.iter().map(|user| world.buy(user))).await;
    users
}

#[tokio::test]
async fn no_fee_is_lost_to_a_refund_or_a_revocation_when_every_log_is_dropped() {
    let world = World::new().await;
    drop_all_logs(&world);
    let users = debtors(&world, 2).await;
    users[0].ledger().request_retrieval(world.provider, None).await.unwrap();
    users[1].inference().revoke_all(world.provider).await.unwrap();
    world.caught_up().await;
    assert!(world.earnings().await.is_zero());
    world.pass(LOCK_TIME / 4).await;
    eventually("the provider claims", async || world.earnings().await == FEE * 2).await;
}

#[tokio::test]
async fn no_fee_is_lost_to_a_refund_while_the_node_fails_at_logs_alone() {
    let world = World::new().await;
    let user = debtors(&world, 1).await.remove(0);
    world
        .provider_rpc
        .overrule(|method, _| (method == "eth_getLogs").then_some(Err("no healthy backend")));
    user.ledger().request_retrieval(world.provider, None).await.unwrap();
    world.pass(LOCK_TIME / 4).await;
    eventually("the provider claims", async || world.earnings().await == FEE).await;
}

#[tokio::test]
async fn a_voucher_of_a_grant_whose_revocation_was_missed_pays_for_nothing() {
    let world = World::new().await;
    drop_all_logs(&world);
    let user = world.customer(1).await;
    let header = BillingHeader::decode(&world.header(&user).await).unwrap();
    let settle = || Response::of(world.http.post(world.url("settle")).json(&header.payment));
    assert_eq!(settle().await.status, 200);
    user.inference().revoke_all(world.provider).await.unwrap();
    world.pass(LOCK_TIME + 60).await;
    world.caught_up().await;
    assert_eq!(settle().await.refusal(), (401, GrantEnded));
}

#[tokio::test]
async fn without_logs_a_refund_stops_sales_within_a_minute_and_a_top_up_counts_at_once() {
    let world = World::new().await;
    drop_all_logs(&world);
    let user = world.customer(1).await;
    let headers = join_all((0..2).map(|_| world.header(&user))).await;
    world.buy(&user).await;
    world.claim().await;
    user.ledger().request_retrieval(world.provider, None).await.unwrap();
    world.pass(61).await;
    world.caught_up().await;
    assert_eq!(world.send(&headers[0], "hi").await.refusal(), (402, InsufficientBalance));
    user.ledger().transfer(world.provider, coins("0.1")).await.unwrap();
    assert_eq!(world.send(&headers[1], "hi").await.status, 200);
}

#[tokio::test]
async fn a_request_waits_for_a_node_that_is_behind_its_customers() {
    let world = World::with_tables("lag_seconds = 20").await;
    let user = world.customer(1).await;
    let ask_while_frozen_at = async |block: Value, header: String| {
        let polls = Arc::new(AtomicUsize::new(0));
        let counted = polls.clone();
        world.provider_rpc.overrule(move |method, parameters| {
            asks_for_latest(method, parameters).then(|| {
                counted.fetch_add(1, SeqCst);
                Ok(block.clone())
            })
        });
        let thaw = async {
            eventually("some polls", async || polls.load(SeqCst) > 5).await;
            world.provider_rpc.behave();
        };
        tokio::join!(world.send(&header, "hi"), thaw).0
    };
    // The node must not see the customer's transactions even once.
    let freeze = async || {
        world.caught_up().await;
        let block = latest_block(&world).await;
        let frozen = block.clone();
        world.provider_rpc.overrule(move |method, parameters| {
            asks_for_latest(method, parameters).then(|| Ok(frozen.clone()))
        });
        block
    };

    let first = ask_while_frozen_at(freeze().await, world.header(&user).await).await;
    assert!(world.process(&user, &first.id()).await);

    let header = world.header(&user).await;
    user.ledger().request_retrieval(world.provider, None).await.unwrap();
    eventually("the provider claims", async || world.earnings().await == FEE).await;
    sleep(Duration::from_millis(300)).await;
    let block = freeze().await;
    user.ledger().transfer(world.provider, coins("0.1")).await.unwrap();
    assert_eq!(ask_while_frozen_at(block, header).await.status, 200);
}

#[tokio::test]
async fn a_load_balancer_with_a_node_that_lags_is_not_taken_for_a_reorganisation() {
    let world = World::new().await;
    let (old, mut calls) = (latest_block(&world).await, 0);
    let number = block_number(&old["number"]).unwrap();
    world.provider_rpc.overrule(move |method, parameters| {
        calls += 1;
        match method {
            _ if calls % 5 > 0 => None,
            _ if asks_for_latest(method, parameters) => Some(Ok(old.clone())),
            "eth_getBlockByNumber" if block_number(&parameters[0])? > number => {
                Some(Ok(Value::Null))
            }
            "eth_getLogs" => Some(Ok(json!([]))),
            _ => None,
        }
    });
    for user in debtors(&world, 3).await {
        for _ in 0..3 {
            world.anvil.mine(3).await;
            world.caught_up().await;
            world.buy(&user).await;
        }
    }
    assert_eq!(world.metric("reorgs_total").await, 0.0);
    world.provider_rpc.behave();
    assert_eq!(world.claim().await, FEE * 12);
}

#[tokio::test]
async fn a_node_that_has_stopped_gives_way_to_the_next_url() {
    let mut world = World::idle("0.002").await;
    let last = latest_block(&world).await;
    world.provider_rpc.overrule(move |method, parameters| {
        asks_for_latest(method, parameters).then(|| Ok(last.clone()))
    });
    world.toml = world.toml.replace("poll_ms = 50", "poll_ms = 50\nstale_seconds = 1");
    let urls = format!("{},{}", world.provider_rpc.url, world.anvil.url);
    world.environment.push(("INFERTAB_RPC_URL".into(), urls));
    let gateway = Gateway::start(&world).await;
    world.front.point_at(&gateway.url);
    sleep(Duration::from_secs(2)).await;
    assert_eq!(world.ask(&world.customer(1).await, "hi").await.status, 200);
}

#[tokio::test]
async fn a_long_absence_costs_one_read_for_each_debtor_even_across_restarts() {
    let mut world = World::new().await;
    let users = debtors(&world, 4).await;
    world.stop().await;
    world.anvil.mine(150).await;
    users[0].ledger().request_retrieval(world.provider, None).await.unwrap();
    world.anvil.mine(150).await;

    // The others' accounts, of which the node serves only the first that is asked for.
    let others: Vec<String> = (2..=4).map(|user| format!("{:x}", key(user).address())).collect();
    let (reads, queries) = (Arc::new(Mutex::new(Vec::new())), Arc::new(AtomicUsize::new(0)));
    let serve = |most: usize| {
        let (others, reads, queries) = (others.clone(), reads.clone(), queries.clone());
        move |method: &str, parameters: &Value| {
            queries.fetch_add((method == "eth_getLogs").into(), SeqCst);
            let (call, mut reads) = (parameters.to_string(), reads.lock().unwrap());
            match others.iter().find(|user| method == "eth_call" && call.contains(*user)) {
                Some(_) if reads.len() >= most => return Some(Err("internal error")),
                user => reads.extend(user.cloned()),
            }
            ten_blocks(method, parameters)
        }
    };
    world.provider_rpc.overrule(serve(1));
    world.restart().await;
    eventually("the provider claims", async || world.earnings().await == FEE).await;
    assert!(queries.load(SeqCst) < 15, "300 blocks would take 30 queries");
    world.stop().await;
    assert_eq!(reads.lock().unwrap().len(), 1);

    world.provider_rpc.overrule(serve(usize::MAX));
    world.restart().await;
    eventually("the rest are read", async || reads.lock().unwrap().len() >= 3).await;
    world.caught_up().await;
    let (mut read, mut others) = (reads.lock().unwrap().clone(), others.clone());
    read.sort();
    others.sort();
    assert_eq!(read, others);
}

#[tokio::test(flavor = "multi_thread")]
async fn with_many_debtors_the_logs_are_read_and_a_restart_carries_on_where_they_stopped() {
    let mut world = World::with_credit("1").await;
    let users = debtors(&world, 32).await;
    world.caught_up().await;
    world.stop().await;
    let left = world.anvil.rpc.head().await.unwrap().number;
    world.anvil.mine(119).await;
    users[0].ledger().request_retrieval(world.provider, None).await.unwrap();

    let (head, reached) = (left + 120, Arc::new(tokio::sync::Notify::new()));
    let signal = reached.clone();
    world.provider_rpc.overrule(move |method, parameters| {
        ten_blocks(method, parameters).or_else(|| {
            log_range(method, parameters).filter(|(_, to)| *to == head)?;
            signal.notify_one();
            Some(Err("internal error"))
        })
    });
    tokio::select! {
        _ = world.start_as(PROVIDER) => panic!("it has started without the last logs"),
        () = reached.notified() => {}
    }

    let starts = Arc::new(Mutex::new(Vec::new()));
    let noted = starts.clone();
    world.provider_rpc.overrule(move |method, parameters| {
        noted.lock().unwrap().extend(log_range(method, parameters).map(|(from, _)| from));
        ten_blocks(method, parameters)
    });
    world.restart().await;
    eventually("the provider claims", async || world.earnings().await == FEE).await;
    let earliest = *starts.lock().unwrap().iter().min().unwrap();
    assert!((left + 60..head - 10).contains(&earliest), "{earliest}, having left at {left}");
}

#[tokio::test]
async fn settings_that_the_node_cannot_support_are_refused_at_start() {
    let mut world = World::idle("0.002").await;
    let usual = world.toml.clone();
    let refusal = async |world: &mut World, setting: &str| {
        world.toml = usual.replace("poll_ms = 50", setting);
        world.start_as(PROVIDER).await.err().map(|error| error.to_string()).unwrap_or_default()
    };
    let young = refusal(&mut world, "confirmations = 240").await;
    assert!(young.contains("`confirmations`") && young.contains("at most 120"), "{young}");

    world.anvil.mine(250).await;
    let oldest = world.anvil.rpc.head().await.unwrap().number - 127;
    world.provider_rpc.overrule(move |method, parameters| {
        let is_pruned = method == "eth_call" && block_number(&parameters[1])? < oldest;
        is_pruned.then_some(Err("missing trie node 5f1c (path ) state 0x5f1c is not available"))
    });
    let deep = refusal(&mut world, "confirmations = 240").await;
    assert!(deep.contains("`confirmations`") && deep.contains("archive node"), "{deep}");
    assert_eq!(refusal(&mut world, "confirmations = 100").await, "");

    let slow = refusal(&mut world, "poll_ms = 1000000\nstale_seconds = 2000").await;
    assert!(slow.contains("`poll_ms`") && slow.contains("at most 900000"), "{slow}");

    world.provider_rpc.overrule(|method, _| {
        (method == "eth_getLogs").then_some(Err("the method eth_getLogs does not exist"))
    });
    let blind = refusal(&mut world, "").await;
    assert!(blind.contains("Use one that serves logs"), "{blind}");
}
