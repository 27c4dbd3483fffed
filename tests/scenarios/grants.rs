//! Grants, revocation and signers.

use alloy::{
    dyn_abi::TypedData,
    primitives::{Signature, TxHash},
    rpc::types::TransactionRequest,
    signers::local::PrivateKeySigner,
};
use infertab_bindings::{ChainError, Rpc, SignerWallet, Wallet};
use infertab_broker::Error;
use infertab_protocol::{Address, B256, BillingHeader, FaultCode::*, SigningKey};

use crate::support::*;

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
