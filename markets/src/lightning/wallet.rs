//! A wallet's invoices, and what has become of them.

use std::{sync::Arc, time::Duration};

use infertab_protocol::{B256, text::one_line};
use serde_json::{Value, json};

use super::{
    Invoice, Msat, Network,
    connection::Connection,
    lookout::Lookout,
    nwc::{Failure, Nwc},
    pace::Share,
    record::{Record, Shown},
};
use crate::{
    Error,
    event::{now, sha256},
};

/// A page of a wallet's history must fit an event.
const PAGE: usize = 20;
const MOST_PAGES: usize = 25;

/// A Lightning wallet. It is cheap to clone.
#[derive(Clone)]
pub struct Wallet(pub(super) Arc<Nwc>);

/// An invoice to be made.
#[derive(Clone, Debug)]
pub struct Demand {
    /// What it asks. Most wallets need whole satoshis.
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
    /// Not paid, or not yet, or not for sure.
    Pending,
    /// A hold invoice whose payment has arrived, and can be settled or cancelled.
    Accepted,
    /// Paid for good, with the preimage if the wallet gives it, and the routing fees.
    Settled(Option<B256>, Msat),
    /// Expired or cancelled.
    Failed,
}

fn of_hash(invoice: &Invoice) -> Value {
    json!({"payment_hash": format!("{:x}", invoice.hash)})
}

impl Wallet {
    /// Starts connecting.
    pub fn new(connection: Connection) -> Self {
        Self(Nwc::new(connection).into())
    }

    /// Tells this connection from others, and reveals nothing of it.
    pub(crate) fn fingerprint(&self) -> String {
        format!("{:x}", sha256(self.0.connection.keys.public_key().to_bytes()))[..16].into()
    }

    /// Whether it makes hold invoices.
    pub async fn holds(&self) -> Result<bool, Error> {
        Ok(self.0.abilities().await?.methods.contains("make_hold_invoice"))
    }

    /// Whether it has a method, and this connection the right to it, if it says.
    pub(crate) async fn offers(&self) -> Result<impl Fn(&str) -> bool + use<>, Error> {
        let allowed = self.0.ask("get_info", json!({})).await.unwrap_or_default();
        let methods = match &allowed["methods"] {
            Value::Array(_) => allowed["methods"].to_string(),
            _ => self.0.abilities().await?.methods,
        };
        Ok(move |method: &str| methods.is_empty() || methods.contains(method))
    }

    /// Whether its rate leaves room for another sale.
    pub(crate) fn has_room(&self) -> bool {
        self.0.pace.has_room(Share::NewInvoice)
    }

    /// Its name and its network, where it states them.
    pub async fn info(&self) -> Result<(String, Option<Network>), Error> {
        let info = self.0.ask("get_info", json!({})).await?;
        Ok((
            one_line(info["alias"].as_str().unwrap_or_default()),
            info["network"].as_str().and_then(|name| name.parse().ok()),
        ))
    }

    /// What it can spend.
    pub async fn balance(&self) -> Result<Msat, Error> {
        let balance = self.0.ask("get_balance", json!({})).await?["balance"].as_u64();
        balance.map(Msat).ok_or(Error::Wallet("it states no balance".into()))
    }

    /// Makes an invoice, and checks that it is the one asked for.
    pub async fn invoice(&self, demand: &Demand) -> Result<Invoice, Error> {
        let invoice = self.invoice_loosely(demand).await?;
        match demand.hashed && invoice.description_hash.is_none() {
            true => Err(Error::Wallet("it left the description's hash out of an invoice".into())),
            false => Ok(invoice),
        }
    }

    /// The same, but the description's hash may be missing, as it is with Coinos and Primal.
    pub(crate) async fn invoice_loosely(&self, demand: &Demand) -> Result<Invoice, Error> {
        // The payment can come before anything watches for it.
        drop(self.0.news());
        let mut params = json!({"amount": demand.amount, "expiry": demand.lifetime.as_secs()});
        let hash = demand.hashed.then(|| sha256(&demand.description));
        match hash {
            Some(hash) => params["description_hash"] = json!(format!("{hash:x}")),
            None => params["description"] = json!(demand.description),
        }
        if let Some(hash) = demand.hold {
            params["payment_hash"] = json!(format!("{hash:x}"));
        }
        let method = if demand.hold.is_some() { "make_hold_invoice" } else { "make_invoice" };
        let made = self.0.ask(method, params).await?;
        let is_asked_for = |invoice: &Invoice| {
            invoice.amount == demand.amount
                && demand.hold.is_none_or(|hash| hash == invoice.hash)
                && hash.zip(invoice.description_hash).is_none_or(|(ours, its)| ours == its)
        };
        let invoice = made["invoice"].as_str().and_then(|text| text.parse().ok());
        invoice.filter(is_asked_for).ok_or_else(|| {
            Error::Wallet(format!("it made another invoice than the one for {}", demand.amount))
        })
    }

