//! When the provider claims, and how it gets a claim mined.

use std::sync::atomic::{AtomicBool, Ordering};

use alloy::{network::TransactionBuilder, primitives::U256, rpc::types::TransactionRequest};
use futures::future::join_all;
use infertab_bindings::{SignerWallet, Wallet};
use infertab_protocol::Amount;
use serde_json::{Value, json};

use crate::support::*;

/// The transaction that waits in the node's pool, if there is one.
async fn waiting(world: &World) -> Option<Value> {
    let pool = world.anvil.call("txpool_content", json!([])).await;
    pool["pending"].as_object()?.values().next()?.as_object()?.values().next().cloned()
}

#[tokio::test]
async fn routine_claims_wait_until_they_are_worth_the_gas_and_are_paid_out() {
    let payout = key(77).address();
    let mut world =
        World::with_tables(&format!("[claims]\ngas_multiple = 3\npayout_address = \"{payout}\""))
            .await;
    let (small, large) = (world.customer(1).await, world.customer(2).await);
    world.buy(&small).await;
    join_all((0..30).map(|_| world.buy(&large))).await;
    // Gas costs between one and two billionths here, so 0.00078 is worth it and 0.000026 is not.
    world.reconfigure("gas_multiple", "interval_seconds = 1\ngas_multiple").await;
    eventually("a payout", async || !world.anvil.rpc.balance(payout).await.unwrap().is_zero())
        .await;
    assert_eq!(
        (world.anvil.rpc.balance(payout).await.unwrap(), world.status().await.claimable),
        (FEE * 30, FEE)
    );

    small.ledger().request_retrieval(world.provider, None).await.unwrap();
    eventually("a claim that cannot wait", async || world.earnings().await == FEE).await;
}

#[tokio::test]
async fn a_claim_that_is_stuck_or_dropped_is_sent_again_with_higher_fees() {
    let world = World::with_tables("[claims]\nresend_seconds = 1").await;
    world.buy(&world.customer(1).await).await;
    world.anvil.call("evm_setAutomine", json!([false])).await;
    let miner = async {
        eventually("a claim", async || waiting(&world).await.is_some()).await;
        let first = waiting(&world).await.unwrap();
        eventually("its replacement", async || {
            waiting(&world).await.is_some_and(|next| next["hash"] != first["hash"])
        })
        .await;
        world.anvil.call("anvil_dropAllTransactions", json!([])).await;
        eventually("another", async || waiting(&world).await.is_some()).await;
        let (last, fee) = (waiting(&world).await.unwrap(), |sent: &Value| {
            sent["maxFeePerGas"].as_str().unwrap().parse::<U256>().unwrap()
        });
        assert!(last["nonce"] == first["nonce"] && fee(&last) > fee(&first));
        world.anvil.mine(1).await;
    };
    assert_eq!(tokio::join!(world.claim(), miner).0, FEE);
}

#[tokio::test]
async fn a_claim_whose_place_is_taken_is_made_again() {
    let world = World::with_tables("[claims]\nresend_seconds = 5").await;
    let user = world.customer(1).await;
    world.buy(&user).await;
    world.provider_rpc.point_at_each(&[]);
    user.ledger().request_retrieval(world.provider, None).await.unwrap();
    world.anvil.call("evm_setAutomine", json!([false])).await;
    world.provider_rpc.point_at(&world.anvil.url);
    eventually("a claim", async || waiting(&world).await.is_some()).await;

    let nonce =
        waiting(&world).await.unwrap()["nonce"].as_str().unwrap().parse::<U256>().unwrap().to();
    let rival = TransactionRequest::default()
        .to(world.provider)
        .with_chain_id(31337)
        .nonce(nonce)
        .gas_limit(21_000);
    let rival = rival.max_fee_per_gas(10u128.pow(11)).max_priority_fee_per_gas(10u128.pow(11));
    SignerWallet(key(PROVIDER)).send(&world.anvil.rpc, rival).await.unwrap();
    world.anvil.mine(1).await;
    assert_eq!(world.earnings().await, Amount::ZERO);
    world.anvil.call("evm_setAutomine", json!([true])).await;
    eventually("the claim is mined", async || world.earnings().await == FEE).await;
}

#[tokio::test]
async fn a_claim_whose_reply_is_lost_is_not_paid_for_twice() {
    let world = World::new().await;
    world.buy(&world.customer(1).await).await;
    world
        .provider_rpc
        .alter(|relayed| relayed.lost = relayed.request_body.contains("eth_sendRawTransaction"));
    let block = world.anvil.rpc.head().await.unwrap().number;
    assert_eq!(world.claim_report().await.claimed, FEE);
    assert_eq!(world.anvil.rpc.head().await.unwrap().number, block + 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_user_who_asks_for_everything_back_during_traffic_still_pays_for_all_of_it() {
    let world = World::new().await;
    let user = world.customer(1).await;
    let headers = join_all((0..400).map(|_| world.header(&user))).await;
    let asked = AtomicBool::new(false);
    let traffic = join_all(headers.chunks(100).map(async |headers| {
        let mut late = 0;
        for header in headers {
            let response = world.send(header, "slow").await;
            if response.status == 402 && asked.load(Ordering::SeqCst) {
                return late;
            }
            assert!(world.process(&user, &response.id()).await);
            late += usize::from(asked.load(Ordering::SeqCst));
        }
        panic!("the provider never stopped serving");
    }));
    let leave = async {
        eventually("traffic", async || world.engine.calls() > 20).await;
        asked.store(true, Ordering::SeqCst);
        // From another device, so that the first goes on sending.
        world.device(1).await.ledger().request_retrieval(world.provider, None).await.unwrap();
    };
    assert!(
        tokio::join!(traffic, leave).0.iter().sum::<usize>() > 0,
        "some were served after the user asked"
    );

    let earned = FEE * world.engine.calls() as u64;
    eventually("the provider collects by itself", async || world.earnings().await == earned).await;
    world.pass(LOCK_TIME).await;
    user.ledger().retrieve(world.provider).await.unwrap();
    assert_eq!(user.ledger().statement().await.unwrap().available, coins("1") - earned);
}

#[tokio::test]
async fn dust_on_many_grants_cannot_burn_the_providers_gas() {
    let world = World::new().await;
    let user = world.customer(1).await;
    for _ in 0..12 {
        world.buy(&world.device(1).await).await;
    }
    user.inference().revoke_all(world.provider).await.unwrap();
    eventually("the provider claims", async || world.status().await.claimable.is_zero()).await;
    assert_eq!(world.earnings().await, FEE * 8);
}
