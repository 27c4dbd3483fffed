//! The buyer's side: find offers, post, pay once, and poll.

use std::time::Duration;

use infertab_broker::{
    journal::Journal,
    routing::{Delivery, Listing, Market, Purchase, Rules},
};
use nostr::{
    event::Event,
    filter::{Filter, SingleLetterTag},
    key::PublicKey,
};
use reqwest::Method;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};
use url::Url;

use super::{CREDIT, OFFER, Offering, ZAP_RECEIPT, ZAP_REQUEST, header_json};
use crate::{
    Buyer, Error,
    buyer::{Fetched, LightningPayment, Served, chat, seller_of},
    event::{Draft, Read, ago, genuine, kinds, sha256},
    lightning::{self, Invoice, lnurl},
    schema,
};

/// An offer that has missed several heartbeats is stale.
const STALE: u64 = 15 * 60;
const FIRST_POLL: Duration = Duration::from_millis(100);
const LONGEST_POLL: Duration = Duration::from_secs(2);

/// The NIP-105 market.
#[derive(Clone)]
pub struct Nip105(pub Buyer);

/// What an API answered.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Called {
    /// The response's body.
    pub body: Vec<u8>,
    /// The zap receipt, if one was asked for and the seller gave a true one.
    pub receipt: Option<Event>,
}

impl Nip105 {
    /// Every service that is up.
    pub async fn offerings(&self) -> Result<Vec<Offering>, Error> {
        self.find(kinds([OFFER])).await
    }

    /// Those whose tag `d`, `s`, `t`, `i` or `o` has this value.
    pub async fn tagged(&self, tag: char, value: &str) -> Result<Vec<Offering>, Error> {
        let tag = SingleLetterTag::from_char(tag)
            .map_err(|_| Error::Request("a tag's name is one letter".into()))?;
        self.find(kinds([OFFER]).custom_tag(tag, value)).await
    }

    async fn find(&self, filter: Filter) -> Result<Vec<Offering>, Error> {
        let events = self.0.relays.fetch(filter.since(ago(STALE))).await?;
        Ok(events
            .iter()
            .filter_map(|event| Offering::read(event, self.0.options.max_quote))
            .collect())
    }

    /// Refuses a seller unless its NIP-05 name is on its endpoint's host, and the host confirms it.
    pub async fn screen(&self, listing: &Listing) -> Result<(), Error> {
        let profile = self.0.profile(seller_of(listing)?).await?;
        let endpoint = Url::parse(&listing.offer.url)
            .map_err(|error| Error::peer("the endpoint is no URL", error))?;
        let name = profile["nip05"].as_str().and_then(|name| name.split_once('@'));
        let (name, _) = name
            .filter(|(_, host)| host.eq_ignore_ascii_case(endpoint.authority()))
            .ok_or(Error::Peer("it has no NIP-05 name on its endpoint's host".into()))?;
        let mut url = endpoint;
        url.set_path("/.well-known/nostr.json");
        url.query_pairs_mut().clear().append_pair("name", name);
        match self.0.get_json(url.as_str()).await?["names"][name] == *listing.seller {
            true => Ok(()),
            false => Err(Error::Peer("its host does not confirm its NIP-05 name".into())),
        }
    }

    /// Calls any API within the `rules`. With `zap`, the request is signed with the buyer's key and
    /// earns a zap receipt.
    pub async fn call(
        &self,
        offering: &Offering,
        body: &Value,
        zap: bool,
        rules: &Rules,
    ) -> Result<Called, Error> {
        schema::check(&offering.schema, body, "the request")?;
        let (mut listing, body) = (offering.listing.clone(), body.to_string());
        let request = infertab_protocol::Request::parse(
            infertab_protocol::Route::Chat,
            body.as_bytes(),
            listing.offer.default_max_tokens,
        );
        listing.flat_price =
            request.map_or(listing.flat_price, |request| listing.cost(request.bounds));
        let purchase = self.0.reserve(listing, None, rules).await?;
        let mut payment = LightningPayment::begin(&self.0, purchase.clone()).await?;
        let called = self
            .exchange(&purchase, &mut payment, body, zap && offering.receipts)
            .await
            .and_then(|called| {
                let response = serde_json::from_slice(&called.body).unwrap_or_default();
                chat::unless_error(&response)?;
                let served =
                    Served { usage: chat::usage(&response), evidence: json!({"zapReceipt": called.receipt.as_ref().map(|receipt| receipt.id)}) };
                Ok((called, served))
            });
        payment.end(called).await
    }

