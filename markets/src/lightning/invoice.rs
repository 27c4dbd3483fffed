use std::{fmt, str::FromStr};

use bitcoin::hashes::Hash;
use infertab_protocol::B256;
use lightning_invoice::{Bolt11Invoice, Bolt11InvoiceDescriptionRef, Currency};
use serde::{Deserialize, Serialize};

use super::Msat;
use crate::{Error, event::sha256};

/// An invoice must leave a payment this many seconds to find its way.
const TIME_TO_PAY: u64 = 5;
/// How many seconds the clocks of two nodes may differ.
const SKEW: u64 = 600;

/// Which Bitcoin an invoice is for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Network {
    #[default]
    Mainnet,
    Testnet,
    Signet,
    Regtest,
}

impl FromStr for Network {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim().to_lowercase().as_str() {
            "mainnet" | "bitcoin" => Ok(Self::Mainnet),
            "testnet" => Ok(Self::Testnet),
            "signet" => Ok(Self::Signet),
            "regtest" => Ok(Self::Regtest),
            _ => Err("a Lightning network is mainnet, testnet, signet or regtest"),
        }
    }
}

impl TryFrom<String> for Network {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// A BOLT11 invoice with an amount and a valid signature.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
#[non_exhaustive]
pub struct Invoice {
    /// As it is written.
    pub text: String,
    /// What it asks.
    pub amount: Msat,
    /// The SHA-256 of the preimage that paying it reveals.
    pub hash: B256,
    /// The Unix second at which it was made.
    pub created_at: u64,
    /// The last Unix second at which it can be paid.
    pub expires_at: u64,
    /// Its Bitcoin.
    pub network: Network,
    /// The hash that it has in place of a description.
    pub description_hash: Option<B256>,
    /// The node that signed it, in hex.
    pub payee: String,
}

impl FromStr for Invoice {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let text = text.trim().to_lowercase();
        let text = text.strip_prefix("lightning:").unwrap_or(&text);
        let invoice: Bolt11Invoice =
            text.parse().map_err(|error| Error::Invoice(format!("it is not BOLT11 ({error})")))?;
        let amount = invoice.amount_milli_satoshis().filter(|amount| *amount > 0);
        Ok(Self {
            text: text.into(),
            amount: Msat(amount.ok_or(Error::Invoice("it states no amount".into()))?),
            hash: invoice.payment_hash().to_byte_array().into(),
            created_at: invoice.duration_since_epoch().as_secs(),
            expires_at: invoice.expires_at().map_or(u64::MAX, |at| at.as_secs()),
            network: match invoice.currency() {
                Currency::Bitcoin => Network::Mainnet,
                Currency::BitcoinTestnet => Network::Testnet,
                Currency::Signet => Network::Signet,
                Currency::Regtest | Currency::Simnet => Network::Regtest,
            },
            description_hash: match invoice.description() {
                Bolt11InvoiceDescriptionRef::Hash(hash) => Some(hash.0.to_byte_array().into()),
                Bolt11InvoiceDescriptionRef::Direct(_) => None,
            },
            payee: invoice.get_payee_pub_key().to_string(),
        })
    }
}

impl TryFrom<String> for Invoice {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        text.parse()
    }
}

impl From<Invoice> for String {
    fn from(invoice: Invoice) -> Self {
        invoice.text
    }
}

impl Invoice {
    /// Refuses it unless it is for `network`, asks no more than `most`, and can still be paid.
    pub fn check(&self, network: Network, most: Msat, now: u64) -> Result<(), Error> {
        Err(Error::Invoice(if self.network != network {
            format!("it is for {}, and this wallet is set to {network}", self.network)
        } else if self.amount > most {
            format!("it asks {}, and the most agreed is {most}", self.amount)
        } else if self.expires_at < now + TIME_TO_PAY {
            "it has expired. If every invoice has, check this machine's clock".into()
        } else if self.created_at > now + SKEW {
            "it is dated in the future. If every invoice is, check this machine's clock".into()
        } else {
            return Ok(());
        }))
    }

    /// The earliest that any wallet can have dated a payment of it.
    pub(super) fn earliest(&self) -> u64 {
        self.created_at.saturating_sub(2 * SKEW)
    }

    /// Whether `preimage` is the one that paying it reveals.
    pub fn is_proved_by(&self, preimage: B256) -> bool {
        sha256(preimage) == self.hash
    }
}
