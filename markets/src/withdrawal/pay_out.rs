//! The seller's side: the account is debited on disk, and then the invoice is paid once.

use std::time::Duration;

use infertab_provider::MarketBook;
use nostr::{event::Event, filter::Filter};
use serde_json::json;

use super::{
    REPLY, REQUEST, Reply, Request,
    fees::{Allowance, reserve, withdrawable},
};
use crate::{
    Error,
    event::{Draft, kinds, now, open, seal},
    lightning::{Invoice, LONGEST_FLIGHT, Msat, Paid, Word},
    seller::{self, Job, Order, Pay, Placed, Stage, Stand, Work, account_of, account_of_key},
};

const DAY: u64 = 24 * 3600;
const ALLOWANCE: &str = "allowance";
const FEE_LOOKUPS: usize = 3;

pub(crate) fn filters(stand: &Stand) -> Vec<Filter> {
    let requests = kinds([REQUEST]).pubkey(stand.keys.public_key());
    Vec::from_iter(stand.cashier.wallet().is_ok().then_some(requests))
}

fn allowances(stand: &Stand) -> MarketBook<Allowance, Order> {
    stand.sales.accounts().market_book("withdrawal fees")
}

fn reply(stand: &Stand, request: &Event, reply: &Reply) -> Result<Event, Error> {
    let sealed = seal(&stand.keys, &request.pubkey, json!(reply))?;
    Ok(Draft::new(REPLY, sealed).answering(request).sign(&stand.keys))
}

pub(crate) async fn refuse(stand: &Stand, request: &Event, words: &str) -> Result<(), Error> {
    let refusal = Reply { error: Some(words.into()), ..Reply::default() };
    stand.relays.publish_spare(&reply(stand, request, &refusal)?).await
}

pub(crate) async fn respond(stand: &Stand, request: &Event) -> Result<(), Error> {
    match answer(stand, request).await {
        Ok(Some(answer)) => stand.relays.publish_spare(&reply(stand, request, &answer)?).await,
        Ok(None) => Ok(()),
        Err(error) => refuse(stand, request, &error.for_customer()).await,
    }
}

/// `None` for an invoice that was seen before.
async fn answer(stand: &Stand, event: &Event) -> Result<Option<Reply>, Error> {
    let Request { credit, invoice } = open(&stand.keys, &event.pubkey, &event.content)?;
    let account = credit.as_deref().map_or(Ok(account_of_key(event.pubkey)), account_of)?;
    let mut error = None;
    if let Some(invoice) = invoice {
        let Some(id) = place(stand, &account, invoice).await? else { return Ok(None) };
        let Some(closed) = close(stand, &id).await? else { return Ok(None) };
        error = closed.failure();
    }
    let (credit_msat, withdrawable_msat) = standing(stand, &account).await?;
    Ok(Some(Reply { credit_msat, withdrawable_msat, error }))
}

/// What an account holds, and how much of that can be withdrawn now.
async fn standing(stand: &Stand, account: &str) -> Result<(Msat, Msat), Error> {
    let credit = stand.cashier.book.account(account).await?.credit;
    let allowance = allowances(stand).account(ALLOWANCE).await?;
    let left = allowance.left(stand.config.withdrawal_fees_msat, now() / DAY);
    Ok((credit, withdrawable(credit, left)))
}

async fn place(stand: &Stand, account: &str, invoice: Invoice) -> Result<Option<String>, Error> {
    if !stand.config.withdrawals {
        return Err(Error::Request(
            "this seller pays no credit back. It counts towards your next purchase".into(),
        ));
    }
    let id = format!("withdrawal {:x}", invoice.hash);
    if stand.cashier.book.order(&id).await?.is_some() {
        return Ok(None);
    }
    let ((credit, most), amount) = (standing(stand, account).await?, invoice.amount);
    invoice.check(invoice.network, most, now()).map_err(|it| Error::Request(it.to_string()))?;
    let price = (amount + reserve(amount)).min(credit);
    let (advance, day) = (amount + reserve(amount) - price, now() / DAY);
    let limit = stand.config.withdrawal_fees_msat;
    let take = move |allowance: &mut Allowance, _: &mut _| allowance.take(advance, limit, day);
    let crossed = || Error::Request("another request has just used this credit. Try again".into());
    if !allowances(stand).update(ALLOWANCE, "", take).await? {
        return Err(crossed());
    }
    let (account, job) = (Some(account.into()), Job::Withdrawal { invoice, advance });
    let request = seller::Request::new(Some(id.clone()), account, job, price, Pay::Prepaid);
    let placed = stand.cashier.place(request).await?;
    if !matches!(placed, Placed::New(_)) {
        give_back(stand, advance, day).await?;
    }
    match placed {
        Placed::New(_) => Ok(Some(id)),
        Placed::Known => Ok(None),
        Placed::Short(_) => Err(crossed()),
    }
}

async fn give_back(stand: &Stand, amount: Msat, day: u64) -> Result<(), Error> {
    let change = move |allowance: &mut Allowance, _: &mut _| allowance.give_back(amount, day);
    Ok(allowances(stand).update(ALLOWANCE, "", change).await?)
}

pub(crate) async fn see_to(stand: &Stand, id: &str) -> Result<(), Error> {
    close(stand, id).await.map(drop)
}

async fn close(stand: &Stand, id: &str) -> Result<Option<Order>, Error> {
    // With no wallet to ask, a payment that was begun must not be taken for one that failed.
    let wallet = stand.cashier.wallet()?;
    let work = async |order: Order| {
        let Job::Withdrawal { invoice, .. } = &order.job else { return Ok(Work::default()) };
        // The customer can hold the payment for days, and gains if it is taken for failed.
        let (mut paid, mut word) = (Paid::Unknown, Word::Doubtful);
        if order.stage == Stage::Paid {
            let ending =
                wallet.pay_and_tell(invoice, Duration::from_secs(LONGEST_FLIGHT), word).await;
            (paid, word) = (ending.paid, ending.word);
        }
        if paid == Paid::Unknown {
            paid = wallet.await_fate(invoice, word).await;
        }
        let mut fees = match paid {
            Paid::Failed(words) => {
                return Err(Error::peer("the seller's wallet did not pay", words));
            }
            Paid::Settled(_, fees) if fees > Msat::ZERO => Some(fees),
            _ => None,
        };
        // LNbits and Coinos state the fees only in a lookup. Fees that stay unknown count at their worst.
        for _ in 0..FEE_LOOKUPS {
            if fees.is_none() {
                fees = wallet.routing_fees(invoice).await;
            }
        }
        let fees = fees.unwrap_or(reserve(invoice.amount));
        let sellers_part = invoice.amount + fees - order.price;
        Ok(Work { unused: order.price - invoice.amount - fees, result: json!(sellers_part) })
    };
    let closed = stand.cashier.see_to(id, work).await?;
    if let Some(Order { job: Job::Withdrawal { advance, .. }, stage, placed_at, .. }) = &closed {
        let spent = if let Stage::Done(work) = stage { work.result.as_u64() } else { None };
        give_back(stand, *advance - Msat(spent.unwrap_or(0)), placed_at / DAY).await?;
    }
    Ok(closed)
}
