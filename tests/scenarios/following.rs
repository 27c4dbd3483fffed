//! The provider's view of the chain, through outages, limits and reorganisations.

use std::time::Duration;

use futures::future::join_all;
use infertab_protocol::{Amount, FaultCode::*};
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_known_customer_needs_no_rpc_call_even_after_a_restart_or_a_claim() {
    let mut world = World::new().await;
    let user = world.customer(1).await;
    world.buy(&user).await;
    world.claim().await;
    user.ledger().transfer(world.provider, coins("0.1")).await.unwrap();
    world.reconfigure("poll_ms = 50", "poll_ms = 50000").await;
    world.buy(&user).await;
    let calls = world.provider_rpc.calls();
    for _ in 0..20 {
        world.buy(&user).await;
    }
    assert_eq!(world.provider_rpc.calls(), calls);
}

#[tokio::test]
async fn credit_stops_when_the_view_is_old_and_returns_with_the_node() {
    let world = World::with_tables("stale_seconds = 1").await;
    let user = world.customer(1).await;
    let client = world.client(&user).await;
    world.buy(&user).await;
    world.provider_rpc.point_at_each(&[]);
    eventually("the view gets old", async || world.metric("chain_age_seconds").await > 1.0).await;
    let fault = world.ask(&user, "hi").await.fault();
    assert!(fault.code == PaymentRequired && fault.message.contains("no credit"), "{fault}");
    client.chat(chat_request("hi")).await.unwrap();
    assert_eq!(world.ask(&world.device(1).await, "hi").await.refusal(), (503, Unavailable));

    // What happens meanwhile is not missed.
    user.ledger().request_retrieval(world.provider, None).await.unwrap();
    world.provider_rpc.point_at(&world.anvil.url);
    eventually("the provider claims", async || world.earnings().await == FEE * 2).await;
    world.buy(&world.customer(2).await).await;
}

#[tokio::test]
async fn a_node_that_has_stopped_getting_blocks_counts_as_unreachable() {
    let world = World::with_tables("max_block_age_seconds = 600").await;
    world.pass_on_clocks_only(700);
    assert!(!world.running().catch_up().await);
    world.anvil.pass(700).await;
    assert!(world.running().catch_up().await);
}

/// Replaces every block after `block` with as many empty ones.
async fn reorganise_after(world: &World, block: u64) {
    let depth = world.anvil.rpc.head().await.unwrap().number - block;
    world.anvil.call("anvil_reorg", json!([depth, []])).await;
}

#[tokio::test]
async fn a_deposit_that_is_undone_is_no_longer_served_on() {
    let world = World::new().await;
    let user = world.customer(1).await;
    user.inference().acknowledge(world.provider).await.unwrap();
    let before = world.anvil.rpc.head().await.unwrap().number;
    world.buy(&user).await;
    reorganise_after(&world, before).await;
    world.caught_up().await;
    assert_eq!(world.ask(&user, "hi").await.refusal(), (402, InsufficientBalance));
    assert_eq!(world.metric("reorgs_total").await, 1.0);

    // The voucher was kept, and pays once there are funds again.
    world.client(&user).await.chat(chat_request("hi")).await.unwrap();
    assert_eq!(world.claim().await, FEE * 2);
}

#[tokio::test]
async fn a_claim_that_is_undone_is_made_again() {
    // Seen by the gateway, never seen by it, and undone while it is down.
    for (poll, down) in [("50", false), ("50000", false), ("50", true)] {
        let mut world = World::idle("0.002").await;
        world.reconfigure("poll_ms = 50", &format!("poll_ms = {poll}")).await;
        world.buy(&world.customer(1).await).await;
        let before = world.anvil.rpc.head().await.unwrap().number;
        assert_eq!(world.claim().await, FEE);
        if down {
            world.stop().await;
        }
        reorganise_after(&world, before).await;
        assert_eq!(world.earnings().await, Amount::ZERO);
        if down {
            world.restart().await;
        }
        world.caught_up().await;
        assert_eq!(world.claim().await, FEE, "poll {poll}, down {down}");
    }
}

#[tokio::test]
async fn a_deposit_waits_for_its_confirmations_and_a_refund_does_not() {
    let world = World::with_tables("confirmations = 3").await;
    let user = world.customer(1).await;
    let headers = join_all((0..3).map(|_| world.header(&user))).await;
    let mut first = Box::pin(world.send(&headers[0], "hi"));
    world.anvil.mine(2).await;
    assert!(tokio::time::timeout(Duration::from_secs(1), &mut first).await.is_err());
    world.anvil.mine(1).await;
    assert!(world.process(&user, &first.await.id()).await);

    assert_eq!(world.claim().await, FEE);
    assert_eq!(
        world.send(&headers[1], "hi").await.status,
        200,
        "an unconfirmed claim holds nothing up"
    );
    user.ledger().request_retrieval(world.provider, None).await.unwrap();
    world.caught_up().await;
    assert_eq!(world.send(&headers[2], "hi").await.refusal(), (402, InsufficientBalance));
}
