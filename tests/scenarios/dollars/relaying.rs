//! What strangers can make a relayer lose, in gas as the chain counts it.

use alloy::{primitives::U256, sol, sol_types::SolCall};
use infertab_bindings::abi::TokenInference::depositCall;
use infertab_protocol::{
    Address, Amount,
    FaultCode::*,
    relay::{Authorization, Step},
};
use serde_json::json;

use crate::support::*;

sol! {
    function transfer(address to, uint256 units);
}

/// The provider's default for ETH.
const COIN_PRICE: u64 = 4000;

#[tokio::test]
async fn a_step_that_would_fail_or_not_pay_its_gas_is_never_sent() {
    let world = World::in_usdc().await;
    world.holder(1).await;
    let (good, meter) = (world.deposit(1).await, GasMeter::start(&world.anvil).await);
    let elsewhere = Address::repeat_byte(7);
    for (signer, step, code) in [
        (2, good, InvalidRequest),
        (1, Authorization { fee: micro(1), ..good }, PaymentRequired),
        (1, Authorization { amount: WEALTH, ..good }, InvalidRequest),
        (1, Authorization { provider: elsewhere, ..good }, InvalidRequest),
        (1, Authorization { relayer: elsewhere, ..good }, InvalidRequest),
        (1, Authorization { turn: 1, ..good }, Conflict),
        (1, Authorization { valid_before: 1, ..good }, InvalidRequest),
        (1, Authorization { valid_before: u64::MAX, ..good }, InvalidRequest),
        (1, Authorization { step: Step::Release, ..good }, InvalidRequest),
        (
            1,
            Authorization { step: Step::RequestExit, amount: Amount::ZERO, ..good },
            InvalidRequest,
        ),
    ] {
        let refusal = world.relay(&world.signed(signer, step).await).await;
        assert_eq!(refusal.fault().code, code, "{step:?}: {}", refusal.text);
    }
    assert_eq!(meter.read(&world.anvil).await, Burnt::default());

    let signed = world.signed(1, good).await;
    assert_eq!(world.relay(&signed).await.status, 200);
    assert_eq!(world.relay(&signed).await.fault().code, Conflict);
    assert_eq!(meter.read(&world.anvil).await.transactions, 1);
}

#[tokio::test]
async fn each_quoted_fee_is_taken_at_once_and_covers_its_gas() {
    let mut world = World::in_usdc().await;
    let (user, rival) = (world.holder(1).await, world.rival(2).await);
    let (refusals, refused) = std::sync::mpsc::channel();
    for front in [&world.front, &rival.front] {
        let refusals = refusals.clone();
        front.alter(move |relayed| {
            if relayed.path.ends_with("relay") && relayed.status != 200 {
                refusals.send(relayed.body.clone()).unwrap();
            }
        });
    }
    let (inference, provider) = (user.inference(), world.provider);
    let meter = GasMeter::start(&world.anvil).await;
    world.buy(&user).await;
    inference.fund_from_wallet(provider, coins("1")).await.unwrap();
    inference.leave(provider).await.unwrap();
    world.buy(&user).await;
    let burnt = meter.read(&world.anvil).await;
    let fees = world.relay_fees_of(key(1).address()).await;
    assert!(
        burnt.coins * COIN_PRICE < fees && fees < burnt.coins * COIN_PRICE * 3,
        "{burnt:?} {fees}"
    );
    assert_eq!(refused.try_recv().ok(), None);

    world.front.behave();
    world.stop().await;
    inference.leave(provider).await.unwrap();
    world.pass(world.chain.lock_time()).await;
    inference.leave(provider).await.unwrap();
    assert_eq!((world.relayed(key(1).address()).await.len(), refused.try_recv().ok()), (6, None));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wallet_that_empties_itself_ahead_of_its_step_burns_gas_once_an_hour() {
    let world = World::in_usdc().await;
    world.holder(1).await;
    world.anvil.funded(1).await;
    let signed = world.signed(1, world.deposit(1).await).await;
    let away = transferCall { to: Address::repeat_byte(7), units: U256::from(5_000_000) };
    let meter = GasMeter::start(&world.anvil).await;
    let refusal = world.outrun(1, world.chain.token().unwrap(), away, world.relay(&signed)).await;
    assert_eq!((refusal.fault().code, world.metric("relay_failures").await), (Conflict, 1.0));

    world.holder(1).await;
    assert_eq!(world.relay(&signed).await.fault().code, TooManyRequests);
    let burnt = meter.read(&world.anvil).await;
    assert!(burnt.transactions == 1 && burnt.coins * COIN_PRICE < signed.message.fee, "{burnt:?}");
    world.buy(&world.holder(2).await).await;
    world.pass(3600).await;
    world.buy(&world.device(1).await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stranger_who_sends_a_deposit_first_changes_nothing() {
    let world = World::in_usdc().await;
    world.holder(1).await;
    world.anvil.funded(2).await;
    let signed = world.signed(1, world.deposit(1).await).await;
    let copy = world.chain.relayed(&signed, Vec::new()).input.into_input().unwrap();
    let copy = depositCall::abi_decode(&copy).unwrap();
    world.outrun(2, world.chain.serving(), copy, world.relay(&signed)).await;

    assert_eq!((world.earnings().await, world.funds(1).await.1), (signed.message.fee, coins("1")));
    assert_eq!(world.metric("relay_failures").await, 0.0);
    world.buy(&world.device(1).await).await;
    assert_eq!(world.relayed(key(1).address()).await.len(), 1);
}

#[tokio::test]
async fn an_account_whose_delegate_checks_no_signatures_is_told_why_the_token_refuses_it() {
    let world = World::in_usdc().await;
    let user = world.holder(1).await;
    let delegation = format!("0xef0100{:x}", world.chain.ledger());
    world.anvil.call("anvil_setCode", json!([key(1).address(), delegation])).await;
    world.anvil.mine(1).await;
    let error = user.inference().request_headers(world.provider, "chat", "hi").await.unwrap_err();
    assert!(error.to_string().contains("EIP-7702"), "{error}");
}
