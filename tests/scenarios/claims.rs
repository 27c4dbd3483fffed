//! When the provider claims, and how it gets a claim mined.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
    time::Duration,
};

use alloy::{
    hex, network::TransactionBuilder, primitives::U256, rpc::types::TransactionRequest,
    sol_types::SolCall,
};
use futures::future::join_all;
use infertab_bindings::{SignerWallet, Wallet, abi::InferenceServing};
use infertab_protocol::Amount;
use serde_json::{Value, json};

use crate::{flow::hear, support::*};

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
    world.pass(LOCK_TIME * 3 / 4).await;
    eventually("a claim that cannot wait", async || world.earnings().await == FEE).await;
}

#[tokio::test]
async fn with_nothing_to_claim_or_pay_out_the_claim_loop_asks_the_node_nothing() {
    let payout = key(77).address();
    let tables =
        format!("[claims]\ninterval_seconds = 1\ngas_multiple = 1\npayout_address = \"{payout}\"");
    let world = World::talker("1", &tables).await;
    let (user, asked) = (world.customer(1).await, Arc::new(AtomicUsize::new(0)));
    let (count, earnings) =
        (asked.clone(), hex::encode(InferenceServing::earningsOfCall::SELECTOR));
    world.provider_rpc.alter(move |relayed| {
        let marks = ["eth_gasPrice", "eth_maxPriorityFeePerGas", &earnings];
        let is_own = marks.iter().any(|mark| relayed.request_body.contains(mark));
        count.fetch_add(is_own.into(), Ordering::SeqCst);
    });
    // The loop has found nothing to pay out before the fee comes.
    eventually("a first look", async || asked.load(Ordering::SeqCst) > 0).await;
    let fee = hear(&world, &user, &speech(json!({"want": 200}))).await.unwrap().receipt.fee;
    eventually("a payout", async || world.anvil.rpc.balance(payout).await.unwrap() == fee).await;
    eventually("a round without a call", async || {
        asked.store(0, Ordering::SeqCst);
        tokio::time::sleep(Duration::from_millis(1500)).await;
        asked.load(Ordering::SeqCst) == 0
    })
    .await;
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
