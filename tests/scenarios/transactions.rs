//! Each intent moves money once, whatever nodes say about its transaction.

use std::{sync::Arc, time::Duration};

use alloy::{consensus::Transaction, eips::Encodable2718, primitives::Bytes};
use futures::future::join_all;
use infertab_broker::{ChainError, Error};
use serde_json::json;
use tokio::{sync::Notify, time::timeout};

use crate::support::*;

/// Drops `work` once the node has been offered this many transactions of user 1.
async fn abandon<T>(node: &PublicNode, offered: usize, work: impl Future<Output = T>) {
    let is_out =
        eventually("it is sent", async || node.signed_by(key(1).address()).len() == offered);
    tokio::select! {
        _ = work => panic!("it ended though nothing is mined"),
        () = is_out => {}
    }
}

#[tokio::test]
async fn a_refusal_or_silence_after_a_transaction_was_taken_doubles_nothing() {
    let world = World::new().await;
    let node = world.public_node(Habits { ambiguous: 1.0, ..Habits::NONE }).await;
    let user = world.behind(&node, 1).await;
    user.ledger().add(coins("1")).await.unwrap();
    world.buy(&user).await;
    // The node that says "nonce too low" may be ahead of the one that is asked for the receipt.
    node.change(|habits| (habits.lagging, habits.lag) = (0.5, Duration::from_millis(300)));
    for _ in 0..3 {
        user.ledger().deposit(coins("1")).await.unwrap();
    }
    node.change(|habits| *habits = Habits { lost: 0.4, ..Habits::NONE });
    user.ledger().refund(coins("0.5")).await.unwrap();
    assert_eq!(world.funds(1).await, (coins("3.4"), coins("0.1")));
    assert_eq!(node.signed_by(key(1).address()).len(), 6);
}

#[tokio::test]
async fn two_devices_that_make_the_same_deposit_at_once_make_two() {
    let world = World::idle("0").await;
    let devices = [world.customer(1).await, world.device(1).await, world.device(1).await];
    let deposit =
        async |device: &infertab_broker::Broker| device.ledger().deposit(coins("1")).await;
    for deposited in join_all(devices.iter().map(deposit)).await {
        deposited.unwrap();
    }
    assert_eq!(world.funds(1).await.0, coins("4"));
}

#[tokio::test]
async fn a_transaction_that_a_node_drops_is_sent_again_as_it_was() {
    let world = World::idle("0").await;
    let node = world.public_node(Habits { swallowed: 1.0, ..Habits::NONE }).await;
    let ledger = world.behind(&node, 1).await.ledger();
    let relent = async {
        eventually("it is dropped", async || node.shown().contains("swallowed")).await;
        node.change(|habits| habits.swallowed = 0.0);
    };
    tokio::join!(ledger.add(coins("1")), relent).0.unwrap();
    assert_eq!((world.funds(1).await.0, node.signed_by(key(1).address()).len()), (coins("1"), 1));
}

#[tokio::test]
async fn a_command_that_is_killed_and_repeated_deposits_once() {
    let world = World::idle("0").await;
    world.customer(1).await;
    let node = world.public_node(Habits::NONE).await;
    let cli = Cli::of(&world).await.with("INFERTAB_RPC_URL", &node.url);
    let deposit = ["ledger", "deposit", "1"];
    world.anvil.call("evm_setAutomine", json!([false])).await;
    abandon(&node, 1, cli.run(&deposit)).await;
    world.anvil.call("evm_setAutomine", json!([true])).await;
    cli.json(&deposit).await;
    assert_eq!(world.funds(1).await.0, coins("2"));

    // Much later, nobody can tell a repeat from a wish for a second one.
    world.anvil.call("evm_setAutomine", json!([false])).await;
    abandon(&node, 2, cli.run(&deposit)).await;
    eventually("it is in the pool", async || world.anvil.pool().await == 1).await;
    world.anvil.call("evm_setAutomine", json!([true])).await;
    world.anvil.pass(3600).await;
    cli.run(&deposit).await.fails_with("has gone through since");
    assert_eq!(world.funds(1).await.0, coins("3"));
    cli.json(&deposit).await;
    assert_eq!(world.funds(1).await.0, coins("4"));
}

#[tokio::test]
async fn a_top_up_that_is_given_up_on_is_not_made_again_by_the_next_request() {
    let world = World::new().await;
    world.customer(1).await;
    let node = world.public_node(Habits::NONE).await;
    let client = world.client(&world.behind(&node, 1).await).await;
    world.anvil.call("evm_setAutomine", json!([false])).await;
    abandon(&node, 1, client.chat(chat_request("hi"))).await;
    let waited = timeout(Duration::from_millis(500), client.chat(chat_request("hi"))).await;
    assert!(waited.is_err());
    world.anvil.call("evm_setAutomine", json!([true])).await;
    world.anvil.mine(1).await;
    client.chat(chat_request("hi")).await.unwrap();
    assert_eq!(world.funds(1).await, (coins("0.9"), coins("0.1")));
}

