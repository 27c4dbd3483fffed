//! Trying a seller's wallet, to say what it cannot do before a customer finds out.

use std::{fmt, time::Duration};

use serde::Serialize;
use tokio::time::timeout;

use crate::{
    Error,
    config::{Config, Protocol},
    d4, dvmcp,
    lightning::{Connection, Demand, Msat, Shown, Wallet},
    nip105, nip174,
};

const PATIENCE: Duration = Duration::from_secs(10);

/// Something that a seller's wallet cannot do.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Shortfall {
    /// The markets that it affects.
    pub markets: Vec<&'static str>,
    /// Whether nothing can be sold there for Lightning.
    #[serde(rename = "stopsSales")]
    pub stops_sales: bool,
    /// What happens, and what to do.
    pub message: String,
}

impl fmt::Display for Shortfall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let what = if self.stops_sales { "cannot serve" } else { "is limited in" };
        write!(f, "the Lightning wallet {what} {}: {}", self.markets.join(", "), self.message)
    }
}

fn paid_markets(config: &Config) -> Vec<&'static str> {
    let sells = |protocol| config.offers_in(protocol).any(|offer| !offer.is_free());
    let markets = [
        (nip105::MARKET, sells(Protocol::Nip105)),
        (nip174::MARKET, sells(Protocol::Nip174)),
        (dvmcp::MARKET, config.charges_for_tools()),
        (d4::MARKET, sells(Protocol::D4)),
    ];
    markets.into_iter().filter_map(|(market, is_paid)| is_paid.then_some(market)).collect()
}

/// Has the wallet make and look up an invoice that nobody is shown, and lists what it lacks for
/// the markets in `config`.
pub async fn check_wallet(config: &Config, connection: Connection) -> Vec<Shortfall> {
    let (markets, wallet) = (paid_markets(config), Wallet::new(connection));
    if markets.is_empty() {
        return Vec::new();
    }
    let message = match timeout(PATIENCE, limits(&wallet, &markets, config.withdrawals)).await {
        Ok(Ok(limits)) => return limits,
        Ok(Err(Error::Wallet(words))) => {
            format!("{words}. Its connection needs the rights to make and to look up invoices")
        }
        Ok(Err(error)) => error.to_string(),
        Err(_) => {
            format!("it did not answer in {} seconds. Check that it runs", PATIENCE.as_secs())
        }
    };
    vec![Shortfall { markets, stops_sales: true, message }]
}

async fn limits(
    wallet: &Wallet,
    markets: &[&'static str],
    pays_out: bool,
) -> Result<Vec<Shortfall>, Error> {
    let demand = Demand {
        amount: Msat::from_sats(1),
        description: "infertab checks the wallet".into(),
        hashed: true,
        lifetime: Duration::from_secs(60),
        hold: None,
    };
    let invoice = match wallet.invoice_loosely(&demand).await {
        Ok(invoice) => invoice,
        Err(_) => wallet.invoice(&Demand { hashed: false, ..demand }).await?,
    };
    let (shown, offers) = tokio::join!(wallet.look_up(&invoice), wallet.offers());
    let (shown, offers) = (shown?, offers?);
    if matches!(shown, Shown::Missing | Shown::Paid(..)) {
        return Err(Error::Wallet("it does not show a new invoice as unpaid".into()));
    }
    let no_hash = invoice.description_hash.is_none();
    let limits = [
        (
            no_hash,
            &[nip105::MARKET][..],
            "it leaves a zap's hash out of invoices, so requests with a zap are refused",
        ),
        (
            no_hash,
            &[d4::MARKET],
            "it leaves a zap's hash out of invoices, so clients that check it make no deposit",
        ),
        (
            shown == Shown::Open && !offers("list_transactions"),
            markets,
            "it does not say whether an invoice was paid or has expired, so a late payment is not credited. Give its connection the right to list transactions",
        ),
        (
            pays_out && !offers("pay_invoice"),
            markets,
            "customers cannot withdraw their credit. Give its connection the right to pay, or set `withdrawals = false`",
        ),
        (
            pays_out && offers("pay_invoice") && shown == Shown::Open,
            markets,
            "it answers as LNbits does, which takes no other call during a payment. So a customer who holds a withdrawal can pause all sales. `withdrawals = false` prevents that",
        ),
    ];
    let shortfall = |(applies, affected, message): (bool, &[&'static str], &str)| {
        let markets: Vec<_> = affected.iter().copied().filter(|it| markets.contains(it)).collect();
        let is_one = applies && !markets.is_empty();
        is_one.then(|| Shortfall { markets, stops_sales: false, message: message.into() })
    };
    Ok(limits.into_iter().filter_map(shortfall).collect())
}
