//! How real wallets differ from NIP-47, for the simulated wallet to imitate.

use std::str::FromStr;

use nostr::key::PublicKey;
use serde_json::{Value, json};

use super::bank::{Entry, NOT_FOUND, Refusal, State};
use crate::event::now;

/// A wallet that can be imitated. All of them invoice only whole satoshis.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WalletProduct {
    /// It gives no `state`, and a `settled_at` to what has expired or failed. It has only NIP-04,
    /// and no notifications.
    Lnbits,
    /// It holds payments. It says `expired` of all that is unsettled past its expiry, and reports
    /// most refusals as `INTERNAL`.
    AlbyHub,
    /// It allows 60 calls a minute, ignores `description_hash`, gives payments no `state`, and
    /// answers `PAYMENT_FAILED` to payments that are still on their way.
    Coinos,
    /// It ignores `description_hash`.
    Primal,
}

impl FromStr for WalletProduct {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim().to_lowercase().as_str() {
            "lnbits" => Ok(Self::Lnbits),
            "alby-hub" => Ok(Self::AlbyHub),
            "coinos" => Ok(Self::Coinos),
            "primal" => Ok(Self::Primal),
            _ => Err("the wallets are lnbits, alby-hub, coinos and primal"),
        }
    }
}

impl WalletProduct {
    /// Whether it makes hold invoices.
    pub fn holds(self) -> bool {
        self == Self::AlbyHub
    }

    /// The invoice that it makes when asked for `params`.
    pub(super) fn amend(self, params: &mut Value) -> Result<(), Refusal> {
        let amount = params["amount"].as_u64().unwrap_or(0);
        params["amount"] = match self {
            Self::Lnbits => amount / 1000 * 1000,
            Self::Coinos => amount.saturating_add(500) / 1000 * 1000,
            _ if amount.is_multiple_of(1000) => amount,
            _ => return Err(("INTERNAL", "the amount must be a whole number of satoshis")),
        }
        .into();
        if matches!(self, Self::Coinos | Self::Primal) {
            params["description_hash"].take();
        }
        Ok(())
    }

    pub(super) fn reword(self, refusal: Refusal) -> Refusal {
        match (self, refusal) {
            (Self::Lnbits, NOT_FOUND) => ("INTERNAL", "Payment not found"),
            (Self::Lnbits | Self::Coinos, ("INSUFFICIENT_BALANCE", words)) => {
                ("PAYMENT_FAILED", words)
            }
            (Self::AlbyHub, ("PAYMENT_FAILED" | "OTHER", words)) => ("INTERNAL", words),
            _ => refusal,
        }
    }

    pub(super) fn describe(self, entry: &Entry, viewer: PublicKey) -> Value {
        let (mut record, state) = (entry.describe(viewer), *entry.state.borrow());
        let (incoming, is_past) = (viewer == entry.payee, now() > entry.invoice.expires_at);
        let is_settled = matches!(state, State::Settled(_));
        match self {
            Self::Lnbits => {
                let ended = is_settled || state == State::Cancelled || (incoming && is_past);
                record["settled_at"] = json!(ended.then_some(entry.invoice.created_at));
                record["state"].take();
            }
            Self::AlbyHub if !is_settled => {
                let was_held = incoming && entry.payer.is_some() && state != State::Travelling;
                record["settle_deadline"] = json!(was_held.then_some(144));
                record["preimage"] = json!("");
                if is_past {
                    record["state"] = json!("expired");
                }
            }
            Self::Coinos if !incoming => drop(record["state"].take()),
            _ => {}
        }
        record
    }
}
