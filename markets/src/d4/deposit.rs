//! Paying a worker ahead, with a zap.

use std::time::Duration;

use nostr::{event::Event, key::PublicKey};
use serde_json::json;
use tokio::time::timeout;
use url::Url;

use crate::{
    Buyer, Error,
    buyer::{LightningPayment, wallet_refusal},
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
    let endpoint = endpoint.ok_or(Error::Peer("the worker's profile takes no zaps".into()))?;
    let (terms, lnurl) = (buyer.get_json(&endpoint).await?, lnurl::encode(&endpoint));
    let signer = terms["nostrPubkey"].as_str().and_then(|key| PublicKey::from_hex(key).ok());
    let callback = terms["callback"]
        .as_str()
        .and_then(|url| Url::parse(url).ok())
        .filter(|_| terms["allowsNostr"] == true && signer.is_some());
    let mut callback =
        callback.ok_or(Error::Peer("the worker's Lightning address takes no zaps".into()))?;
    let needed = needed.max(Msat(terms["minSendable"].as_u64().unwrap_or(0)));
    let amount = needed.rounded_up().min(payment.most()).max(needed);
    if let Some(most) = terms["maxSendable"].as_u64().map(Msat).filter(|most| amount > *most) {
        return Err(Error::Request(format!(
            "the call needs a deposit of {amount}, and the worker takes {most} at most. Lower its cap"
        )));
    }
    let zap = Draft::new(ZAP_REQUEST, "")
        .answering(negotiation)
        .tag("k", negotiation.kind.as_u16())
        .tag("amount", amount.0)
        .tag("lnurl", &lnurl)
        .row("relays", buyer.relays.urls());
    let zap = json!(zap.sign(&buyer.keys)).to_string();
    callback
        .query_pairs_mut()
        .append_pair("amount", &amount.0.to_string())
        .append_pair("nostr", &zap)
        .append_pair("lnurl", &lnurl);
    let reply = buyer.get_json(callback.as_str()).await?;
    let refused =
        || Error::peer("the worker takes no deposit", reply["reason"].as_str().unwrap_or_default());
    let invoice: Invoice = reply["pr"].as_str().ok_or_else(refused)?.parse()?;
    // Coinos and Primal leave the hash out.
    if invoice.description_hash.is_some_and(|hash| hash != sha256(&zap)) {
        return Err(Error::Invoice("it holds another hash than the zap request's".into()));
    }
    if invoice.amount < amount {
        return Err(Error::Invoice(format!("it asks {}, and the zap is {amount}", invoice.amount)));
    }
    let mut receipts = buyer.relays.watch([kinds([ZAP_RECEIPT]).event(negotiation.id)]).await?;
    let ending = payment.pay(&invoice.text, Some(amount)).await?.await;
    if !matches!(ending.paid, Paid::Settled(..)) {
        let silent = || Error::Wallet("it has not said whether the deposit went through".into());
        return Err(wallet_refusal(&ending).unwrap_or_else(silent));
    }
    let ours = |receipt: Event| {
        signer == Some(receipt.pubkey)
            && receipt.has("bolt11", &invoice.text)
            && receipt.has("description", &zap)
    };
    timeout(RECEIPT_TIME, async { while !ours(receipts.next().await) {} }).await.ok();
    Ok(())
}
