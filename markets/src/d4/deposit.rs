//! Paying a worker ahead, with a zap.

use std::time::Duration;

use nostr::event::Event;
use serde_json::json;
use tokio::time::timeout;
use url::Url;

use crate::{
    Buyer, Error,
    buyer::LightningPayment,
    event::{Draft, Read, kinds, sha256},
    lightning::{Invoice, Msat, Paid, ZAP_RECEIPT, ZAP_REQUEST, lnurl},
};

/// Not every worker's receipt reaches the client's relays.
const RECEIPT_TIME: Duration = Duration::from_secs(20);

/// Zaps the `negotiation`, and returns when its worker has had time to count the payment.
pub(super) async fn deposit(
    buyer: &Buyer,
    payment: &mut LightningPayment,
    negotiation: &Event,
    needed: Msat,
) -> Result<(), Error> {
    buyer.wallet()?;
    let endpoint = lnurl::endpoint(&buyer.profile(negotiation.pubkey).await?);
    let terms = buyer
        .get_json(&endpoint.ok_or(Error::Peer("the worker's profile takes no zaps".into()))?)
        .await?;
    let callback = terms["callback"]
        .as_str()
        .and_then(|url| Url::parse(url).ok())
        .filter(|_| terms["allowsNostr"] == true);
    let mut callback =
        callback.ok_or(Error::Peer("the worker's Lightning address takes no zaps".into()))?;
    let amount = needed.max(Msat(terms["minSendable"].as_u64().unwrap_or(0)));
    let zap = Draft::new(ZAP_REQUEST, "")
        .answering(negotiation)
        .tag("amount", amount.0)
        .row("relays", buyer.relays.urls());
    let zap = json!(zap.sign(&buyer.keys)).to_string();
    callback
        .query_pairs_mut()
        .append_pair("amount", &amount.0.to_string())
        .append_pair("nostr", &zap);
    let reply = buyer.get_json(callback.as_str()).await?;
    let refused =
        || Error::peer("the worker takes no deposit", reply["reason"].as_str().unwrap_or_default());
    let invoice: Invoice = reply["pr"].as_str().ok_or_else(refused)?.parse()?;
    if invoice.description_hash != Some(sha256(&zap)) {
        return Err(Error::Invoice("it does not hold the hash of the zap request".into()));
    }
    let mut receipts = buyer.relays.watch([kinds([ZAP_RECEIPT]).event(negotiation.id)]).await?;
    match payment.pay(&invoice.text, Some(amount)).await?.await {
        Paid::Failed(reason) => return Err(Error::Wallet(format!("nothing was paid: {reason}"))),
        Paid::Unknown => {
            return Err(Error::Wallet("it has not said whether the deposit went through".into()));
        }
        Paid::Settled(..) => {}
    }
    let ours = |receipt: Event| {
        receipt.has("bolt11", &invoice.text) && terms["nostrPubkey"] == receipt.pubkey.to_hex()
    };
    timeout(RECEIPT_TIME, async { while !ours(receipts.next().await) {} }).await.ok();
    Ok(())
}
