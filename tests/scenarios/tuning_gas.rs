//! What orders that earn nothing can cost a provider of fine-tuning.

use alloy::primitives::U256;
use infertab_bindings::abi::FineTuningServing::reclaimCall;
use infertab_broker::{
    Broker, FaultCode,
    tuning::{SignedOrder, Stage},
};
use infertab_protocol::tuning::ORDER_HEADER;
use serde_json::json;

use crate::support::*;

/// The figure of docs/reference/trust.md.
const JOB_GAS: u64 = 700_000;

async fn submit(world: &World, order: &SignedOrder) -> Response {
    let request = world.http.post(world.direct("/v1/task")).header(ORDER_HEADER, order.encode());
    Response::of(request.json(&json!({}))).await
}

async fn funded_order(world: &World, user: &Broker, script: &str) -> SignedOrder {
    let order = world.order(user, script).await;
    world.seller(user).await.request_headers(&order).await.unwrap();
    order
}

#[tokio::test]
async fn jobs_that_do_not_pay_for_their_gas_are_limited_for_each_user_and_day() {
    let mut world = World::idle_workshop("unpaid_jobs_per_day = 3").await;
    world.reconfigure("[fine_tuning]", "[claims]\ngas_multiple = 20\n[fine_tuning]").await;
    let (user, other) = (world.customer(1).await, world.customer(2).await);
    // Cancelled, failed, and paid with less than its gas.
    for script in ["wait a", "refuse b", "ok c"] {
        let meter = GasMeter::start(&world.anvil).await;
        let id = world.job(&user, script).await;
        match script {
            "wait a" => user.fine_tuning().cancel(id).await.unwrap(),
            "ok c" => drop(world.collect(&user, id).await),
            _ => world.reaches(id, Stage::Refunded).await,
        }
        eventually("it is closed", async || {
            world.status().await.open_jobs == 0 && !world.seller(&user).await.service().occupied
        })
        .await;
        let burnt = meter.read(&world.anvil).await;
        println!("{script}: {burnt:?}");
        assert!(burnt.transactions >= 2 && burnt.gas <= JOB_GAS, "{burnt:?}");
    }

    let meter = GasMeter::start(&world.anvil).await;
    let refusal = submit(&world, &funded_order(&world, &user, "ok d").await).await;
    assert_eq!(refusal.refusal(), (429, FaultCode::TooManyRequests));
    assert!(refusal.text.contains("unpaid_jobs_per_day"), "{}", refusal.text);
    assert_eq!(meter.read(&world.anvil).await, Burnt::default());
    world.job(&other, "ok e").await;
    world.pass(24 * 3600).await;
    world.job(&user, "ok f").await;
}

#[tokio::test]
async fn a_job_that_has_paid_for_its_gas_counts_against_no_limit() {
    let mut world = World::idle_workshop("unpaid_jobs_per_day = 1\nminimum_fee = \"0.01\"").await;
    world.reconfigure("[fine_tuning]", "[claims]\ngas_multiple = 20\n[fine_tuning]").await;
    let user = world.customer(1).await;
    world.collect(&user, world.job(&user, "ok a").await).await;
    eventually("it is closed", async || world.status().await.open_jobs == 0).await;
    world.job(&user, "ok b").await;
}

#[tokio::test]
async fn an_order_that_failed_to_lock_holds_no_place_in_the_queue() {
    let world = World::workshop("queue = 1").await;
    let (user, other) = (world.customer(1).await, world.customer(2).await);
    let anvil = &world.anvil;

    // The provider has no gas.
    let order = funded_order(&world, &user, "ok a").await;
    anvil.call("anvil_setBalance", json!([world.provider, U256::ZERO])).await;
    assert!(submit(&world, &order).await.status >= 500);
    anvil.funded(PROVIDER).await;

    // The node fails, and leaves the transaction's fate in doubt.
    let unsure = world.order(&user, "ok b").await;
    world.provider_rpc.alter(|relayed| {
        if relayed.request_body.contains("eth_estimateGas") {
            relayed.body = relayed.body.replace("\"result\":\"0x", "\"result\":\"no");
        }
    });
    assert!(submit(&world, &unsure).await.status >= 500);
    world.provider_rpc.behave();

    // The money is gone by the time that the transaction is mined.
    let meter = GasMeter::start(anvil).await;
    let call = reclaimCall { provider: world.provider, most: U256::MAX };
    let refusal = world.outrun(1, world.chain.tuning(), call, submit(&world, &order)).await;
    assert_eq!(refusal.refusal(), (409, FaultCode::Conflict));
    world.seller(&user).await.request_headers(&order).await.unwrap();
    assert_eq!(submit(&world, &order).await.refusal(), (409, FaultCode::Conflict));
    assert_eq!(meter.read(anvil).await.transactions, 1);

    world.collect(&other, world.job(&other, "ok c").await).await;
}
