//! Wallets that send by themselves, and return a hash that may never be mined.

use alloy::{
    dyn_abi::TypedData,
    primitives::{B256, Signature, TxHash},
    rpc::types::TransactionRequest,
};
use infertab_bindings::{ChainError, Rpc, SignerWallet, Wallet};
use infertab_broker::{Broker, Error, store::FileStore};
use infertab_protocol::Address;
use tokio::time::{Duration, timeout};

use crate::support::*;

/// As after a restart: only the store is left of the broker before.
async fn reopen(world: &World, node: &PublicNode, safe: &Safe) -> Broker {
    let builder = Broker::builder(world.network(&node.url)).wallet(safe.clone());
    let store = FileStore::new(world.folder.path().join("tabs"));
    builder.device_secret(B256::repeat_byte(1)).store(store).connect().await.unwrap()
}

/// Starts `work` twice, as an impatient user does. The Safe must be asked once.
async fn propose<T>(safe: &Safe, work: impl AsyncFn() -> T) {
    let asked = async {
        eventually("the Safe is asked", async || safe.waiting() == 1).await;
        tokio::time::sleep(Duration::from_millis(300)).await;
    };
    tokio::select! {
        _ = work() => panic!("it ended before the owner acted"),
        () = asked => {}
    }
    assert!(timeout(Duration::from_millis(500), work()).await.is_err());
    assert_eq!(safe.waiting(), 1);
}

#[tokio::test]
async fn a_safes_deposit_top_up_and_grant_are_picked_up_when_its_owner_gets_to_them() {
    let world = World::new().await;
    let node = world.public_node(Habits { free_plan: true, ..Habits::NONE }).await;
    let safe = Safe::deploy(&world.anvil).await;
    let add = async || reopen(&world, &node, &safe).await.ledger().add(coins("1")).await;
    let Err(Error::Chain(ChainError::Unconfirmed(hash))) = add().await else { panic!("it ended") };
    safe.approve(hash).await;
    propose(&safe, add).await;
    world.anvil.mine(150).await;
    safe.carry_out().await;
    add().await.unwrap();

    let chat = async || {
        world.client(&reopen(&world, &node, &safe).await).await.chat(chat_request("hi")).await
    };
    for _ in ["the top-up", "the grant"] {
        propose(&safe, chat).await;
        safe.carry_out().await;
    }
    chat().await.unwrap();
    let statement = world.chain.statement(safe.address()).await.unwrap().unwrap();
    assert_eq!((statement.available, safe.waiting()), (coins("0.9"), 0));
    assert_eq!(world.claim().await, FEE);
}

#[tokio::test]
async fn a_safe_is_asked_again_after_a_day_or_once_its_proposal_is_forgotten() {
    let world = World::idle("0").await;
    let (node, safe) = (world.public_node(Habits::NONE).await, Safe::deploy(&world.anvil).await);
    let ledger = reopen(&world, &node, &safe).await.ledger();
    let add = async || ledger.add(coins("1")).await;
    propose(&safe, add).await;
    safe.decline();
    assert_eq!(ledger.forget_unconfirmed().await.unwrap().len(), 1);
    propose(&safe, add).await;
    safe.decline();
    world.anvil.pass(25 * 3600).await;
    assert!(matches!(add().await, Err(Error::Chain(ChainError::Untraced))));
    propose(&safe, add).await;
}

#[tokio::test]
async fn a_safes_deposit_is_found_after_a_node_has_dropped_its_log() {
    let world = World::idle("0").await;
    let node = world.public_node(Habits { no_logs: 1.0, ..Habits::NONE }).await;
    let safe = Safe::deploy(&world.anvil).await;
    let ledger = reopen(&world, &node, &safe).await.ledger();
    let add = async || ledger.add(coins("1")).await;
    propose(&safe, add).await;
    safe.carry_out().await;
    world.anvil.mine(20).await;
    assert!(matches!(add().await, Err(Error::Chain(ChainError::Unconfirmed(_)))));
    node.change(|habits| habits.no_logs = 0.0);
    add().await.unwrap();
    assert_eq!(safe.waiting(), 0);
}

/// Its user speeds each transaction up, so the hash that it returns is not the one that is mined.
#[derive(Clone, Copy)]
enum Hasty {
    Replies,
    LosesReply,
    NeverReplies,
}

#[async_trait::async_trait]
impl Wallet for Hasty {
    fn address(&self) -> Address {
        key(1).address()
    }

    async fn sign(&self, _: &TypedData) -> Result<Option<Signature>, ChainError> {
        Err(ChainError::Rejected)
    }

    async fn send(&self, rpc: &Rpc, call: TransactionRequest) -> Result<TxHash, ChainError> {
        let mined = SignerWallet(key(1)).send(rpc, call).await?;
        match self {
            Self::Replies => Ok(!mined),
            Self::LosesReply => Err(ChainError::InDoubt("already known".into())),
            Self::NeverReplies => std::future::pending().await,
        }
    }
}

#[tokio::test]
async fn a_transaction_is_found_under_another_hash_or_without_one() {
    let world = World::idle("0").await;
    world.customer(1).await;
    for wallet in [Hasty::Replies, Hasty::LosesReply] {
        let user = world.builder(1).wallet(wallet).connect().await.unwrap();
        let hash = user.ledger().deposit(coins("1")).await.unwrap();
        assert!(world.anvil.rpc.mined(hash).await.unwrap().is_some());
    }
    assert_eq!(world.funds(1).await.0, coins("3"));
}

#[tokio::test]
async fn a_call_that_is_dropped_at_the_wallets_prompt_is_not_made_again_however_late_its_repeat() {
    let world = World::idle("0").await;
    world.customer(1).await;
    let node = world.public_node(Habits { free_plan: true, ..Habits::NONE }).await;
    let user = world.builder_at(&node.url, 1).wallet(Hasty::NeverReplies).connect().await;
    let ledger = user.unwrap().ledger();
    for (total, blocks) in [("2", 1), ("3", 200)] {
        let mined = eventually("it is mined", async || world.funds(1).await.0 == coins(total));
        tokio::select! { () = mined => {}, _ = ledger.deposit(coins("1")) => panic!("it ended") }
        world.anvil.mine(blocks).await;
        match ledger.deposit(coins("1")).await {
            Err(Error::Chain(ChainError::Untraced)) => assert_eq!(blocks, 200),
            found => assert!(found.is_ok() && blocks == 1, "{found:?}"),
        }
        assert_eq!(world.funds(1).await.0, coins(total));
    }
}

#[tokio::test]
async fn a_safes_top_up_that_has_waited_a_day_is_not_proposed_again_without_a_word() {
    let world = World::new().await;
    let (node, safe) = (world.public_node(Habits::NONE).await, Safe::deploy(&world.anvil).await);
    let user = reopen(&world, &node, &safe).await;
    propose(&safe, async || user.ledger().add(coins("1")).await).await;
    safe.carry_out().await;
    let headers = async || user.inference().request_headers(world.provider, "chat", "hi").await;
    propose(&safe, headers).await;
    world.anvil.pass(25 * 3600).await;
    assert!(matches!(headers().await, Err(Error::Chain(ChainError::Untraced))));
    assert_eq!(safe.waiting(), 1);
}
