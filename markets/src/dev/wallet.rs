use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use bitcoin::{
    hashes::{Hash, sha256::Hash as Sha256},
    secp256k1::{Secp256k1, SecretKey},
};
use infertab_protocol::B256;
use lightning_invoice::{Currency, InvoiceBuilder, PaymentSecret};
use nostr::{
    event::Event,
    key::{Keys, PublicKey},
};
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;
use url::Url;

use crate::{
    Error,
    event::{Draft, kinds, now, open, random, seal, sha256},
    lightning::{INFO, Invoice, Msat, REQUEST, RESPONSE},
    relay::Relays,
};

const NAME: &str = "infertab simulated wallet (no real money)";
const METHODS: &str = "get_info get_balance make_invoice pay_invoice lookup_invoice";
const HOLD_METHODS: &str = " make_hold_invoice settle_hold_invoice cancel_hold_invoice";

type Refusal = (&'static str, &'static str);

/// Accounts that pay each other's regtest invoices in memory, behind Nostr Wallet Connect.
pub struct SimulatedWallet {
    bank: Arc<Bank>,
    services: Mutex<Vec<AbortOnDropHandle<()>>>,
}

struct Bank {
    relays: Relays,
    node: SecretKey,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    balances: HashMap<PublicKey, Msat>,
    invoices: HashMap<B256, Entry>,
}

struct Entry {
    invoice: Invoice,
    payee: PublicKey,
    payer: Option<PublicKey>,
    /// A hold invoice has none until it is settled.
    preimage: Option<B256>,
    state: watch::Sender<&'static str>,
}

fn hex(params: &Value, name: &str) -> Option<B256> {
    params[name].as_str()?.parse().ok()
}

impl SimulatedWallet {
    /// The name that it gives of itself, and puts in its invoices.
    pub const NAME: &str = NAME;

    /// A wallet service on `relay`, with no accounts yet.
    pub fn new(relay: &Url) -> Self {
        let node =
            SecretKey::from_slice(&random()[..]).expect("the bytes are those of a secret key");
        let bank = Bank { relays: Relays::new([relay.clone()]), node, state: Mutex::default() };
        Self { bank: bank.into(), services: Mutex::default() }
    }

    /// Opens an account, and returns its Nostr Wallet Connect URI.
    pub async fn open(&self, balance: Msat, hold_invoices: bool) -> Result<String, Error> {
        let (bank, service, client) = (self.bank.clone(), Keys::generate(), Keys::generate());
        bank.state().balances.insert(service.public_key(), balance);
        let methods = format!("{METHODS}{}", if hold_invoices { HOLD_METHODS } else { "" });
        bank.relays
            .publish(&Draft::new(INFO, &methods).tag("encryption", "nip44_v2").sign(&service))
            .await?;
        let mut requests =
            bank.relays.watch([kinds([REQUEST]).author(client.public_key())]).await?;
        let query = url::form_urlencoded::Serializer::new(String::new())
            .extend_pairs(bank.relays.urls().map(|relay| ("relay", relay.as_str())))
            .append_pair("secret", &client.secret_key().to_secret_hex())
            .finish();
        let uri = format!("nostr+walletconnect://{}?{query}", service.public_key());
        let serving = tokio::spawn(async move {
            loop {
                tokio::spawn(bank.clone().respond(
                    service.clone(),
                    methods.clone(),
                    requests.next().await,
                ));
            }
        });
        self.services
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .push(AbortOnDropHandle::new(serving));
        Ok(uri)
    }
}

impl Bank {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn respond(
        self: Arc<Self>,
        service: Keys,
        methods: String,
        event: Event,
    ) -> Result<(), Error> {
        let request: Value = open(&service, &event.pubkey, &event.content)?;
        let (method, params, me) = (
            request["method"].as_str().unwrap_or_default(),
            &request["params"],
            service.public_key(),
        );
        let methods: Vec<_> = methods.split(' ').collect();
        let result = match method {
            _ if !methods.contains(&method) => Err(("NOT_IMPLEMENTED", "no such method")),
            "get_info" => Ok(json!({"alias": NAME, "network": "regtest", "methods": methods})),
            "get_balance" => Ok(json!({"balance": self.state().balances.get(&me)})),
            "make_invoice" => self.make(me, params, None),
            "make_hold_invoice" => self.make(me, params, hex(params, "payment_hash")),
            "pay_invoice" => self.pay(me, params).await,
            "lookup_invoice" => self.state().look_up(me, params),
            "settle_hold_invoice" => {
                self.state().end(me, hex(params, "preimage").map(sha256), hex(params, "preimage"))
            }
            _ => self.state().end(me, hex(params, "payment_hash"), None),
        };
        let response = match result {
            Ok(result) => json!({"result_type": method, "result": result}),
            Err((code, message)) => {
                json!({"result_type": method, "error": {"code": code, "message": message}})
            }
        };
        let sealed = seal(&service, &event.pubkey, response)?;
        self.relays.publish(&Draft::new(RESPONSE, sealed).answering(&event).sign(&service)).await
    }