    /// Looks up an invoice that it has made or paid.
    pub async fn status(&self, invoice: &Invoice) -> Result<Status, Error> {
        Ok(match self.look_up(invoice).await? {
            Shown::Paid(preimage, fees) => Status::Settled(preimage, fees),
            Shown::Held => Status::Accepted,
            Shown::Failed | Shown::Expired { .. } => Status::Failed,
            Shown::Pending | Shown::Open | Shown::Ended => Status::Pending,
            Shown::Missing => return Err(Error::Wallet("it does not know the invoice".into())),
        })
    }

    /// Says when to look up an invoice that it has made.
    pub(crate) async fn lookout(&self, invoice: &Invoice) -> Lookout {
        Lookout::incoming(self.0.clone(), invoice.hash).await
    }

    /// [`Shown::Ended`] only if nothing shows how it ended.
    pub(crate) async fn look_up(&self, invoice: &Invoice) -> Result<Shown, Failure> {
        match self.record(invoice).await? {
            Some(record) => self.weigh(&record, invoice).await,
            None => Ok(Shown::Missing),
        }
    }

    pub(super) async fn record(&self, invoice: &Invoice) -> Result<Option<Record>, Failure> {
        match self.0.ask("lookup_invoice", of_hash(invoice)).await {
            Err(failure) if failure.is_not_found() => Ok(None),
            found => found.map(|found| Some(Record(found))),
        }
    }

    /// A wallet that gives no `state` lists only what has succeeded, or may yet.
    pub(super) async fn weigh(&self, record: &Record, invoice: &Invoice) -> Result<Shown, Failure> {
        let shown = record.shows(invoice);
        if shown != Shown::Ended {
            return Ok(shown);
        }
        Ok(match self.search(invoice, record.is_outgoing(), false).await? {
            Listed::As(entry) => match entry.shows(invoice) {
                Shown::Paid(..) | Shown::Ended => record.as_paid(invoice),
                shown => shown,
            },
            Listed::Not => Shown::Failed,
            Listed::Unsure if record.ended_in_time(invoice, now()) => record.as_paid(invoice),
            Listed::Unsure => Shown::Ended,
        })
    }

    /// Looks for an invoice in the wallet's history, and with `unpaid` among what has not ended.
    pub(super) async fn search(
        &self,
        invoice: &Invoice,
        outgoing: bool,
        unpaid: bool,
    ) -> Result<Listed, Failure> {
        if !self.0.abilities().await?.methods.contains("list_transactions") {
            return Ok(Listed::Unsure);
        }
        let (from, way) = (invoice.earliest(), if outgoing { "outgoing" } else { "incoming" });
        let mut offset = 0;
        for _ in 0..MOST_PAGES {
            let params = json!({"from": from, "type": way, "unpaid": unpaid, "limit": PAGE, "offset": offset});
            let listed = match self.0.ask("list_transactions", params).await {
                Err(failure) if failure.is_not_offered() => break,
                listed => listed?,
            };
            let Some(page) = listed["transactions"].as_array() else { break };
            if let Some(found) = page.iter().cloned().map(Record).find(|it| it.is_of(invoice)) {
                return Ok(Listed::As(found));
            }
            // A wallet may give less than a page, and have more.
            if page.is_empty() {
                return Ok(Listed::Not);
            }
            offset += page.len();
        }
        Ok(Listed::Unsure)
    }

    /// Takes the payment that a hold invoice has accepted.
    pub async fn settle(&self, preimage: B256) -> Result<(), Error> {
        Ok(self.try_settle(preimage).await?)
    }

    /// Sends back what a hold invoice has accepted, and ends it.
    pub async fn cancel(&self, invoice: &Invoice) -> Result<(), Error> {
        Ok(self.try_cancel(invoice).await?)
    }

    pub(crate) async fn try_settle(&self, preimage: B256) -> Result<(), Failure> {
        let params = json!({"preimage": format!("{preimage:x}")});
        self.0.ask("settle_hold_invoice", params).await.map(drop)
    }

    pub(crate) async fn try_cancel(&self, invoice: &Invoice) -> Result<(), Failure> {
        self.0.ask("cancel_hold_invoice", of_hash(invoice)).await.map(drop)
    }
}

/// What a wallet's history has of an invoice.
pub(super) enum Listed {
    As(Record),
    Not,
    Unsure,
}
