//! The simulated wallet's Nostr Wallet Connect service.

use std::{
    collections::{HashMap, VecDeque},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use infertab_protocol::B256;
use nostr::{
    event::Event,
    key::{Keys, PublicKey},
};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;
use url::Url;

use super::{
    bank::{Bank, Entry, NAME, NOT_FOUND, Refusal, State, hex},
    wallet_habits::WalletProduct,
};
use crate::{
    Error,
    event::{Draft, kinds, sha256},
    lightning::{Connection, Encryption, INFO, Invoice, Msat, REQUEST, RESPONSE},
    relay::Relays,
};

const METHODS: &str =
    "get_info get_balance make_invoice pay_invoice lookup_invoice list_transactions";
const HOLD_METHODS: &str = " make_hold_invoice settle_hold_invoice cancel_hold_invoice";
const COINOS_CALLS_A_MINUTE: usize = 60;
/// How long after Coinos has called a payment failed it arrives.
const COINOS_DELAY: Duration = Duration::from_secs(1);

/// Accounts that pay each other's regtest invoices in memory, behind Nostr Wallet Connect.
pub struct SimulatedWallet {
    service: Arc<Service>,
    tasks: Mutex<Vec<AbortOnDropHandle<()>>>,
}

struct Service {
    relays: Relays,
    bank: Mutex<Bank>,
    accounts: Mutex<HashMap<PublicKey, Arc<Account>>>,
}

struct Account {
    keys: Keys,
    client: PublicKey,
    methods: String,
    product: Option<WalletProduct>,
    /// Those of the last minute.
    calls: Mutex<VecDeque<Instant>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl SimulatedWallet {
    /// The name that it gives of itself, and puts in its invoices.
    pub const NAME: &str = NAME;

    /// A wallet service on `relay`, with no accounts yet.
    pub fn new(relay: &Url) -> Self {
        let (relays, bank) = (Relays::new([relay.clone()]), Bank::new().into());
        let service = Service { relays, bank, accounts: Mutex::default() };
        Self { service: service.into(), tasks: Mutex::default() }
    }

    /// Opens an account, and returns its Nostr Wallet Connect URI.
    pub async fn open(&self, balance: Msat, hold_invoices: bool) -> Result<String, Error> {
        self.open_with(balance, hold_invoices, None).await
    }

    /// The same, for an account that behaves as `product` does.
    pub async fn open_like(&self, product: WalletProduct, balance: Msat) -> Result<String, Error> {
        self.open_with(balance, product.holds(), Some(product)).await
    }

    /// What an account holds. Unlike `get_balance`, this counts against no rate.
    pub fn balance(&self, account: &Connection) -> Msat {
        lock(&self.service.bank).balances.get(&account.service).copied().unwrap_or_default()
    }

    /// How many calls an account has made in the last minute.
    pub fn calls(&self, account: &Connection) -> usize {
        lock(&self.service.accounts).get(&account.service).map_or(0, |it| it.calls().len())
    }

    /// Makes each later payment cost its payer this much more.
    pub fn set_routing_fee(&self, fee: Msat) {
        lock(&self.service.bank).routing_fee = fee;
    }

    async fn open_with(
        &self,
        balance: Msat,
        holds: bool,
        product: Option<WalletProduct>,
    ) -> Result<String, Error> {
        let (service, keys, client) = (self.service.clone(), Keys::generate(), Keys::generate());
        let (me, methods) =
            (keys.public_key(), format!("{METHODS}{}", if holds { HOLD_METHODS } else { "" }));
        let mut info = Draft::new(INFO, &methods);
        if product != Some(WalletProduct::Lnbits) {
            info = info.tag("encryption", "nip44_v2 nip04");
            info = info.tag("notifications", "payment_received hold_invoice_accepted");
        }
        service.relays.publish(&info.sign(&keys)).await?;
        let mut requests =
            service.relays.watch([kinds([REQUEST]).author(client.public_key())]).await?;
        let query = url::form_urlencoded::Serializer::new(String::new())
            .extend_pairs(service.relays.urls().map(|relay| ("relay", relay.as_str())))
            .append_pair("secret", &client.secret_key().to_secret_hex())
            .finish();
        let (client, calls) = (client.public_key(), Mutex::default());
        let account = Arc::new(Account { keys, client, methods, product, calls });
        lock(&service.bank).balances.insert(me, balance);
        lock(&service.accounts).insert(me, account.clone());
        let serving = tokio::spawn(async move {
            loop {
                tokio::spawn(service.clone().respond(account.clone(), requests.next().await));
            }
        });
        lock(&self.tasks).push(AbortOnDropHandle::new(serving));
        Ok(format!("nostr+walletconnect://{me}?{query}"))
    }
}

impl Account {
    fn is(&self, product: WalletProduct) -> bool {
        self.product == Some(product)
    }

    fn calls(&self) -> MutexGuard<'_, VecDeque<Instant>> {
        let mut calls = lock(&self.calls);
        calls.retain(|at| at.elapsed() < Duration::from_secs(60));
        calls
    }

    fn count_call(&self) -> Result<(), Refusal> {
        let mut calls = self.calls();
        if self.is(WalletProduct::Coinos) && calls.len() >= COINOS_CALLS_A_MINUTE {
            return Err(("RATE_LIMITED", "too many requests"));
        }
        calls.push_back(Instant::now());
        Ok(())
    }

    fn describe(&self, entry: &Entry) -> Value {
        let me = self.keys.public_key();
        self.product.map_or_else(|| entry.describe(me), |product| product.describe(entry, me))
    }

    /// LNbits and Coinos list a payment that is under way even when `unpaid` is not asked for.
    fn list(&self, bank: &Bank, params: &Value) -> Value {
        let me = self.keys.public_key();
        let is_lax = self.is(WalletProduct::Lnbits) || self.is(WalletProduct::Coinos);
        let is_listed = |entry: &&Entry| match *entry.state.borrow() {
            State::Settled(_) => true,
            State::Cancelled => false,
            _ => params["unpaid"] == true || (is_lax && entry.payee != me),
        };
        let number = |name: &str, usual| params[name].as_u64().unwrap_or(usual);
        let records = bank
            .entries_of(me)
            .filter(|entry| entry.invoice.created_at >= number("from", 0))
            .filter(is_listed)
            .map(|entry| self.describe(entry))
            .filter(|record| params["type"].is_null() || record["type"] == params["type"]);
        let page = records.skip(number("offset", 0) as usize).take(number("limit", 10) as usize);
        json!({"transactions": page.collect::<Vec<_>>()})
    }
}

impl Service {
    async fn respond(self: Arc<Self>, account: Arc<Account>, event: Event) -> Result<(), Error> {
        let (keys, encryption) = (&account.keys, Encryption::of(&event.content));
        if account.is(WalletProduct::Lnbits) && encryption != Encryption::Nip04 {
            return Ok(());
        }
        let mut request = Encryption::open(keys, &event.pubkey, &event.content)?;
        let params = request["params"].as_object().cloned().unwrap_or_default();
        let method = request["method"].take();
        let result =
            self.answer(&account, method.as_str().unwrap_or_default(), params.into()).await;
        let response = match result {
            Ok(result) => json!({"result_type": method, "result": result}),
            Err(refusal) => {
                let (code, message) = account.product.map_or(refusal, |it| it.reword(refusal));
                json!({"result_type": method, "error": {"code": code, "message": message}})
            }
        };
        let sealed = encryption.seal(keys, &event.pubkey, &response)?;
        self.relays.publish(&Draft::new(RESPONSE, sealed).answering(&event).sign(keys)).await
    }

    async fn answer(
        self: &Arc<Self>,
        account: &Account,
        method: &str,
        mut params: Value,
    ) -> Result<Value, Refusal> {
        account.count_call()?;
        let (me, methods) = (account.keys.public_key(), Vec::from_iter(account.methods.split(' ')));
        let invoice = params["invoice"].as_str().and_then(|text| text.parse::<Invoice>().ok());
        if method == "pay_invoice" {
            return self.pay(account, invoice.ok_or(("PAYMENT_FAILED", "bad invoice"))?).await;
        }
        let (mut bank, preimage) = (lock(&self.bank), hex(&params, "preimage"));
        let hash = hex(&params, "payment_hash").or(invoice.map(|invoice| invoice.hash));
        match method {
            _ if !methods.contains(&method) => Err(("NOT_IMPLEMENTED", "no such method")),
            "get_info" => Ok(json!({"alias": NAME, "network": "regtest", "methods": methods})),
            "get_balance" => Ok(json!({"balance": bank.balances.get(&me)})),
            "make_invoice" | "make_hold_invoice" => {
                account.product.map_or(Ok(()), |product| product.amend(&mut params))?;
                bank.make(me, &params).map(|entry| account.describe(entry))
            }
            "lookup_invoice" => bank.find(me, hash).map(|entry| account.describe(entry)),
            "list_transactions" => Ok(account.list(&bank, &params)),
            "settle_hold_invoice" => bank.end(me, preimage.map(sha256), preimage),
            _ if account.is(WalletProduct::AlbyHub)
                && *bank.find(me, hash)?.state.borrow() != State::Held =>
            {
                Err(NOT_FOUND)
            }
            _ => bank.end(me, hash, None),
        }
    }

    async fn pay(self: &Arc<Self>, account: &Account, invoice: Invoice) -> Result<Value, Refusal> {
        let (me, hash, service) = (account.keys.public_key(), invoice.hash, self.clone());
        let mut state = lock(&self.bank).send(me, &invoice)?;
        if account.is(WalletProduct::Coinos) {
            tokio::spawn(async move {
                sleep(COINOS_DELAY).await;
                service.deliver(hash).await
            });
            return Err(("PAYMENT_FAILED", "the node gave up"));
        }
        tokio::spawn(async move { service.deliver(hash).await });
        let ended = state.wait_for(|state| matches!(state, State::Settled(_) | State::Cancelled));
        if !ended.await.is_ok_and(|state| *state != State::Cancelled) {
            return Err(("PAYMENT_FAILED", "the payee cancelled the invoice"));
        }
        let record = lock(&self.bank).find(me, Some(hash))?.describe(me);
        let fees = Some(&record["fees_paid"]).filter(|_| !account.is(WalletProduct::Lnbits));
        Ok(json!({"preimage": record["preimage"], "fees_paid": fees}))
    }

    /// Lets a payment arrive, and notifies its payee.
    async fn deliver(&self, hash: B256) -> Option<()> {
        let payee = lock(&self.bank).arrive(hash)?;
        let account = lock(&self.accounts).get(&payee).cloned();
        let account = account.filter(|account| !account.is(WalletProduct::Lnbits))?;
        let record = account.describe(lock(&self.bank).find(payee, Some(hash)).ok()?);
        let is_held = record["settled_at"].is_null();
        let kind = if is_held { "hold_invoice_accepted" } else { "payment_received" };
        let news = json!({"notification_type": kind, "notification": record});
        let sealed = Encryption::Nip44.seal(&account.keys, &account.client, &news).ok()?;
        let draft = Draft::new(Encryption::Nip44.notification(), sealed).tag("p", account.client);
        self.relays.publish(&draft.sign(&account.keys)).await.ok()
    }
}