    async fn exchange(
        &self,
        purchase: &Purchase,
        payment: &mut LightningPayment,
        body: String,
        zap: bool,
    ) -> Result<Called, Error> {
        let (buyer, listing) = (&self.0, purchase.listing());
        if buyer.options.require_nip05 {
            self.screen(listing).await?;
        }
        let zap = zap.then(|| {
            let draft = Draft::new(lightning::ZAP_REQUEST, &body)
                .tag("p", &listing.seller)
                .tag("a", format!("{OFFER}:{}:{}", listing.seller, listing.offer.name))
                .row("relays", buyer.relays.urls());
            header_json(&draft.sign(&buyer.keys))
        });
        // A free service answers the request itself, which can take as long as any answer.
        let mut request =
            buyer.request(Method::POST, &listing.offer.url)?.timeout(purchase.timeout());
        request =
            request.header("content-type", "application/json").header(CREDIT, &payment.secret);
        if let Some(zap) = &zap {
            request = request.header(ZAP_REQUEST, zap);
        }
        let first = buyer.fetch(request.body(body), purchase.most_bytes()).await?;
        let reply = first.json();
        match first.status {
            200 => return Ok(Called { body: first.body, receipt: None }),
            202 | 402 => {}
            _ => return Err(refusal(&first)),
        }
        let url = reply["successAction"]["url"]
            .as_str()
            .ok_or(Error::Peer("the seller names no URL for the result".into()))?;
        // Nothing is paid for a result that may not be fetched.
        drop(buyer.request(Method::GET, url)?);
        if first.status == 402 {
            let invoice: Invoice = reply["pr"].as_str().unwrap_or_default().parse()?;
            if zap.as_ref().is_some_and(|zap| invoice.description_hash != Some(sha256(zap))) {
                return Err(Error::Invoice("it does not hold the hash of the zap request".into()));
            }
            // A zap is paid for whole, beside whatever the account holds.
            let has_change = reply["changeMsat"].as_u64().is_some_and(|change| change > 0);
            if has_change || zap.is_none() {
                payment.draws_on_account(has_change);
            }
            drop(payment.pay(&invoice.text, None).await?);
        }
        let done = tokio::select! {
            done = self.poll(url, purchase.most_bytes(), payment.deadline) => done?,
            refused = payment.refused() => return Err(refused),
        };
        let receipt = done
            .headers
            .get(ZAP_RECEIPT)
            .and_then(|value| serde_json::from_slice(value.as_bytes()).ok());
        let receipt = receipt
            .and_then(|receipt| genuine(receipt, lightning::ZAP_RECEIPT).ok())
            .filter(|receipt| {
                receipt.value("description") == zap.as_deref()
                    && receipt.value("bolt11") == reply["pr"].as_str()
            });
        let receipt = match receipt {
            Some(receipt) if self.may_sign_receipts(listing, receipt.pubkey).await => Some(receipt),
            _ => None,
        };
        Ok(Called { body: done.body, receipt })
    }

    /// The seller may, and the key that its Lightning address names.
    async fn may_sign_receipts(&self, listing: &Listing, signer: PublicKey) -> bool {
        let named = async {
            let profile = self.0.profile(seller_of(listing).ok()?).await.ok()?;
            let terms = self.0.get_json(&lnurl::endpoint(&profile)?).await.ok()?;
            PublicKey::from_hex(terms["nostrPubkey"].as_str()?).ok()
        };
        signer.to_hex() == listing.seller || named.await == Some(signer)
    }

    /// A 402 here is never paid, and a seller that is away may be restarting.
    async fn poll(&self, url: &str, limit: usize, deadline: Instant) -> Result<Fetched, Error> {
        let mut pause = FIRST_POLL;
        loop {
            sleep(pause).await;
            let cause = match self.0.fetch(self.0.request(Method::GET, url)?, limit).await {
                Ok(done) if done.status == 200 => return Ok(done),
                Ok(waiting) if matches!(waiting.status, 202 | 402) => {
                    Error::Peer("the result did not come in time".into())
                }
                Ok(busy) if busy.status == 429 || busy.status >= 500 => refusal(&busy),
                Ok(refused) => return Err(refusal(&refused)),
                Err(error) => error,
            };
            if Instant::now() >= deadline {
                return Err(cause);
            }
            pause = (pause * 5 / 4).min(LONGEST_POLL);
        }
    }
}

fn refusal(response: &Fetched) -> Error {
    let words = chat::error_words(&response.json()).unwrap_or_default();
    match Error::peer(&format!("the seller answered {}", response.status), words) {
        Error::Peer(words) if matches!(response.status, 400 | 413 | 422) => Error::Request(words),
        error => error,
    }
}

#[async_trait::async_trait]
impl Market for Nip105 {
    async fn listings(&self) -> Result<Vec<Listing>, infertab_broker::Error> {
        Ok(self.offerings().await?.into_iter().map(|offering| offering.listing).collect())
    }

    async fn probe(&self, listing: &Listing) -> Result<(), infertab_broker::Error> {
        self.0.can_pay(listing)?;
        if self.0.options.require_nip05 {
            self.screen(listing).await?;
        }
        // The protocol has no free question, so any reply at all will do.
        Ok(self
            .0
            .fetch(self.0.request(Method::OPTIONS, &listing.offer.url)?, 1 << 20)
            .await
            .map(drop)?)
    }

    async fn buy(&self, purchase: Purchase) -> Result<Delivery, infertab_broker::Error> {
        let (request, stream) = chat::unstreamed(purchase.body())?;
        let mut payment = LightningPayment::begin(&self.0, purchase.clone()).await?;
        let called = self.exchange(&purchase, &mut payment, request.to_string(), false).await;
        let response = called.and_then(|called| {
            chat::answered(serde_json::from_slice(&called.body).unwrap_or_default())
        });
        Ok(chat::deliver(
            payment.end(response.map(|response| chat::served(response, Value::Null))).await?,
            stream,
        ))
    }

    async fn recover(&self, _: &Journal) -> Result<(), infertab_broker::Error> {
        Ok(self.0.recover().await?)
    }
}
