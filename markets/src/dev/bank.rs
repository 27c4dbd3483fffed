//! The simulated wallet's money: accounts that pay each other's regtest invoices. No I/O.

use std::{collections::HashMap, time::Duration};

use bitcoin::{
    hashes::{Hash, sha256::Hash as Sha256},
    secp256k1::{Secp256k1, SecretKey},
};
use indexmap::IndexMap;
use infertab_protocol::B256;
use lightning_invoice::{Currency, InvoiceBuilder, PaymentSecret};
use nostr::key::PublicKey;
use serde_json::{Value, json};
use tokio::sync::watch;

use crate::{
    event::{now, random, sha256},
    lightning::{Invoice, Msat},
};

pub(super) const NAME: &str = "infertab simulated wallet (no real money)";

/// NIP-47's code, and the words.
pub(super) type Refusal = (&'static str, &'static str);
pub(super) const NOT_FOUND: Refusal = ("NOT_FOUND", "no such invoice");

pub(super) struct Bank {
    node: SecretKey,
    pub(super) balances: HashMap<PublicKey, Msat>,
    invoices: IndexMap<B256, Entry>,
    pub(super) routing_fee: Msat,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    Unpaid,
    /// The money has left the payer, and has not reached the payee.
    Travelling,
    Held,
    Settled(u64),
    Cancelled,
}

pub(super) struct Entry {
    pub(super) invoice: Invoice,
    pub(super) payee: PublicKey,
    /// With the routing fee.
    pub(super) payer: Option<(PublicKey, Msat)>,
    /// A hold invoice has none until it is settled.
    pub(super) preimage: Option<B256>,
    pub(super) state: watch::Sender<State>,
}

pub(super) fn hex(params: &Value, name: &str) -> Option<B256> {
    params[name].as_str()?.parse().ok()
}

impl Bank {
    pub(super) fn new() -> Self {
        let node =
            SecretKey::from_slice(&random()[..]).expect("the bytes are those of a secret key");
        Self { node, balances: HashMap::new(), invoices: IndexMap::new(), routing_fee: Msat::ZERO }
    }

    pub(super) fn make(&mut self, payee: PublicKey, params: &Value) -> Result<&Entry, Refusal> {
        let (preimage, hold) = (random(), hex(params, "payment_hash"));
        let hash = hold.unwrap_or(sha256(preimage));
        let builder = InvoiceBuilder::new(Currency::Regtest)
            .amount_milli_satoshis(params["amount"].as_u64().unwrap_or(0))
            .expiry_time(Duration::from_secs(params["expiry"].as_u64().unwrap_or(3600)))
            .payment_hash(Sha256::from_byte_array(hash.0))
            .payment_secret(PaymentSecret(random().0))
            .current_timestamp()
            .min_final_cltv_expiry_delta(144);
        let builder = match hex(params, "description_hash") {
            Some(hash) => builder.description_hash(Sha256::from_byte_array(hash.0)),
            None => builder.description(format!(
                "{NAME}: {}",
                params["description"].as_str().unwrap_or_default()
            )),
        };
        let signed = builder
            .build_signed(|message| Secp256k1::new().sign_ecdsa_recoverable(message, &self.node));
        let invoice = signed.ok().and_then(|signed| signed.to_string().parse().ok());
        let entry = Entry {
            invoice: invoice.ok_or(("OTHER", "bad amount or description"))?,
            payee,
            payer: None,
            preimage: hold.is_none().then_some(preimage),
            state: watch::Sender::new(State::Unpaid),
        };
        Ok(self.invoices.entry(hash).or_insert(entry))
    }

    fn credit(&mut self, account: PublicKey, amount: Msat) {
        let balance = self.balances.entry(account).or_default();
        *balance = *balance + amount;
    }

