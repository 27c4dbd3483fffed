//! What customers can make a provider lose on its claims, in gas as the chain counts it.

use std::time::Duration;

use alloy::{primitives::U256, providers::Provider};
use futures::future::join_all;
use infertab_bindings::abi::Ledger;
use infertab_broker::{Broker, Budget};
use infertab_protocol::{Amount, BillingHeader, FaultCode::*};
use serde_json::{Value, json};

use crate::{flow::hear, support::*};

/// The figures of docs/reference/trust.md.
const ONE_CLAIM: u64 = 100_000;
const CREDIT: Amount = micro(2000);
/// The tables of a provider that minds its gas.
const THRIFTY: &str = "[claims]\ngas_multiple = 20";

fn talk(tokens: u64) -> Value {
    speech(json!({"messages": [{"content": "talk"}], "want": tokens, "max_tokens": tokens}))
}

/// Gives the provider some rounds in which it could claim.
async fn tempt(world: &World) {
    world.caught_up().await;
    tokio::time::sleep(Duration::from_millis(150)).await;
}

async fn gas_price(world: &World) -> Amount {
    Amount::from_units(world.anvil.rpc.node().get_gas_price().await.unwrap())
}

async fn leave(world: &World, user: &Broker) {
    user.ledger().request_retrieval(world.provider, None).await.unwrap();
}

/// Takes an answer on credit, and asks for its money back.
async fn debtor(world: &World, number: u8) -> Broker {
    let user = world.customer(number).await;
    world.post(&world.header(&user).await, talk(350)).await.id();
    leave(world, &user).await;
    user
}

#[tokio::test(flavor = "multi_thread")]
async fn hostile_customers_cost_at_most_their_credit_their_dust_and_one_claim_each() {
    let world = World::with_tables(THRIFTY).await;
    let (meter, price) = (GasMeter::start(&world.anvil).await, gas_price(&world).await);
    let pay = async |user: &Broker, amount| {
        user.inference().settle_fee(world.provider, "chat", amount).await.unwrap()
    };
    let (dripping, emptying) = (debtor(&world, 1).await, debtor(&world, 2).await);
    let (revoking, wavering) = (world.customer(3).await, world.customer(4).await);
    world.customer(5).await;
    let brief = async || world.builder(5).grant_lifetime(Duration::from_secs(3600)).connect().await;
    let (hostile, mut dusty_grants) = (5, 0);

    for round in 0..2 {
        for _ in 0..6 {
            world.buy(&world.device(3).await).await;
            world.buy(&brief().await.unwrap()).await;
            dusty_grants += 2;
        }
        revoking.inference().revoke_all(world.provider).await.unwrap();
        world.buy(&wavering).await;
        for amount in [None, Some(Amount::ZERO), Some(FEE), None] {
            wavering.ledger().request_retrieval(world.provider, amount).await.unwrap();
            tempt(&world).await;
        }
        leave(&world, &dripping).await;
        if round == 0 {
            assert_eq!(meter.read(&world.anvil).await, Burnt::default(), "no deadline is near");
        }
        // Before each deadline, near it and past it.
        for _ in 0..5 {
            pay(&dripping, Amount::from_units(1)).await;
            world.pass(LOCK_TIME * 3 / 8).await;
            tempt(&world).await;
        }
        if round == 0 {
            emptying.ledger().retrieve(world.provider).await.unwrap();
            pay(&emptying, CREDIT).await;
        }
    }

    let (burnt, status) = (meter.read(&world.anvil).await, world.status().await);
    println!("{burnt:?}, for {} of {} billed", status.earnings, status.billed);
    assert!(burnt.transactions <= hostile && burnt.gas <= ONE_CLAIM * hostile, "{burnt:?}");
    let dust = FEE * (dusty_grants + 2);
    let bound = CREDIT * 2 + dust + price * ONE_CLAIM * hostile;
    assert!(status.billed + burnt.coins - status.earnings <= bound, "{burnt:?} {status:?}");
    assert!(!status.earnings.is_zero(), "the last claims were made");

    // None of that holds up a claim that is worth its gas, even from one of them.
    let fee = hear(&world, &revoking, &talk(100)).await.unwrap().receipt.fee;
    leave(&world, &revoking).await;
    eventually("it is claimed", async || world.earnings().await >= status.earnings + fee).await;
}

