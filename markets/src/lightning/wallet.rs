//! NIP-47, the client's side.

use std::{str::FromStr, sync::Arc, time::Duration};

use infertab_protocol::{B256, text::one_line};
use nostr::{
    key::{Keys, PublicKey},
    nips::{nip04, nip47::NostrWalletConnectUri},
};
use serde_json::{Value, json};
use tokio::{
    sync::OnceCell,
    time::{sleep, timeout},
};
use url::Url;

use super::{Invoice, Msat, Network};
use crate::{
    Error,
    event::{Draft, Read, keys_from, kinds, now, seal, unseal},
    relay::{Relays, parse_url},
};

pub(crate) const INFO: u16 = 13194;
pub(crate) const REQUEST: u16 = 23194;
pub(crate) const RESPONSE: u16 = 23195;
const PATIENCE: Duration = Duration::from_secs(15);
/// How often a payment under way is looked up, in case the wallet's reply is lost.
const LOOK_EVERY: Duration = Duration::from_secs(3);
/// After any other error, the payment may still be on its way.
const NOT_SENT: [&str; 8] = [
    "PAYMENT_FAILED",
    "INSUFFICIENT_BALANCE",
    "QUOTA_EXCEEDED",
    "RESTRICTED",
    "UNAUTHORIZED",
    "RATE_LIMITED",
    "NOT_IMPLEMENTED",
    "UNSUPPORTED_ENCRYPTION",
];

/// A Nostr Wallet Connect URI. It is a secret, so it does not print.
#[derive(Clone)]
pub struct Connection {
    service: PublicKey,
    keys: Keys,
    relays: Vec<Url>,
}

impl FromStr for Connection {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let unfit = "that is not a Nostr Wallet Connect URI, which is nostr+walletconnect://KEY?relay=URL&secret=HEX";
        let uri: NostrWalletConnectUri =
            text.trim_start_matches('\u{feff}').trim().parse().map_err(|_| unfit)?;
        let relays =
            uri.relays.iter().map(|relay| parse_url(relay.as_str())).collect::<Result<_, _>>()?;
        Ok(Self { service: uri.public_key, keys: Keys::new(uri.secret), relays })
    }
}

impl Connection {
    /// A Nostr identity that lasts as long as this connection, and that nobody can link to it.
    pub fn identity(&self) -> Keys {
        keys_from(self.keys.secret_key().as_secret_bytes())
    }
}

/// A Lightning wallet. It is cheap to clone.
#[derive(Clone)]
pub struct Wallet(Arc<Inner>);

struct Inner {
    connection: Connection,
    relays: Relays,
    abilities: OnceCell<Abilities>,
}

struct Abilities {
    nip44: bool,
    holds: bool,
}

/// An invoice to be made.
#[derive(Clone, Debug)]
pub struct Demand {
    /// What it asks.
    pub amount: Msat,
    /// What it is for.
    pub description: String,
    /// Whether it holds only the description's hash, as a zap's does.
    pub hashed: bool,
    /// How long it can be paid.
    pub lifetime: Duration,
    /// Makes it a hold invoice for this payment hash.
    pub hold: Option<B256>,
}

/// Where an invoice stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// Not paid, or not yet.
    Pending,
    /// A hold invoice whose payment has arrived, and can be settled or cancelled.
    Accepted,
    /// Paid for good, with the preimage if the wallet gives it, and the routing fees.
    Settled(Option<B256>, Msat),
    /// Expired or cancelled.
    Failed,
}

/// How a payment ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Paid {
    /// With the preimage, unless the wallet gave a wrong one, and the routing fees.
    Settled(Option<B256>, Msat),
    /// No money left, for this reason.
    Failed(String),
    /// The wallet has not said in time.
    Unknown,
}

fn preimage(result: &Value, invoice: &Invoice) -> Option<B256> {
    result["preimage"].as_str()?.parse().ok().filter(|preimage| invoice.is_proved_by(*preimage))
}

fn fees(result: &Value) -> Msat {
    Msat(result["fees_paid"].as_u64().unwrap_or(0))
}

