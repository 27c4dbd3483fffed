//! Faults that similar systems have shipped.

use std::{collections::HashSet, time::Duration};

use alloy::primitives::{U256, uint};
use axum::http::StatusCode;
use infertab_bindings::{SignerWallet, abi::InferenceServing};
use infertab_broker::{ChainError, Error, Revert};
use infertab_protocol::{
    Address, Amount, BillingHeader, Domain, FaultCode::*, Signature, keccak256,
};

use crate::support::*;

fn mirrored(mut signature: Signature) -> Signature {
    let order = uint!(0xFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFEBAAEDCE6AF48A03BBFD25E8CD0364141_U256);
    let s = order - U256::from_be_slice(&signature.0[32..64]);
    signature.0[32..64].copy_from_slice(&s.to_be_bytes::<32>());
    signature.0[64] = 55 - signature.0[64];
    signature
}

#[tokio::test]
async fn other_bytes_for_the_same_header_do_not_make_it_new() {
    let world = World::new().await;
    let user = world.customer(1).await;
    let header = BillingHeader::decode(&world.header(&user).await).unwrap();
    let id = world.send(&header.encode(), "hi").await.id();

    let mut voucher_twin = header.clone();
    voucher_twin.payment.signature = mirrored(header.payment.signature);
    assert_eq!(world.send(&voucher_twin.encode(), "hi").await.refusal(), (401, HeaderInvalid));
    let mut grant_twin = header.clone();
    grant_twin.payment.grant.signature = header.payment.grant.signature.map(mirrored);
    assert_eq!(world.send(&grant_twin.encode(), "hi").await.refusal(), (409, HeaderUsed));
    assert_eq!(world.engine.calls(), 1);

    // Nor can a later header spoil the grant signature that the claim needs.
    assert!(world.process(&user, &id).await);
    let mut spoiler = BillingHeader::decode(&world.header(&user).await).unwrap();
    spoiler.payment.grant = grant_twin.payment.grant;
    world.send(&spoiler.encode(), "crash").await;
    assert_eq!(world.claim().await, FEE);
}

#[tokio::test]
async fn a_voucher_for_another_provider_chain_contract_service_or_body_is_refused() {
    let world = World::new().await;
    world.header(&world.customer(1).await).await;
    let (ours, elsewhere) = (*world.chain.domain(), Address::with_last_byte(9));
    let mut swapped_terms = world.handmade(&ours, |_, _| {});
    swapped_terms.terms.deadline += 1;
    for header in [
        world.handmade(&ours, |grant, _| grant.provider = elsewhere),
        world.handmade(&Domain::new(1, ours.contract()), |_, _| {}),
        world.handmade(&Domain::new(ours.chain_id(), elsewhere), |_, _| {}),
        world.handmade(&ours, |_, terms| terms.service = "other".into()),
        world.handmade(&ours, |_, terms| terms.body = keccak256("another body")),
        world.handmade(&ours, |grant, _| grant.user = key(2).address()),
        world.handmade(&ours, |grant, _| grant.cap = Amount::from_units(1)),
        world.handmade(&ours, |grant, _| grant.epoch = 1),
        swapped_terms,
    ] {
        assert_eq!(
            world.send(&header.encode(), "hi").await.refusal(),
            (401, HeaderInvalid),
            "{header:?}"
        );
    }
    assert_eq!(world.send(&world.handmade(&ours, |_, _| {}).encode(), "hi").await.status, 200);
}

#[tokio::test]
async fn headers_and_grants_expire() {
    let world = World::new().await;
    let header = world.header(&world.customer(1).await).await;
    let domain = world.chain.domain();
    let endless = world.handmade(domain, |_, terms| terms.deadline = u64::MAX);
    assert_eq!(world.send(&endless.encode(), "hi").await.refusal(), (401, HeaderInvalid));
    let expired = world.handmade(domain, |grant, terms| grant.expiry = terms.deadline - 61);
    assert_eq!(world.send(&expired.encode(), "hi").await.refusal(), (401, GrantEnded));
    world.pass(601).await;
    assert_eq!(world.send(&header, "hi").await.refusal(), (401, HeaderExpired));
}

#[tokio::test]
async fn money_that_is_being_withdrawn_cannot_be_spent() {
    let world = World::new().await;
    let user = world.customer(1).await;
    world.buy(&user).await;
    let header = world.header(&user).await;
    user.ledger().request_retrieval(world.provider, None).await.unwrap();
    world.caught_up().await;
    assert_eq!(world.send(&header, "hi").await.refusal(), (402, InsufficientBalance));
    assert_eq!(world.engine.calls(), 1);
}

#[tokio::test]
async fn a_withdrawal_does_not_beat_the_claim_even_when_it_starts_while_the_provider_is_down() {
    let mut world = World::new().await;
    let users = [world.customer(1).await, world.customer(2).await];
    for user in &users {
        world.buy(user).await;
    }
    users[0].ledger().request_retrieval(world.provider, None).await.unwrap();
    eventually("the provider claims by itself", async || world.earnings().await == FEE).await;

    world.stop().await;
    users[1].ledger().request_retrieval(world.provider, None).await.unwrap();
    let early = users[1].ledger().retrieve(world.provider).await;
    assert!(matches!(early, Err(Error::Chain(ChainError::Revert(Revert::StillLocked(_))))));
    world.restart().await;
    eventually("the provider claims on its return", async || world.earnings().await == FEE * 2)
        .await;

    world.pass(LOCK_TIME).await;
    for user in &users {
        user.ledger().retrieve(world.provider).await.unwrap();
        assert_eq!(user.ledger().statement().await.unwrap().available, coins("1") - FEE);
    }
}

