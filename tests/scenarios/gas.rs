//! What the contracts cost to use. They cannot be changed once deployed, so a rise must be seen.

use alloy::providers::Provider;
use futures::future::join_all;

use crate::support::*;

async fn gas_of(world: &World, work: impl Future) -> u64 {
    let first = world.anvil.rpc.head().await.unwrap().number + 1;
    work.await;
    let mut gas = 0;
    for number in first..=world.anvil.rpc.head().await.unwrap().number {
        gas += world
            .anvil
            .rpc
            .node()
            .get_block_by_number(number.into())
            .await
            .unwrap()
            .unwrap()
            .header
            .gas_used;
    }
    gas
}

#[tokio::test(flavor = "multi_thread")]
async fn starting_and_claiming_stay_cheap() {
    let world = World::new().await;
    let start = gas_of(&world, async { world.header(&world.customer(99).await).await }).await;
    let users = join_all((1..=50).map(|number| world.customer(number))).await;
    let mut claims = Vec::new();
    for _ in 0..2 {
        join_all(users.iter().map(|user| world.buy(user))).await;
        claims.push(gas_of(&world, world.claim()).await / 50);
    }
    println!(
        "no ledger to first request: {start}; claim per new, then returning customer: {claims:?}"
    );
    assert_eq!(world.earnings().await, FEE * 100);
    assert!(start <= 280_000 && claims[1] <= 24_000);
}
