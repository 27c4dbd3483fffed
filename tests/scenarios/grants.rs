//! Grants, revocation and signers.

use std::time::Duration;

use alloy::{
    dyn_abi::TypedData,
    primitives::{Signature, TxHash},
    rpc::types::TransactionRequest,
    signers::local::PrivateKeySigner,
};
use infertab_bindings::{ChainError, Rpc, SignerWallet, Wallet};
use infertab_broker::{Budget, Error, Reply, Route};
use infertab_protocol::{Address, Amount, B256, BillingHeader, FaultCode::*, SigningKey};
use serde_json::json;

use crate::{flow::hear, support::*};

/// Sends transactions but signs no messages, as a contract wallet does.
struct Unsigning(SignerWallet<PrivateKeySigner>);

#[async_trait::async_trait]
impl Wallet for Unsigning {
    fn address(&self) -> Address {
        self.0.address()
    }

    async fn sign(&self, _: &TypedData) -> Result<Option<Signature>, ChainError> {
        Ok(None)
    }

    async fn send(&self, rpc: &Rpc, transaction: TransactionRequest) -> Result<TxHash, ChainError> {
        self.0.send(rpc, transaction).await
    }
}

#[tokio::test]
async fn a_wallet_that_cannot_sign_registers_its_grant() {
    let world = World::new().await;
    world.customer(1).await;
    let user = world.builder(1).wallet(Unsigning(SignerWallet(key(1)))).connect().await.unwrap();
    assert_eq!(
        BillingHeader::decode(&world.header(&user).await).unwrap().payment.grant.signature,
        None
    );
    world.buy(&user).await;
    assert_eq!(world.claim().await, FEE);

    let mut unregistered = world.handmade(world.chain.domain(), |_, _| {});
    unregistered.payment.grant.signature = None;
    assert_eq!(world.send(&unregistered.encode(), "hi").await.refusal(), (401, HeaderInvalid));
}

#[tokio::test]
async fn a_revoked_grant_is_no_longer_served_and_is_still_claimed() {
    let world = World::new().await;
    let (user, other) = (world.customer(1).await, world.device(1).await);
    world.buy(&user).await;
    let (revoked, kept) = (world.header(&user).await, world.header(&other).await);
    user.inference().revoke(world.provider).await.unwrap();
    eventually("the provider claims by itself", async || world.earnings().await == FEE).await;
    assert_eq!(world.send(&revoked, "hi").await.refusal(), (401, GrantEnded));
    assert_eq!(world.send(&kept, "hi").await.status, 200);
    world.buy(&user).await;
}

#[tokio::test]
async fn revoking_all_reaches_a_device_that_is_lost() {
    let world = World::new().await;
    let (user, lost) = (world.customer(1).await, world.device(1).await);
    world.buy(&lost).await;
    assert_eq!(world.claim().await, FEE);
    let stolen = world.header(&lost).await;
    user.inference().revoke_all(world.provider).await.unwrap();
    world.caught_up().await;
    assert_eq!(world.send(&stolen, "hi").await.refusal(), (401, GrantEnded));
    // A device that still has the wallet makes a new grant by itself.
    world.client(&lost).await.chat(chat_request("hi")).await.unwrap();
    assert_eq!(world.claim().await, FEE * 2);
}

#[tokio::test]
async fn a_new_grant_does_not_shed_a_debt() {
    let world = World::with_credit("0.0007").await;
    let debtor = world.customer(1).await;
    while world.ask(&debtor, "hi").await.status == 200 {}
    assert_eq!(world.ask(&world.device(1).await, "hi").await.refusal(), (402, PaymentRequired));
    assert!(world.status().await.owed <= coins("0.0007"));
}

#[tokio::test]
async fn a_leaked_key_spends_only_its_cap_whatever_the_credit_and_the_advances_of_others() {
    for credit in ["0", "1"] {
        let world = World::talker(credit, "").await;
        let owner = world.customer(1).await;
        world.header(&owner).await;
        owner.inference().settle_fee(world.provider, "chat", coins("0.05")).await.unwrap();
        // An unclaimed fee keeps the owner's advance in use.
        hear(&world, &owner, &speech(json!({}))).await.unwrap();
        let (before, cap) = (world.status().await.billed, coins("0.002"));
        let request = speech(json!({"want": 100, "max_tokens": 100, "wait_ms": 50}));
        let steal = async |_| {
            let header = world.handmade(world.chain.domain(), |grant, _| {
                (grant.cap, grant.expiry) = (cap, u64::from(u32::MAX))
            });
            world.post(&header.encode(), &request).await
        };
        let responses = futures::future::join_all((0..12).map(steal)).await;
        let spent = world.status().await.billed - before;
        assert!(coins("0.001") < spent && spent <= cap, "{spent}");
        for refused in responses.iter().filter(|response| response.status != 200) {
            assert_eq!(refused.refusal(), (402, PaymentRequired));
            assert!(refused.text.contains("its grant's cap"), "{}", refused.text);
        }
        hear(&world, &owner, &speech(json!({}))).await.unwrap();
    }
}