#[tokio::test]
async fn a_voucher_is_claimed_after_its_header_and_its_grant_have_expired() {
    let world = World::new().await;
    world.customer(1).await;
    let user = world.builder(1).grant_lifetime(Duration::from_secs(3600)).connect().await.unwrap();
    world.buy(&user).await;
    world.pass(3601).await;
    eventually("the provider claims by itself", async || world.earnings().await == FEE).await;
    world.buy(&user).await;
    assert_eq!(world.claim().await, FEE * 2);
}

#[tokio::test]
async fn the_last_request_is_counted_once() {
    let world = World::new().await;
    let user = world.customer(1).await;
    let id = world.ask(&user, "hi").await.id();
    world.front.alter(|relayed| relayed.lost = relayed.path.ends_with("settle"));
    let unsure = user.inference().process_response(world.provider, "chat", ANSWER, &id).await;
    assert!(matches!(unsure, Err(Error::Undelivered(_))));
    world.front.behave();
    assert_eq!(tokio::join!(world.process(&user, &id), world.process(&user, &id)), (true, true));
    assert_eq!(world.accepted_and_signed(&user).await, (FEE, FEE));

    tokio::join!(world.claim_report(), world.claim_report());
    assert_eq!(world.claim().await, FEE);
    world.buy(&user).await;
    assert_eq!(world.claim().await, FEE * 2);
}

#[tokio::test]
async fn a_top_up_racing_a_refund_loses_nothing() {
    let world = World::new().await;
    let (buyer, leaver) = (world.customer(1).await, world.device(1).await);
    let (inference, ledger) = (buyer.inference(), leaver.ledger());
    let (header, refund) = tokio::join!(
        inference.request_headers(world.provider, "chat", "hi"),
        ledger.refund(coins("1"))
    );
    assert_ne!(header.is_ok(), refund.is_ok(), "{header:?} {refund:?}");
    assert_eq!(
        ledger.statement().await.unwrap().total,
        if refund.is_ok() { Amount::ZERO } else { coins("1") }
    );

    // Nor does an unlocked refund carry off a later top-up that the provider has served on.
    let user = world.customer(2).await;
    world.buy(&user).await;
    user.ledger().request_retrieval(world.provider, None).await.unwrap();
    eventually("the provider claims", async || world.earnings().await == FEE).await;
    world.pass(LOCK_TIME).await;
    world.buy(&user).await;
    user.ledger().retrieve(world.provider).await.unwrap();
    assert_eq!(
        user.ledger().statement().await.unwrap().sub_accounts[0].funds.balance,
        coins("0.1")
    );
    assert_eq!(world.claim().await, FEE * 2);
}

#[tokio::test]
async fn a_price_raised_between_header_and_request_is_never_charged_unasked() {
    let mut world = World::new().await;
    let user = world.customer(1).await;
    let (client, header) = (world.client(&user).await, world.header(&user).await);
    world.reconfigure("0.000004", "0.000005").await;
    assert_eq!(world.send(&header, "hi").await.refusal(), (409, PriceChanged));
    assert!(matches!(client.chat(chat_request("hi")).await, Err(Error::PriceRaised { .. })));
    assert_eq!(world.engine.calls(), 0);

    user.inference().acknowledge(world.provider).await.unwrap();
    assert_eq!(client.chat(chat_request("hi")).await.unwrap().receipt.fee, micro(30));
    world.reconfigure("0.000005", "0.000001").await;
    assert_eq!(client.chat(chat_request("hi")).await.unwrap().receipt.fee, micro(14));
}

#[tokio::test]
async fn each_retry_is_signed_anew() {
    let world = World::new().await;
    let client = world.client(&world.customer(1).await).await;
    let error = client.openai().chat().create(chat_request("busy")).await.unwrap_err();
    assert!(error.to_string().contains("overloaded"), "{error}");
    let headers = world.front.billing_headers();
    assert_eq!(
        (headers.len(), headers.iter().collect::<HashSet<_>>().len(), world.engine.calls()),
        (4, 4, 4)
    );

    // A proxy's own error may hide a request that was served, so it is not sent again.
    world.front.alter(|relayed| {
        (relayed.status, relayed.body) = (StatusCode::GATEWAY_TIMEOUT, String::new())
    });
    assert!(client.chat(chat_request("hi")).await.is_err());
    assert_eq!(world.engine.calls(), 5);

    // Nor is a request that the engine has failed on.
    world.front.behave();
    assert!(client.chat(chat_request("crash")).await.is_err());
    assert_eq!(world.engine.calls(), 6);
}

#[tokio::test]
async fn a_greedy_provider_gets_no_more_than_the_voucher_says() {
    let world = World::with_credit("0").await;
    let payment =
        BillingHeader::decode(&world.header(&world.customer(1).await).await).unwrap().payment;
    let rows = [payment.total + Amount::from_units(1), payment.total, payment.total];
    let rows = rows.map(|up_to| InferenceServing::Claim::new(&payment, up_to, false)).into();
    world
        .chain
        .call_serving(&SignerWallet(key(200)), InferenceServing::claimCall { rows })
        .await
        .unwrap();
    assert_eq!(world.earnings().await, payment.total);
}
