//! What the contracts cost to use, in whole transactions.

use alloy::providers::Provider;
use futures::future::join_all;
use infertab_broker::Budget;

use super::{FEE, World};

#[derive(Debug)]
pub(crate) struct Gas {
    /// From no ledger to the first request.
    pub(crate) start: u64,
    /// The rest are for each customer in a batch of 50: a grant's first claim, a later one, and a
    /// later one for 20 requests.
    pub(crate) first: u64,
    pub(crate) returning: u64,
    pub(crate) busy: u64,
}

async fn gas_of(world: &World, work: impl Future) -> u64 {
    let rpc = &world.anvil.rpc;
    let first = rpc.head().await.unwrap().number + 1;
    work.await;
    let mut gas = 0;
    for number in first..=rpc.head().await.unwrap().number {
        gas +=
            rpc.node().get_block_by_number(number.into()).await.unwrap().unwrap().header.gas_used;
    }
    gas
}

impl Gas {
    pub(crate) async fn measure() -> Self {
        let world = World::new().await;
        // A local chain's larger budget would make a grant's cap longer than on a real one.
        let customer = async |number| {
            world.customer(number).await;
            world.builder(number).budget(Budget::default()).connect().await.unwrap()
        };
        let start = gas_of(&world, async { world.header(&customer(99).await).await }).await;
        let users = join_all((1..=50).map(customer)).await;
        let claim = async |requests| {
            for _ in 0..requests {
                join_all(users.iter().map(|user| world.buy(user))).await;
            }
            gas_of(&world, world.claim()).await / 50
        };
        let gas =
            Self { start, first: claim(1).await, returning: claim(1).await, busy: claim(20).await };
        assert_eq!(world.earnings().await, FEE * 50 * 22);
        gas
    }
}