#[tokio::test]
async fn a_rise_in_gas_gives_up_no_fee_and_costs_one_claim() {
    let world = World::with_tables(THRIFTY).await;
    let set_gas = async |gwei: u64| {
        let fee = U256::from(gwei * 10u64.pow(9));
        world.anvil.call("anvil_setNextBlockBaseFeePerGas", json!([fee])).await;
        world.anvil.mine(1).await;
    };
    world.customer(1).await;
    let (devices, mut fee) = (join_all((0..12).map(|_| world.device(1))).await, Amount::ZERO);
    for device in &devices {
        fee = hear(&world, device, &talk(100)).await.unwrap().receipt.fee;
    }
    set_gas(400).await;
    let meter = GasMeter::start(&world.anvil).await;
    for device in &devices[..3] {
        device.inference().revoke(world.provider).await.unwrap();
    }
    world.pass(LOCK_TIME / 2).await;
    tempt(&world).await;
    assert_eq!(meter.read(&world.anvil).await, Burnt::default());

    world.pass(LOCK_TIME / 4).await;
    eventually("one claim at a loss", async || world.earnings().await == fee).await;
    tempt(&world).await;
    let burnt = meter.read(&world.anvil).await;
    assert!(burnt.transactions == 1 && burnt.gas <= ONE_CLAIM, "{burnt:?}");
    set_gas(0).await;
    world.pass(LOCK_TIME / 20).await;
    eventually("the other ended grants", async || world.earnings().await == fee * 3).await;
    assert_eq!(world.claim().await, fee * 12);
}

#[tokio::test]
async fn a_voucher_that_comes_too_late_to_be_claimed_buys_no_new_credit() {
    let world = World::with_tables(THRIFTY).await;
    let user = world.customer(1).await;
    world.post(&world.header(&user).await, talk(350)).await.id();
    let owed = world.status().await.owed;
    let BillingHeader { payment, .. } = world.handmade(world.chain.domain(), |grant, terms| {
        grant.expiry = terms.deadline - 60 - (LOCK_TIME - 30)
    });
    let late = Response::of(world.http.post(world.url("settle")).json(&payment)).await;
    assert_eq!(late.refusal(), (401, GrantEnded));
    world.pass(60).await;
    tempt(&world).await;
    assert_eq!(world.status().await.owed, owed);
}

#[tokio::test]
async fn a_refund_that_outruns_a_claim_costs_its_gas_and_the_credit() {
    let world = World::with_tables(THRIFTY).await;
    let user = debtor(&world, 1).await;
    world.pass(LOCK_TIME).await;
    let meter = GasMeter::start(&world.anvil).await;
    let pay = async |amount| user.inference().settle_fee(world.provider, "chat", amount).await;
    let call = Ledger::retrieveCall { serving: world.chain.serving(), provider: world.provider };
    let paying = async { pay(CREDIT).await.unwrap() };
    world.outrun(1, world.chain.ledger(), call, paying).await;
    for _ in 0..3 {
        tempt(&world).await;
        pay(FEE).await.unwrap();
        world.pass(LOCK_TIME / 2).await;
    }
    let (burnt, status) = (meter.read(&world.anvil).await, world.status().await);
    assert!(burnt.transactions == 1 && burnt.gas <= ONE_CLAIM, "{burnt:?}");
    assert!(status.earnings.is_zero() && status.billed <= CREDIT, "{status:?}");
}

#[tokio::test]
async fn a_provider_that_stays_away_loses_its_unclaimed_fees_and_no_gas() {
    let mut world = World::new().await;
    let user = world.customer(1).await;
    world.buy(&user).await;
    world.claim().await;
    world.buy(&user).await;
    world.stop().await;
    leave(&world, &user).await;
    world.pass(LOCK_TIME).await;
    user.ledger().retrieve(world.provider).await.unwrap();

    let meter = GasMeter::start(&world.anvil).await;
    world.restart().await;
    tempt(&world).await;
    assert_eq!((world.claim().await, meter.read(&world.anvil).await), (FEE, Burnt::default()));
}

#[tokio::test]
async fn a_node_that_hides_a_refund_gets_no_more_served_than_the_sub_account_held() {
    let world = World::with_credit("1").await;
    world.customer(1).await;
    let mut budget = Budget::default();
    budget.top_up = coins("0.001");
    let user = world.builder(1).budget(budget).connect().await.unwrap();
    let mut headers = join_all((0..50).map(|_| world.header(&user))).await.into_iter();
    world.send(&headers.next().unwrap(), "hi").await.id();
    let held = user.ledger().statement().await.unwrap().sub_accounts[0].funds.balance;
    let block = world.anvil.call("eth_getBlockByNumber", json!(["latest", false])).await;
    world.provider_rpc.alter(move |relayed| {
        let request: Value = serde_json::from_str(&relayed.request_body).unwrap();
        let result = match request["method"].as_str() {
            Some("eth_blockNumber") => &block["number"],
            Some("eth_getBlockByNumber") if request["params"][0] == "latest" => &block,
            _ => return,
        };
        relayed.body = json!({"jsonrpc": "2.0", "id": request["id"], "result": result}).to_string();
    });
    leave(&world, &user).await;
    for header in headers {
        world.send(&header, "hi").await;
    }
    let billed = world.status().await.billed;
    assert!(FEE < billed && billed <= held && held < FEE * 50, "{billed} of {held}");
}