fn refusal(response: &Value) -> Option<String> {
    let error = Some(&response["error"]).filter(|error| !error.is_null())?;
    let text = |name: &str| error[name].as_str().unwrap_or_default();
    Some(one_line(&format!("{} ({})", text("message"), text("code"))))
}

impl Wallet {
    /// Starts connecting.
    pub fn new(connection: Connection) -> Self {
        let relays = Relays::new(connection.relays.clone());
        Self(Arc::new(Inner { connection, relays, abilities: OnceCell::new() }))
    }

    async fn abilities(&self) -> Result<&Abilities, Error> {
        let Inner { connection, relays, abilities } = &*self.0;
        let read = async || {
            let info = relays.fetch(kinds([INFO]).author(connection.service)).await;
            let info = info.map_err(|error| Error::Wallet(error.to_string()))?;
            // A wallet that says nothing has only the older encryption.
            let nip44 = info
                .first()
                .and_then(|info| info.value("encryption"))
                .is_some_and(|list| list.contains("nip44_v2"));
            let holds = info.first().is_some_and(|info| info.content.contains("make_hold_invoice"));
            Ok(Abilities { nip44, holds })
        };
        abilities.get_or_try_init(read).await
    }

    /// Whether it makes hold invoices.
    pub async fn holds(&self) -> Result<bool, Error> {
        Ok(self.abilities().await?.holds)
    }

    /// Prepares a request, and returns what sends it and waits for the response. So an error here
    /// means that the wallet has not seen it.
    async fn prepare(
        &self,
        method: &str,
        params: Value,
    ) -> Result<impl Future<Output = Result<Value, Error>>, Error> {
        let (nip44, Connection { service, keys, .. }) =
            (self.abilities().await?.nip44, &self.0.connection);
        let failed = |error: &dyn ToString| Error::Wallet(error.to_string());
        let request = json!({"method": method, "params": params}).to_string();
        let draft = match nip44 {
            true => {
                Draft::new(REQUEST, seal(keys, service, request)?).tag("encryption", "nip44_v2")
            }
            false => Draft::new(
                REQUEST,
                nip04::encrypt(keys.secret_key(), service, request)
                    .map_err(|error| failed(&error))?,
            ),
        };
        // A wallet that comes back later must not act on it then.
        let request = draft.tag("p", service).tag("expiration", now() + 60).sign(keys);
        let responses =
            self.0.relays.watch([kinds([RESPONSE]).author(*service).event(request.id)]).await;
        let mut responses = responses.map_err(|error| failed(&error))?;
        Ok(async move {
            self.0.relays.publish(&request).await.map_err(|error| failed(&error))?;
            let sealed = responses.next().await.content;
            let text = match nip44 {
                true => unseal(keys, service, &sealed).map_err(|error| failed(&error))?,
                false => nip04::decrypt(keys.secret_key(), service, sealed)
                    .map_err(|error| failed(&error))?,
            };
            serde_json::from_str(&text).map_err(|error| failed(&error))
        })
    }

    async fn ask(&self, method: &str, params: Value) -> Result<Value, Error> {
        let silent = |_| {
            Error::Wallet(format!(
                "it did not answer `{method}` in {} seconds. Check that it is running",
                PATIENCE.as_secs()
            ))
        };
        let mut response =
            timeout(PATIENCE, self.prepare(method, params).await?).await.map_err(silent)??;
        refusal(&response)
            .map_or_else(|| Ok(response["result"].take()), |refusal| Err(Error::Wallet(refusal)))
    }

    /// Its name and its network, where it states them.
    pub async fn info(&self) -> Result<(String, Option<Network>), Error> {
        let info = self.ask("get_info", json!({})).await?;
        Ok((
            one_line(info["alias"].as_str().unwrap_or_default()),
            info["network"].as_str().and_then(|name| name.parse().ok()),
        ))
    }