#[tokio::test]
async fn a_broker_renews_a_grant_that_the_provider_finds_spent() {
    let world = World::talker("1", "").await;
    world.customer(1).await;
    let tabs = world.folder.path().join("tabs");
    let device = async |limit| {
        let mut budget = Budget::default();
        budget.per_provider = coins(limit);
        let store = infertab_broker::store::FileStore::new(&tabs);
        world.builder(1).store(store).budget(budget).connect().await.unwrap()
    };
    // These answers are never verified, so the tab does not know how much of the cap is gone.
    let (small, request) = (device("0.002").await, speech(json!({"want": 32})));
    while world.post(&world.header(&small).await, &request).await.status == 200 {}
    let larger = device("1").await;
    hear(&world, &larger, &speech(json!({"max_tokens": 100}))).await.unwrap();
    assert!(larger.inference().grants().await.unwrap()[0].grant.cap > coins("0.9"));
    assert_eq!(world.claim().await, world.status().await.billed);
}

#[tokio::test]
async fn a_grant_renewed_in_mid_answer_signs_one_advance_twice_and_is_claimed_once() {
    let world = World::talker("0", "").await;
    world.customer(1).await;
    let user = world.builder(1).grant_lifetime(Duration::from_secs(3600)).connect().await.unwrap();
    hear(&world, &user, &speech(json!({}))).await.unwrap();
    world.pass(2900).await;
    let (inference, body) = (user.inference(), speech(json!({"want": 3000, "stream": true})));
    let reply =
        inference.send(world.provider, "chat", Route::Chat, body.to_string().as_bytes()).await;
    let Ok(Reply::Stream(mut events, _)) = reply else { panic!("no stream") };
    let old = inference.grants().await.unwrap()[0];
    world.pass(200).await;
    while events.next().await.unwrap().is_some() {}

    let (new, billed) = (inference.grants().await.unwrap()[0], world.status().await.billed);
    assert!(new.id != old.id && billed > micro(12_000));
    assert!(old.signed - old.accepted <= WINDOW_AND_PROMPT);
    assert!(new.signed - new.accepted <= WINDOW_AND_PROMPT);
    assert_eq!((old.accepted + new.accepted, world.claim().await), (billed, billed));
}

#[tokio::test]
async fn a_grant_that_is_claimed_is_finished_and_its_advance_still_serves_its_device() {
    let world = World::with_credit("0").await;
    let user = world.customer(1).await;
    world.buy(&user).await;
    for _ in 0..3 {
        world.client(&world.device(1).await).await.chat(chat_request("hi")).await.unwrap();
    }
    let book = rusqlite::Connection::open(world.path("book.db")).unwrap();
    let active = "SELECT COUNT(*) FROM grants WHERE active = 1";
    let counted = || book.query_one(active, (), |row| row.get::<_, i64>(0)).unwrap();
    assert_eq!(counted(), 4);
    assert_eq!((world.claim().await, counted()), (FEE * 4, 0));
    world.buy(&user).await;
    assert_eq!((world.claim().await, world.status().await.owed), (FEE * 5, Amount::ZERO));
}

#[tokio::test]
async fn a_header_of_the_managed_client_fits_no_other_body() {
    let world = World::new().await;
    let client = world.client(&world.customer(1).await).await;
    world.front.refuse(Some("completions"));
    assert!(client.chat(chat_request("hi")).await.is_err());
    world.front.refuse(None);
    let leaked = &world.front.billing_headers()[0];
    assert_eq!(world.send(leaked, "ho").await.refusal(), (401, HeaderInvalid));
    assert_eq!(world.engine.calls(), 0);
}

#[tokio::test]
async fn a_changed_signer_needs_a_new_acknowledgement() {
    let mut world = World::new().await;
    let user = world.customer(1).await;
    let (client, header) = (world.client(&user).await, world.header(&user).await);
    world.signer = SigningKey::derive(B256::ZERO, b"second signer");
    world.restart().await;
    assert_eq!(world.send(&header, "hi").await.refusal(), (403, SignerNotAcknowledged));
    assert!(matches!(client.chat(chat_request("hi")).await, Err(Error::SignerChanged { .. })));

    user.inference().acknowledge(world.provider).await.unwrap();
    assert!(world.process(&user, &world.send(&header, "hi").await.id()).await);
    client.chat(chat_request("hi")).await.unwrap();
}