    fn make(&self, payee: PublicKey, params: &Value, hold: Option<B256>) -> Result<Value, Refusal> {
        let preimage = random();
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
        let invoice = signed
            .ok()
            .and_then(|signed| signed.to_string().parse().ok())
            .ok_or(("OTHER", "bad amount or description"))?;
        let entry = Entry {
            invoice,
            payee,
            payer: None,
            preimage: hold.is_none().then_some(preimage),
            state: watch::Sender::new("pending"),
        };
        Ok(self.state().invoices.entry(hash).or_insert(entry).describe(payee))
    }

    async fn pay(&self, payer: PublicKey, params: &Value) -> Result<Value, Refusal> {
        let invoice: Invoice = params["invoice"]
            .as_str()
            .and_then(|text| text.parse().ok())
            .ok_or(("PAYMENT_FAILED", "bad invoice"))?;
        let mut state = self.state().send(payer, &invoice)?;
        state.wait_for(|state| *state != "accepted").await.ok();
        match self.state().invoices.get(&invoice.hash).and_then(|entry| entry.preimage) {
            Some(preimage) => Ok(json!({"preimage": format!("{preimage:x}"), "fees_paid": 0})),
            None => Err(("PAYMENT_FAILED", "the payee cancelled the invoice")),
        }
    }
}

impl State {
    fn credit(&mut self, account: PublicKey, amount: Msat) {
        let balance = self.balances.entry(account).or_default();
        *balance = *balance + amount;
    }

    fn send(
        &mut self,
        payer: PublicKey,
        invoice: &Invoice,
    ) -> Result<watch::Receiver<&'static str>, Refusal> {
        let payable = |entry: &&mut Entry| {
            entry.invoice.text == invoice.text
                && *entry.state.borrow() == "pending"
                && now() <= invoice.expires_at
        };
        let entry = self
            .invoices
            .get_mut(&invoice.hash)
            .filter(payable)
            .ok_or(("PAYMENT_FAILED", "the invoice is unknown, used or expired"))?;
        let balance = self.balances.get_mut(&payer).filter(|balance| **balance >= invoice.amount);
        let balance = balance.ok_or(("INSUFFICIENT_BALANCE", "the balance is too low"))?;
        (*balance, entry.payer) = (*balance - invoice.amount, Some(payer));
        entry.state.send_replace("accepted");
        let (state, payee, preimage) = (entry.state.subscribe(), entry.payee, entry.preimage);
        if preimage.is_some() {
            self.end(payee, Some(invoice.hash), preimage)?;
        }
        Ok(state)
    }

    /// Settles with a preimage, and cancels without.
    fn end(
        &mut self,
        payee: PublicKey,
        hash: Option<B256>,
        preimage: Option<B256>,
    ) -> Result<Value, Refusal> {
        let entry =
            hash.and_then(|hash| self.invoices.get_mut(&hash)).filter(|entry| entry.payee == payee);
        let entry = entry.ok_or(("NOT_FOUND", "no such invoice"))?;
        let state = *entry.state.borrow();
        let (next, to) = match (state, preimage) {
            ("accepted", Some(_)) => ("settled", Some(payee)),
            ("accepted" | "pending", None) => ("failed", entry.payer),
            _ => return Err(("OTHER", "the invoice is not held")),
        };
        entry.preimage = preimage;
        entry.state.send_replace(next);
        let amount = entry.invoice.amount;
        to.into_iter().for_each(|account| self.credit(account, amount));
        Ok(json!({}))
    }

    fn look_up(&self, me: PublicKey, params: &Value) -> Result<Value, Refusal> {
        let hash = hex(params, "payment_hash")
            .or_else(|| Some(params["invoice"].as_str()?.parse::<Invoice>().ok()?.hash));
        let entry = hash
            .and_then(|hash| self.invoices.get(&hash))
            .filter(|entry| entry.payee == me || entry.payer == Some(me));
        entry.map(|entry| entry.describe(me)).ok_or(("NOT_FOUND", "no such invoice"))
    }
}

impl Entry {
    fn describe(&self, viewer: PublicKey) -> Value {
        let (state, incoming) = (*self.state.borrow(), viewer == self.payee);
        json!({
            "type": if incoming { "incoming" } else { "outgoing" },
            "state": if state == "accepted" && !incoming { "pending" } else { state },
            "invoice": self.invoice.text,
            "payment_hash": format!("{:x}", self.invoice.hash),
            "preimage": self.preimage.map(|preimage| format!("{preimage:x}")),
            "amount": self.invoice.amount,
            "fees_paid": 0,
            "expires_at": self.invoice.expires_at,
            "settled_at": (state == "settled").then(now),
        })
    }
}
