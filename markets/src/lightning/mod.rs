//! Lightning: amounts, invoices, and a wallet behind Nostr Wallet Connect.

mod connection;
mod invoice;
pub(crate) mod lnurl;
mod lookout;
mod nwc;
mod pace;
mod paying;
mod proof;
mod record;
mod wallet;

use std::{fmt, iter::Sum, ops};

pub use connection::Connection;
pub(crate) use connection::Encryption;
use infertab_protocol::Amount;
pub use invoice::{Invoice, Network};
pub(crate) use nwc::{INFO, REQUEST, RESPONSE};
pub use paying::Paid;
pub(crate) use paying::{Ending, LONGEST_FLIGHT, Word};
pub use proof::Proof;
pub(crate) use record::Shown;
use serde::{Deserialize, Serialize};
pub use wallet::{Demand, Status, Wallet};

/// The name of the currency in listings and in the journal. One whole unit is a satoshi.
pub const SAT: &str = "sat";
pub(crate) const ZAP_REQUEST: u16 = 9734;
pub(crate) const ZAP_RECEIPT: u16 = 9735;
const UNITS_PER_MSAT: u128 = 10u128.pow(15);

/// Thousandths of a satoshi. Arithmetic saturates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Msat(pub u64);

impl Msat {
    /// Nothing.
    pub const ZERO: Self = Self(0);

    /// So many whole satoshis.
    pub const fn from_sats(sats: u64) -> Self {
        Self(sats.saturating_mul(1000))
    }

    /// The whole satoshis in it.
    pub const fn sats(self) -> u64 {
        self.0 / 1000
    }

    /// Rounded up to whole satoshis, which are all that most wallets invoice.
    pub const fn rounded_up(self) -> Self {
        Self::from_sats(self.0.div_ceil(1000))
    }

    /// As an amount of the currency [`SAT`].
    pub const fn amount(self) -> Amount {
        Amount::from_units(self.0 as u128 * UNITS_PER_MSAT)
    }

    /// From an amount of the currency [`SAT`], rounded down.
    pub fn within(amount: Amount) -> Self {
        Self((amount.units() / UNITS_PER_MSAT).try_into().unwrap_or(u64::MAX))
    }
}

impl fmt::Display for Msat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} sats", self.amount())
    }
}

impl ops::Add for Msat {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl ops::Sub for Msat {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl ops::Mul<u64> for Msat {
    type Output = Self;
    fn mul(self, count: u64) -> Self {
        Self(self.0.saturating_mul(count))
    }
}

impl Sum for Msat {
    fn sum<I: Iterator<Item = Self>>(amounts: I) -> Self {
        amounts.fold(Self::ZERO, ops::Add::add)
    }
}
