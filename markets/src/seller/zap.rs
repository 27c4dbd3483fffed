//! NIP-57: zap requests and receipts, and the LNURL endpoint that takes D4's deposits.

use std::{collections::HashMap, sync::Arc};

use axum::{
    Json, Router,
    extract::{Query, State},
    routing::get,
};
use nostr::event::Event;
use serde_json::{Value, json};

use super::{Job, Order, Pay, Request, Stage, Stand, Work, account_of_key};
use crate::{
    Error,
    config::Protocol,
    event::{Draft, Read, genuine},
    lightning::{Msat, ZAP_RECEIPT, ZAP_REQUEST},
};

pub(super) const PATH: &str = "/.well-known/lnurlp/_";
const LEAST: Msat = Msat::from_sats(1);
/// A deposit cannot be withdrawn, so a slip of the finger must stay small.
const MOST: Msat = Msat::from_sats(100_000);

pub(super) fn is_taken(stand: &Stand) -> bool {
    stand.config.offers_in(Protocol::D4).any(|offer| offer.token_msat > Msat::ZERO)
}

/// Checks a zap request by NIP-57's rules.
pub(crate) fn read(stand: &Stand, text: &str, amount: Msat) -> Result<Event, Error> {
    let unfit = |rule: &str| Error::Request(format!("the zap request {rule}"));
    let event = serde_json::from_str(text).ok().and_then(|event| genuine(event, ZAP_REQUEST).ok());
    let event = event.ok_or_else(|| unfit("is not a signed event of kind 9734"))?;
    if event.rows("p").count() != 1 || !event.has("p", stand.keys.public_key()) {
        Err(unfit("needs one `p` tag, with the seller's key"))
    } else if event.rows("e").count() > 1 {
        Err(unfit("may have one `e` tag at most"))
    } else if event.value("amount").is_some_and(|stated| stated != amount.0.to_string()) {
        Err(unfit(&format!("states another amount than {} msat", amount.0)))
    } else {
        Ok(event)
    }
}

/// The receipt of an order that was paid with the zap request `text`.
pub(crate) fn receipt(stand: &Stand, order: &Order, text: &str) -> Option<Event> {
    let request: Event = serde_json::from_str(text).ok()?;
    let copied = |draft: Draft, name| draft.each(name, request.value(name));
    let draft = ["p", "e", "a"].into_iter().fold(Draft::new(ZAP_RECEIPT, ""), copied);
    let draft = draft
        .tag("P", request.pubkey)
        .tag("bolt11", &order.invoice.as_ref()?.text)
        .tag("description", text)
        .each("preimage", order.preimage.map(|preimage| format!("{preimage:x}")));
    Some(draft.at(order.closed_at?).sign(&stand.keys))
}

pub(super) fn routes() -> Router<Arc<Stand>> {
    Router::new().route(PATH, get(endpoint))
}

async fn endpoint(
    State(stand): State<Arc<Stand>>,
    Query(query): Query<HashMap<String, String>>,
) -> Json<Value> {
    let reply = match query.get("amount") {
        _ if !is_taken(&stand) => Err(Error::Request("this seller takes no deposits".into())),
        Some(amount) => deposit(&stand, amount, query.get("nostr")).await,
        None => Ok(json!({
            "tag": "payRequest",
            "callback": format!("{}{PATH}", stand.sales.public_url()),
            "minSendable": LEAST,
            "maxSendable": MOST,
            "metadata": json!([["text/plain", "A deposit for D4 calls"]]).to_string(),
            "allowsNostr": true,
            "nostrPubkey": stand.keys.public_key(),
        })),
    };
    Json(reply.unwrap_or_else(|error| json!({"status": "ERROR", "reason": error.for_customer()})))
}

async fn deposit(stand: &Arc<Stand>, amount: &str, zap: Option<&String>) -> Result<Value, Error> {
    let place = stand.admit()?;
    let price = amount.parse().ok().map(Msat).filter(|amount| (LEAST..=MOST).contains(amount));
    let price =
        price.ok_or_else(|| Error::Request(format!("a deposit is from {LEAST} to {MOST}")))?;
    let zap =
        zap.ok_or(Error::Request("a deposit needs a zap request, to say whose it is".into()))?;
    let account = Some(account_of_key(read(stand, zap, price)?.pubkey));
    let request = Request {
        id: None,
        account,
        job: Job::Deposit { zap: zap.clone() },
        price,
        pay: Pay::Fresh,
        zap: Some(zap.clone()),
    };
    let order = stand.cashier.place_by_hash(request).await?;
    let id = order.id.clone();
    stand.spawn(move |stand| async move { see_to(&stand, &id).await.inspect(|()| drop(place)) });
    Ok(json!({"pr": order.invoice, "routes": []}))
}

pub(super) async fn see_to(stand: &Stand, id: &str) -> Result<(), Error> {
    let closed = stand
        .cashier
        .see_to(id, async |order| Ok(Work { unused: order.price, ..Work::default() }))
        .await?;
    let Some(order) = closed.filter(|order| order.stage != Stage::Expired) else { return Ok(()) };
    let Job::Deposit { zap } = &order.job else { return Ok(()) };
    let (Some(receipt), Ok(request)) =
        (receipt(stand, &order, zap), serde_json::from_str::<Event>(zap))
    else {
        return Ok(());
    };
    let named = stand
        .relays
        .named_by_stranger(request.rows("relays").flatten().map(String::as_str), stand.reach());
    tokio::join!(stand.relays.publish(&receipt), named.publish(&receipt)).0
}
