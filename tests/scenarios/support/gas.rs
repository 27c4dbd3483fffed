//! What the contracts cost to use, in whole transactions.

use alloy::{
    primitives::{Bytes, U256},
    providers::Provider,
    sol_types::SolCall,
};
use futures::future::join_all;
use infertab_broker::{Broker, Budget};
use infertab_protocol::{Address, Amount};
use serde_json::json;

use super::{Anvil, FEE, PROVIDER, World, eventually, key};

/// The provider's transactions on a chain, from some block on.
pub(crate) struct GasMeter(u64);

/// What they have used.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Burnt {
    pub(crate) transactions: u64,
    pub(crate) gas: u64,
    pub(crate) coins: Amount,
}

impl GasMeter {
    pub(crate) async fn start(anvil: &Anvil) -> Self {
        Self(anvil.rpc.head().await.unwrap().number + 1)
    }

    pub(crate) async fn read(&self, anvil: &Anvil) -> Burnt {
        let mut burnt = Burnt::default();
        for number in self.0..=anvil.rpc.head().await.unwrap().number {
            let receipts = anvil.rpc.node().get_block_receipts(number.into()).await.unwrap();
            for own in receipts.unwrap().iter().filter(|one| one.from == key(PROVIDER).address()) {
                burnt.transactions += 1;
                burnt.gas += own.gas_used;
                burnt.coins += Amount::from_units(own.effective_gas_price) * own.gas_used;
            }
        }
        burnt
    }
}

impl World {
    /// Has `user`'s call mined just ahead of the transaction that `cause` makes the provider send.
    pub(crate) async fn outrun<T>(
        &self,
        user: u8,
        to: Address,
        call: impl SolCall,
        cause: impl Future<Output = T>,
    ) -> T {
        let (anvil, from) = (&self.anvil, key(user).address());
        let count = || anvil.rpc.node().get_transaction_count(self.provider);
        let mined = count().await.unwrap();
        anvil.call("evm_setAutomine", json!([false])).await;
        let race = async {
            eventually("it is sent", async || count().pending().await.unwrap() > mined).await;
            let (data, fee) = (Bytes::from(call.abi_encode()), U256::from(10u64.pow(11)));
            let transaction = json!({
                "from": from, "to": to, "data": data, "gas": "0x100000",
                "maxFeePerGas": fee, "maxPriorityFeePerGas": fee,
            });
            anvil.call("anvil_impersonateAccount", json!([from])).await;
            anvil.call("eth_sendTransaction", json!([transaction])).await;
            anvil.mine(1).await;
            anvil.call("evm_setAutomine", json!([true])).await;
        };
        tokio::join!(cause, race).0
    }
}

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
    /// The same on the token ledger, where `start` is one relayed step. Also gives a top-up and a release.
    pub(crate) async fn measure_in_usdc() -> (Self, u64, u64) {
        let world = World::in_usdc().await;
        let mut users = Vec::new();
        for number in 1..=50 {
            users.push(world.holder(number).await);
            world.header(&users[users.len() - 1]).await;
        }
        let last = world.holder(99).await;
        let start = gas_of(&world, world.header(&last)).await;
        let gas = Self::of_claims(&world, &users, start).await;
        last.inference().settle_fee(world.provider, "chat", Amount::COIN).await.unwrap();
        let top_up = gas_of(&world, world.header(&last)).await;
        world.buy(&users[0]).await;
        let leaving = async { users[0].inference().leave(world.provider).await.unwrap() };
        (gas, top_up, gas_of(&world, leaving).await)
    }

    pub(crate) async fn measure() -> Self {
        let world = World::new().await;
        // A local chain's larger budget would make a grant's cap longer than on a real one.
        let customer = async |number| {
            world.customer(number).await;
            world.builder(number).budget(Budget::default()).connect().await.unwrap()
        };
        let start = gas_of(&world, async { world.header(&customer(99).await).await }).await;
        let users = join_all((1..=50).map(customer)).await;
        Self::of_claims(&world, &users, start).await
    }

    async fn of_claims(world: &World, users: &[Broker], start: u64) -> Self {
        let before = world.earnings().await;
        let claim = async |requests| {
            for _ in 0..requests {
                join_all(users.iter().map(|user| world.buy(user))).await;
            }
            gas_of(world, world.claim()).await / 50
        };
        let gas =
            Self { start, first: claim(1).await, returning: claim(1).await, busy: claim(20).await };
        assert_eq!(world.earnings().await - before, FEE * 50 * 22);
        gas
    }
}