    /// Takes the money from the payer.
    pub(super) fn send(
        &mut self,
        payer: PublicKey,
        invoice: &Invoice,
    ) -> Result<watch::Receiver<State>, Refusal> {
        let payable = |entry: &&mut Entry| {
            entry.invoice.text == invoice.text
                && *entry.state.borrow() == State::Unpaid
                && now() <= invoice.expires_at
        };
        let entry = self.invoices.get_mut(&invoice.hash).filter(payable);
        let entry = entry.ok_or(("PAYMENT_FAILED", "the invoice is unknown, used or expired"))?;
        let cost = invoice.amount + self.routing_fee;
        let balance = self.balances.get_mut(&payer).filter(|balance| **balance >= cost);
        let balance = balance.ok_or(("INSUFFICIENT_BALANCE", "the balance is too low"))?;
        (*balance, entry.payer) = (*balance - cost, Some((payer, self.routing_fee)));
        entry.state.send_replace(State::Travelling);
        Ok(entry.state.subscribe())
    }

    /// Brings a payment that was sent to its payee, and returns who that is.
    pub(super) fn arrive(&mut self, hash: B256) -> Option<PublicKey> {
        let entry =
            self.invoices.get(&hash).filter(|it| *it.state.borrow() == State::Travelling)?;
        entry.state.send_replace(State::Held);
        let (payee, preimage) = (entry.payee, entry.preimage);
        if preimage.is_some() {
            self.end(payee, Some(hash), preimage).ok()?;
        }
        Some(payee)
    }

    /// Settles with a preimage, and cancels without.
    pub(super) fn end(
        &mut self,
        payee: PublicKey,
        hash: Option<B256>,
        preimage: Option<B256>,
    ) -> Result<Value, Refusal> {
        let entry = hash.and_then(|hash| self.invoices.get_mut(&hash));
        let entry = entry.filter(|entry| entry.payee == payee).ok_or(NOT_FOUND)?;
        let state = *entry.state.borrow();
        let (next, to) = match (state, preimage) {
            (State::Held, Some(_)) => (State::Settled(now()), Some((payee, Msat::ZERO))),
            (State::Unpaid | State::Travelling | State::Held, None) => {
                (State::Cancelled, entry.payer)
            }
            _ => return Err(("OTHER", "the invoice is not held")),
        };
        entry.preimage = preimage;
        entry.state.send_replace(next);
        let amount = entry.invoice.amount;
        to.into_iter().for_each(|(account, fee)| self.credit(account, amount + fee));
        Ok(json!({}))
    }

    /// What an account has made or paid, the newest first.
    pub(super) fn entries_of(&self, me: PublicKey) -> impl Iterator<Item = &Entry> {
        self.invoices.values().rev().filter(move |entry| entry.concerns(me))
    }

    pub(super) fn find(&self, me: PublicKey, hash: Option<B256>) -> Result<&Entry, Refusal> {
        let entry = hash.and_then(|hash| self.invoices.get(&hash));
        entry.filter(|entry| entry.concerns(me)).ok_or(NOT_FOUND)
    }
}

impl Entry {
    fn concerns(&self, me: PublicKey) -> bool {
        self.payee == me || self.payer.is_some_and(|(payer, _)| payer == me)
    }

    /// As NIP-47 has it.
    pub(super) fn describe(&self, viewer: PublicKey) -> Value {
        let (state, incoming) = (*self.state.borrow(), viewer == self.payee);
        let (name, settled_at) = match state {
            State::Held if incoming => ("accepted", None),
            State::Unpaid | State::Travelling | State::Held => ("pending", None),
            State::Settled(at) => ("settled", Some(at)),
            State::Cancelled => ("failed", None),
        };
        let preimage = self.preimage.filter(|_| incoming || settled_at.is_some());
        json!({
            "type": if incoming { "incoming" } else { "outgoing" },
            "state": name,
            "invoice": self.invoice.text,
            "payment_hash": format!("{:x}", self.invoice.hash),
            "preimage": preimage.map(|preimage| format!("{preimage:x}")),
            "amount": self.invoice.amount,
            "fees_paid": self.payer.filter(|_| !incoming).map_or(Msat::ZERO, |(_, fee)| fee),
            "created_at": self.invoice.created_at,
            "expires_at": self.invoice.expires_at,
            "settled_at": settled_at,
        })
    }
}
