//! Compares the engine's record, the book, the customers' receipts and the chain.

use std::collections::{HashMap, HashSet};

use futures::StreamExt;
use infertab_broker::Broker;
use infertab_protocol::{
    Address, Amount, B256, BillingHeader, Outcome, Receipt, SignedReceipt, flow::WINDOW,
};
use serde_json::Value;

use super::customer::{Customer, LONG, may_pass};
use crate::support::*;

/// What a customer knows at the end.
pub(super) struct Record {
    broker: Broker,
    deposited: Amount,
    top_ups: usize,
    receipts: Vec<Receipt>,
    read: HashMap<B256, u64>,
}

impl From<Customer<'_>> for Record {
    fn from(Customer { broker, deposited, top_ups, receipts, read, .. }: Customer) -> Self {
        Self { broker, deposited, top_ups, receipts, read }
    }
}

pub(super) async fn audit(world: &World, customers: &[Record]) {
    let delivered: Vec<_> = customers.iter().flat_map(|customer| &customer.receipts).collect();
    let read: HashMap<_, _> = customers.iter().flat_map(|customer| customer.read.clone()).collect();
    let served = world.engine.bodies.lock().unwrap().clone();
    let named: Vec<Value> = served
        .iter()
        .filter_map(|body| serde_json::from_str::<Value>(body).unwrap().get("user").cloned())
        .collect();
    assert!(named.len() >= 500, "{} served", served.len());
    assert_eq!(
        named.iter().collect::<HashSet<_>>().len(),
        named.len(),
        "a header was served twice"
    );
    assert!(
        world.status().await.requests >= served.len() as u64,
        "a request reached the engine before the book"
    );

    let (mut book, mut billed) = (HashMap::new(), HashMap::<Address, Amount>::new());
    let headers: HashSet<_> = world.front.billing_headers().into_iter().collect();
    let lookups = headers.iter().map(async |header| {
        let header = BillingHeader::decode(header).unwrap();
        let url = world.direct(&format!("/services/chat/v1/signature/{}", header.chat_id()));
        (header, Response::of(world.http.get(url)).await)
    });
    let mut lookups = futures::stream::iter(lookups).buffer_unordered(8);
    while let Some((header, response)) = lookups.next().await {
        if response.status == 200 {
            let receipt = serde_json::from_str::<SignedReceipt>(&response.text).unwrap().message;
            *billed.entry(header.payment.grant.message.user).or_default() += receipt.fee;
            book.insert(receipt.voucher, receipt);
        }
    }
    assert!(
        delivered.iter().all(|receipt| book.get(&receipt.voucher) == Some(*receipt)),
        "a delivered receipt is not in the book"
    );
    for outcome in [Outcome::Completed, Outcome::Cancelled, Outcome::Failed] {
        assert!(
            book.values().filter(|receipt| receipt.outcome == outcome).count() > 100,
            "{outcome:?}"
        );
    }

    let long = book.values().filter_map(|receipt| Some((receipt, *read.get(&receipt.request)?)));
    let (mut extended, mut broken) = (0, 0);
    for (receipt, read) in long {
        assert!(receipt.usage.output_tokens <= read + WINDOW, "{receipt:?} after {read} tokens");
        extended += usize::from(receipt.usage.output_tokens > WINDOW);
        broken += usize::from(receipt.outcome == Outcome::Cancelled);
    }
    assert!(extended >= 2 && broken >= 5, "{extended} passed a window, and {broken} broke off");

    let (served, delivered) = (served.len(), delivered.len());
    let status = world.status().await;
    assert_eq!((status.billed, status.owed), (billed.values().copied().sum(), Amount::ZERO));
    let top_ups = match world.chain.token() {
        Some(_) => audit_wallets(world, customers, &billed).await,
        None => audit_ledgers(world, customers, &billed).await,
    };
    assert!(top_ups > customers.len(), "{top_ups} top-ups");
    println!(
        "{served} served, {delivered} receipts delivered, {extended} long, {broken} broken, {top_ups} top-ups, {} earned",
        status.billed
    );
}

/// Each leaves, and has then paid their receipts and their relay fees. Returns the number of top-ups.
async fn audit_wallets(
    world: &World,
    customers: &[Record],
    billed: &HashMap<Address, Amount>,
) -> usize {
    let (mut top_ups, mut paid) = (0, Amount::ZERO);
    for Record { broker, .. } in customers {
        let user = broker.user().unwrap();
        top_ups += world.relayed(user).await.len();
        let held = async || world.chain.statement(user).await.unwrap().unwrap().total;
        while !held().await.is_zero() {
            let left = broker.inference().leave(world.provider).await;
            assert!(left.as_ref().is_ok() || left.as_ref().is_err_and(may_pass), "{left:?}");
        }
        world.assert_paid(user, billed[&user]).await;
        paid += billed[&user] + world.relay_fees_of(user).await;
    }
    assert_eq!(world.earnings().await, paid);
    world.assert_books([world.provider]).await;
    top_ups
}

/// Returns the number of top-ups.
async fn audit_ledgers(
    world: &World,
    customers: &[Record],
    billed: &HashMap<Address, Amount>,
) -> usize {
    let (earnings, mut held) = (world.claim().await, Amount::ZERO);
    for Record { broker, deposited, .. } in customers {
        let total = world.chain.statement(broker.user().unwrap()).await.unwrap().unwrap().total;
        let (accepted, signed) = world.accepted_and_signed(broker).await;
        let billed = billed[&broker.user().unwrap()];
        assert_eq!((*deposited - total, accepted), (billed, billed), "a user pays their receipts");
        // Each runs one request at a time, and may still be paying for the one before.
        assert!(signed - accepted <= (WINDOW_AND_PROMPT + micro(4) * LONG) * 2, "{signed}");
        held += total;
    }
    assert_eq!(earnings, billed.values().copied().sum());
    let in_contracts = world.anvil.rpc.balance(world.chain.ledger()).await.unwrap()
        + world.anvil.rpc.balance(world.chain.serving()).await.unwrap();
    let deposited = customers.iter().map(|customer| customer.deposited).sum();
    assert_eq!((held + earnings, in_contracts), (deposited, deposited));
    customers.iter().map(|customer| customer.top_ups).sum()
}
