//! NIP-57: zap requests and receipts, and the LNURL endpoint that takes D4's deposits.

use std::{collections::HashMap, sync::Arc};

use axum::{
    Json, Router,
    extract::{Query, State},
    routing::get,
};
use nostr::{
    event::{Event, EventId},
    key::PublicKey,
};
use serde_json::{Value, json};

use super::{Job, Order, Pay, Request, Stage, Stand, Work, account_of_key};
use crate::{
    Error,
    config::Protocol,
    event::{Draft, Read, genuine},
    lightning::{Msat, ZAP_RECEIPT, ZAP_REQUEST, lnurl},
};

const PATH: &str = "/.well-known/lnurlp/_";
const LEAST: Msat = Msat::from_sats(1);
/// A deposit is in a stranger's hands, so a slip of the finger must stay small.
const MOST: Msat = Msat::from_sats(100_000);

pub(super) fn is_taken(stand: &Stand) -> bool {
    stand.config.offers_in(Protocol::D4).any(|offer| offer.token_msat > Msat::ZERO)
}

pub(super) fn lnurl(stand: &Stand) -> String {
    lnurl::encode(&format!("{}{PATH}", stand.sales.public_url()))
}

/// Checks a zap request by NIP-57's rules, and gives the amount that it states.
pub(crate) fn read(stand: &Stand, text: &str) -> Result<(Event, Option<Msat>), Error> {
    let unfit = |rule: &str| Error::Request(format!("the zap request {rule}"));
    let event = serde_json::from_str(text).ok().and_then(|event| genuine(event, ZAP_REQUEST).ok());
    let event = event.ok_or_else(|| unfit("is not a signed event of kind 9734"))?;
    if let Some(rule) = broken_rule(&event, stand.keys.public_key(), &lnurl(stand)) {
        return Err(unfit(rule));
    }
    let amount = event.value("amount").map(|stated| stated.parse().map(Msat)).transpose();
    Ok((event, amount.map_err(|_| unfit("needs whole msat in its `amount` tag"))?))
}

fn broken_rule(request: &Event, seller: PublicKey, lnurl: &str) -> Option<&'static str> {
    let once = |name, is_valid: &dyn Fn(&str) -> bool| {
        request.rows(name).count() <= 1 && request.values(name).all(is_valid)
    };
    let is_coordinate = |text: &str| match text.splitn(3, ':').collect::<Vec<_>>()[..] {
        [kind, key, _] => kind.parse::<u16>().is_ok() && PublicKey::from_hex(key).is_ok(),
        _ => false,
    };
    let rules = [
        (
            request.rows("p").count() == 1 && request.has("p", seller),
            "needs one `p` tag, with the seller's key",
        ),
        (
            once("e", &|id| EventId::from_hex(id).is_ok()),
            "may have one `e` tag at most, with an event's id",
        ),
        (request.values("a").all(is_coordinate), "needs KIND:KEY:NAME in its `a` tag"),
        (
            once("P", &|key| key == seller.to_hex()),
            "may have one `P` tag at most, with the key that signs the receipt",
        ),
        (
            once("lnurl", &|named| named.eq_ignore_ascii_case(lnurl)),
            "has an `lnurl` tag for another recipient",
        ),
    ];
    rules.into_iter().find_map(|(holds, rule)| (!holds).then_some(rule))
}

/// The receipt of an order that was paid with the zap request `text`.
pub(crate) fn receipt(stand: &Stand, order: &Order, text: &str) -> Option<Event> {
    let request: Event = serde_json::from_str(text).ok()?;
    let copied = |draft: Draft, name| draft.each(name, request.value(name));
    let draft = ["p", "e", "a", "k"].into_iter().fold(Draft::new(ZAP_RECEIPT, ""), copied);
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
    let (request, stated) = read(stand, zap)?;
    if stated.is_some_and(|stated| stated != price) {
        let other = format!("the zap request states another amount than {} msat", price.0);
        return Err(Error::Request(other));
    }
    let (account, job) = (Some(account_of_key(request.pubkey)), Job::Deposit { zap: zap.clone() });
    let request = Request::new(None, account, job, price, Pay::Fresh);
    let request = Request { zap: Some(zap.clone()), amount: Some(price), ..request };
    let order =
        stand.cashier.place_by_hash(request).await.map_err(|it| in_whole_sats(it, price))?;
    let id = order.id.clone();
    stand.spawn(move |stand| async move { see_to(&stand, &id).await.inspect(|()| drop(place)) });
    Ok(json!({"pr": order.invoice, "routes": []}))
}

/// Names the likely cause when the wallet has refused an `amount` that the customer chose.
pub(crate) fn in_whole_sats(error: Error, amount: Msat) -> Error {
    match error {
        Error::Wallet(_) if amount != amount.rounded_up() => Error::Request(format!(
            "the seller's wallet made no invoice for {amount}. Send whole satoshis: {} msat",
            amount.rounded_up().0
        )),
        error => error,
    }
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

#[test]
fn a_zap_request_keeps_each_rule_of_nip57() {
    let (payer, seller) = (nostr::key::Keys::generate(), crate::event::keys_from("s").public_key());
    let broken = |tags: &[(&str, &str)]| {
        let draft = Draft::new(ZAP_REQUEST, "").tag("p", seller);
        let draft = tags.iter().fold(draft, |draft, (name, value)| draft.tag(name, value));
        broken_rule(&draft.sign(&payer), seller, "lnurl1ours").unwrap_or_default()
    };
    let (key, other) = (&seller.to_hex(), &payer.public_key().to_hex());
    let offer = &format!("31402:{key}:a:b");
    assert_eq!(broken(&[("e", key), ("a", offer), ("P", key), ("lnurl", "LNURL1OURS")]), "");
    for tags in [
        &[("p", other.as_str())][..],
        &[("e", key), ("e", other)],
        &[("e", "note")],
        &[("a", "31402:someone:chat")],
        &[("P", other)],
        &[("lnurl", "lnurl1theirs")],
    ] {
        assert!(broken(tags).contains(&format!("`{}`", tags[0].0)), "{tags:?}");
    }
}