#[tokio::test]
async fn a_transaction_that_the_market_has_passed_is_replaced_and_holds_up_no_other() {
    let world = World::idle("0").await;
    world.customer(1).await;
    let node = world.public_node(Habits { swallowed: 1.0, ..Habits::NONE }).await;
    let ledger = world.behind(&node, 1).await.ledger();
    abandon(&node, 1, ledger.deposit(coins("1"))).await;
    node.change(|habits| *habits = Habits { least_tip: 5 * GWEI, ..Habits::NONE });
    ledger.refund(coins("0.25")).await.unwrap();
    let repeated = ledger.deposit(coins("1")).await.unwrap_err();
    assert!(matches!(repeated, Error::Chain(ChainError::AlreadyMined(_))), "{repeated}");
    assert_eq!(world.funds(1).await.0, coins("1.75"));
    let nonces: Vec<_> = node.signed_by(key(1).address()).iter().map(|t| t.nonce()).collect();
    assert_eq!(nonces, [1, 1, 2]);
}

#[tokio::test]
async fn a_refused_transaction_that_another_node_gets_mined_during_its_repeat_is_the_only_one() {
    let world = World::idle("0").await;
    world.customer(1).await;
    let node = world.public_node(Habits { least_tip: GWEI, ..Habits::NONE }).await;
    let relay = &world.provider_rpc;
    relay.point_at(&node.url);
    relay.overrule(|method, _| (method == "eth_maxPriorityFeePerGas").then(|| Ok(json!("0x1"))));
    let ledger = world.builder_at(&relay.url, 1).connect().await.unwrap().ledger();
    let refusal = ledger.deposit(coins("1")).await.unwrap_err();
    assert!(matches!(refusal, Error::Chain(ChainError::FeeTooLow(_))), "{refusal}");

    // The repeat has looked for it in vain by the time it estimates its gas.
    let estimating = Arc::new(Notify::new());
    let signal = estimating.clone();
    relay.overrule(move |method, _| {
        (method == "eth_estimateGas").then(|| {
            signal.notify_one();
            Err("rate limit exceeded")
        })
    });
    let elsewhere = async {
        estimating.notified().await;
        let bytes = Bytes::from(node.signed_by(key(1).address())[0].encoded_2718());
        world.anvil.call("eth_sendRawTransaction", json!([bytes])).await;
        eventually("it is mined", async || world.funds(1).await.0 == coins("2")).await;
        relay.behave();
    };
    tokio::join!(ledger.deposit(coins("1")), elsewhere).0.unwrap();
    assert_eq!(world.funds(1).await.0, coins("2"));
}

#[tokio::test]
async fn fees_meet_the_chains_minimum_and_settings_override_them() {
    let mut world = World::idle("0.002").await;
    let node = world.public_node(Habits { least_tip: 2 * GWEI, ..Habits::NONE }).await;
    world.anvil.mine(12).await;
    world.provider_rpc.point_at(&node.url);
    world.restart().await;
    let cli = Cli::of(&world).await.with("INFERTAB_RPC_URL", &node.url);
    cli.json(&["ledger", "add", "1"]).await;
    let deposit =
        async |flags: &[&str]| cli.run(&[&["ledger", "deposit", "1"], flags].concat()).await;
    deposit(&["--priority-fee", "0.5"]).await.fails_with("wants higher fees");
    deposit(&["--max-fee", "3"]).await.fails_with("the max fee is 3 gwei");
    deposit(&["--priority-fee", "2000000000"]).await.fails_with("in gwei");
    assert_eq!(deposit(&["--priority-fee", "2.5", "--max-fee", "3"]).await.status, 0);
    assert_eq!(world.funds(1).await.0, coins("2"));
    let offered = node.signed_by(key(1).address());
    let tips: Vec<_> = offered.iter().map(|t| (t.nonce(), t.priority_fee_or_price())).collect();
    assert_eq!(tips, [(0, 4 * GWEI), (1, GWEI / 2), (1, GWEI * 5 / 2)]);
    assert!(offered[2].max_fee_per_gas() <= 3 * GWEI);
}

#[tokio::test]
async fn a_wallet_that_cannot_pay_hears_so_and_nothing_waits() {
    let world = World::idle("0").await;
    let ledger = world.customer(1).await.ledger();
    let error = ledger.deposit(coins("500")).await.unwrap_err();
    assert!(matches!(error, Error::Chain(ChainError::InsufficientFunds(_))), "{error}");
    ledger.deposit(coins("5")).await.unwrap();
    assert_eq!(world.funds(1).await.0, coins("6"));
}
