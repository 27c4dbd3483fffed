//! What an idle gateway asks of its node.

use std::time::{Duration, Instant};

use tokio::time::sleep;

use crate::support::*;

const MONTH: Duration = Duration::from_secs(30 * 24 * 3600);
const BLOCK: Duration = Duration::from_secs(2);

/// Runs the chain and the polls `speed` times as fast as they really go, on a free plan's log
/// range and with one customer's fee unclaimed.
async fn an_idle_gateway_fits_a_free_plan_and_still_claims(speed: u32) {
    let mut world = World::idle("0.002").await;
    world.provider_rpc.overrule(ten_blocks);
    world.reconfigure("poll_ms = 50", &format!("poll_ms = {}", 1000 / speed)).await;
    let user = world.customer(1).await;
    world.buy(&user).await;

    let run = async |blocks: u32| {
        let (began, calls, mut mined) = (Instant::now(), world.provider_rpc.calls(), 0);
        while mined < blocks {
            sleep(BLOCK / speed).await;
            let due = (began.elapsed() * speed).div_duration_f64(BLOCK) as u32;
            world.anvil.mine((due - mined).into()).await;
            mined = due;
        }
        (world.provider_rpc.calls() - calls) as f64 * MONTH.div_duration_f64(BLOCK * mined)
    };
    // The gateway goes idle, and finds the node's range.
    run(50).await;
    let calls = run(90).await;
    println!("{calls:.0} calls a month");
    assert!((100_000.0..=500_000.0).contains(&calls), "{calls} calls a month");

    user.ledger().request_retrieval(world.provider, None).await.unwrap();
    sleep(Duration::from_secs(30) / speed).await;
    eventually("the provider claims", async || world.earnings().await == FEE).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn at_a_hundred_times_the_speed() {
    an_idle_gateway_fits_a_free_plan_and_still_claims(100).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes five minutes"]
async fn in_real_time() {
    an_idle_gateway_fits_a_free_plan_and_still_claims(1).await;
}