    /// What it can spend.
    pub async fn balance(&self) -> Result<Msat, Error> {
        let balance = self.ask("get_balance", json!({})).await?["balance"].as_u64();
        balance.map(Msat).ok_or(Error::Wallet("it states no balance".into()))
    }

    /// Makes an invoice, and checks that it is the one asked for.
    pub async fn invoice(&self, demand: &Demand) -> Result<Invoice, Error> {
        let mut params = json!({"amount": demand.amount, "expiry": demand.lifetime.as_secs()});
        let hash = demand.hashed.then(|| crate::event::sha256(&demand.description));
        match hash {
            Some(hash) => params["description_hash"] = json!(format!("{hash:x}")),
            None => params["description"] = json!(demand.description),
        }
        if let Some(hash) = demand.hold {
            params["payment_hash"] = json!(format!("{hash:x}"));
        }
        let made = self
            .ask(if demand.hold.is_some() { "make_hold_invoice" } else { "make_invoice" }, params)
            .await?;
        let invoice = made["invoice"].as_str().and_then(|text| text.parse().ok()).filter(
            |invoice: &Invoice| {
                invoice.amount == demand.amount
                    && demand.hold.is_none_or(|hash| hash == invoice.hash)
                    && hash.is_none_or(|hash| Some(hash) == invoice.description_hash)
            },
        );
        invoice.ok_or(Error::Wallet("it made another invoice than the one asked for".into()))
    }

    /// Looks up an invoice that it has made or paid.
    pub async fn status(&self, invoice: &Invoice) -> Result<Status, Error> {
        let found = self
            .ask("lookup_invoice", json!({"payment_hash": format!("{:x}", invoice.hash)}))
            .await?;
        // Older wallets have no `state`. A preimage says nothing: the maker of an invoice always has it.
        Ok(match (found["state"].as_str(), found["settled_at"].as_u64()) {
            (Some("settled"), _) | (None, Some(1..)) => {
                Status::Settled(preimage(&found, invoice), fees(&found))
            }
            (Some("accepted"), _) => Status::Accepted,
            (Some("failed" | "expired"), _) => Status::Failed,
            _ => Status::Pending,
        })
    }

    /// Takes the payment that a hold invoice has accepted.
    pub async fn settle(&self, preimage: B256) -> Result<(), Error> {
        self.ask("settle_hold_invoice", json!({"preimage": format!("{preimage:x}")}))
            .await
            .map(drop)
    }

    /// Sends back what a hold invoice has accepted, and ends it.
    pub async fn cancel(&self, invoice: &Invoice) -> Result<(), Error> {
        self.ask("cancel_hold_invoice", json!({"payment_hash": format!("{:x}", invoice.hash)}))
            .await
            .map(drop)
    }

    /// Asks once for an invoice to be paid, and waits up to `patience` for the outcome. A hold
    /// invoice has one only when its seller settles or cancels.
    pub async fn pay(&self, invoice: &Invoice, patience: Duration) -> Paid {
        let response = match self.prepare("pay_invoice", json!({"invoice": invoice.text})).await {
            Ok(response) => response,
            Err(error) => return Paid::Failed(error.to_string()),
        };
        let told = async {
            let response = response.await.ok()?;
            match refusal(&response) {
                None => Some(Paid::Settled(
                    preimage(&response["result"], invoice),
                    fees(&response["result"]),
                )),
                Some(why) => NOT_SENT
                    .iter()
                    .any(|code| response["error"]["code"] == *code)
                    .then_some(Paid::Failed(why)),
            }
        };
        let looked_up = async {
            loop {
                sleep(LOOK_EVERY).await;
                match self.status(invoice).await {
                    Ok(Status::Settled(preimage, fees)) => return Paid::Settled(preimage, fees),
                    Ok(Status::Failed) => return Paid::Failed("the payment failed".into()),
                    _ => {}
                }
            }
        };
        let outcome = async {
            tokio::select! {
                Some(paid) = told => paid,
                paid = looked_up => paid,
            }
        };
        timeout(patience, outcome).await.unwrap_or(Paid::Unknown)
    }
}
