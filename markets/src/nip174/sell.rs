//! The expert's side of one prompt: quote, proof, reply.

use std::{
    collections::HashMap,
    sync::{Mutex, PoisonError},
    time::Duration,
};

use infertab_protocol::{BillingHeader, Payment, Route};
use nostr::{
    event::{Event, EventId},
    key::PublicKey,
};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::{
    sync::{Notify, SetOnce, mpsc},
    time::{sleep, timeout},
};

use super::{
    LEDGER, LIGHTNING, OPENAI, QUOTE,
    message::Line,
    reply::{Form, Outbox},
    wanted::{Wanted, read},
};
use crate::{
    Error,
    config::Protocol,
    event::Read,
    lightning::Msat,
    seller::{Job, Order, Placed, Request, Stage, Stand, Work},
};

/// How long after the payment the client may take to show that it still listens.
const PROOF_TIME: Duration = Duration::from_secs(60);
/// How long after the end a client may ask for the reply again, or pay for its receipt.
const AFTERWARDS: Duration = Duration::from_secs(45);
const MOST_REPEATS: usize = 20;
const MOST_PROOFS: usize = 500;

/// Hands each proof to the task that quoted for its prompt.
#[derive(Default)]
pub(crate) struct Mail(Mutex<HashMap<(EventId, PublicKey), mpsc::Sender<Event>>>);

impl Mail {
    fn expect(&self, prompt: &Event) -> mpsc::Receiver<Event> {
        let (sender, proofs) = mpsc::channel(8);
        let mut open = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        open.retain(|_, sender| !sender.is_closed());
        open.insert((prompt.id, prompt.pubkey), sender);
        proofs
    }

    /// Whether a task of this process has the prompt.
    fn is_expected(&self, prompt: EventId, client: PublicKey) -> bool {
        let open = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        open.get(&(prompt, client)).is_some_and(|sender| !sender.is_closed())
    }

    /// Only the prompt's own key can prove anything about it.
    pub(crate) fn deliver(&self, proof: Event) {
        let Some(Ok(prompt)) = proof.value("e").map(EventId::from_hex) else { return };
        let open = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        open.get(&(prompt, proof.pubkey)).map(|sender| sender.try_send(proof).ok());
    }
}

pub(crate) async fn converse(stand: &Stand, prompt: &Event) -> Result<(), Error> {
    let outbox = Outbox::new(
        Line { keys: stand.keys.clone(), other: prompt.pubkey, prompt: prompt.id },
        &stand.relays,
    );
    let talk = async {
        let proofs = stand.mail.expect(prompt);
        let (wanted, order) = match quote(stand, prompt, &outbox.line).await {
            Ok(Some(quoted)) => quoted,
            Ok(None) => return Ok(()),
            Err(error) => return refuse(stand, prompt, &error.for_customer()).await,
        };
        let deal = Deal {
            stand,
            outbox: &outbox,
            wanted,
            order,
            proved: Notify::new(),
            header: SetOnce::new(),
        };
        tokio::select! {
            ended = Box::pin(deal.run()) => ended,
            () = Box::pin(deal.hear(proofs)) => Ok(()),
        }
    };
    stand.cashier.book.exclusively(&lease(prompt.id), talk).await?.unwrap_or(Ok(()))
}

/// It is held from before a prompt's order is placed, for as long as the prompt is in memory.
fn lease(prompt: EventId) -> String {
    format!("prompt {prompt}")
}

/// An error in place of the quote.
pub(crate) async fn refuse(stand: &Stand, prompt: &Event, words: &str) -> Result<(), Error> {
    let mut offers = stand.config.offers_in(Protocol::Nip174);
    let ready = offers.any(|offer| stand.sales.ready(&offer.service).is_ok());
    let line = Line { keys: stand.keys.clone(), other: prompt.pubkey, prompt: prompt.id };
    stand
        .relays
        .publish_spare(&line.message(QUOTE, &json!({"error": words, "ready": ready}))?)
        .await
}

/// `None` for a prompt that was quoted for before.
async fn quote<'a>(
    stand: &'a Stand,
    prompt: &Event,
    line: &Line,
) -> Result<Option<(Wanted<'a>, Option<Order>)>, Error> {
    if stand.cashier.book.order(&prompt.id.to_hex()).await?.is_some() {
        return Ok(None);
    }
    let wanted = read(stand, prompt).await?;
    let takes = |method| prompt.value("m").is_none() || prompt.has("m", method);
    let (mut invoices, mut order) = (Vec::new(), None);
    if takes(LIGHTNING) && !wanted.offer.ledger_only {
        // A quote is in whole satoshis.
        let price = Msat::from_sats(
            wanted.offer.price(&wanted.request).sats().max((!wanted.offer.is_free()).into()),
        );
        let job = Job::Nip174 { client: prompt.pubkey };
        let (id, account) = (Some(prompt.id.to_hex()), wanted.account.clone());
        let request = Request::new(id, account, job, price, wanted.pay);
        let Placed::New(placed) = stand.cashier.place(request).await? else { return Ok(None) };
        invoices.push(json!({"method": LIGHTNING, "unit": "sat", "amount": placed.invoiced().sats(), "invoice": placed.invoice, "hold": placed.held}));
        order = Some(*placed);
    }
    if let (true, Some(listed)) =
        (takes(LEDGER) && !wanted.form.text, stand.sales.offer(&wanted.offer.service))
    {
        let most = wanted
            .request
            .bounds
            .cost(&listed.prices)
            .to_string()
            .parse::<f64>()
            .unwrap_or_default();
        invoices.push(json!({"method": LEDGER, "unit": "coin", "amount": most, "provider": stand.sales.accounts().provider(), "service": listed.name}));
    }
    if invoices.is_empty() {
        return Err(Error::Request(match wanted.offer.ledger_only {
            true => format!("the only method is `{LEDGER}`, for the format `{OPENAI}`"),
            false => {
                format!("the methods are `{LIGHTNING}` and, for the format `{OPENAI}`, `{LEDGER}`")
            }
        }));
    }
    for invoice in invoices.iter_mut().filter_map(Value::as_object_mut) {
        invoice.retain(|_, value| !value.is_null());
    }
    stand.relays.publish(&line.message(QUOTE, &json!({"invoices": invoices}))?).await?;
    Ok(Some((wanted, order)))
}

struct Deal<'a> {
    stand: &'a Stand,
    outbox: &'a Outbox<'a>,
    wanted: Wanted<'a>,
    order: Option<Order>,
    proved: Notify,
    header: SetOnce<String>,
}

impl Deal<'_> {
    async fn run(&self) -> Result<(), Error> {
        let ended = tokio::select! {
            Some(ended) = self.by_lightning() => ended,
            Some(ended) = Box::pin(self.on_ledger()) => ended,
            else => return Ok(()),
        };
        sleep(AFTERWARDS).await;
        ended
    }

    /// `None` when the client does not pay this way.
    async fn by_lightning(&self) -> Option<Result<(), Error>> {
        let (id, Wanted { offer, body, form, .. }) = (&self.order.as_ref()?.id, &self.wanted);
        let work = async |_| {
            let proved = timeout(PROOF_TIME, self.proved.notified()).await;
            proved.map_err(|_| Error::Peer("no proof followed the payment".into()))?;
            let delivery = self.stand.serve(id, &offer.service, Route::Chat, body.clone()).await?;
            self.outbox.deliver(delivery, *form).await.map(|()| Work::default())
        };
        match self.stand.cashier.see_to(id, work).await {
            Ok(closed) => {
                Some(self.outbox.report(closed.filter(|order| order.stage != Stage::Expired)).await)
            }
            Err(error) => Some(Err(error)),
        }
    }

    async fn on_ledger(&self) -> Option<Result<(), Error>> {
        let header = timeout(self.stand.cashier.invoice_lifetime, self.header.wait()).await.ok()?;
        let Wanted { offer, body, form, .. } = &self.wanted;
        let sale = async {
            let header = BillingHeader::decode(header).map_err(|error| {
                Error::Request(format!("the billing header cannot be read: {error}"))
            })?;
            let (sales, body) = (&self.stand.sales, body.clone().into());
            match sales.sell_on_ledger(&offer.service, Route::Chat, body, header).await {
                Ok(delivery) => {
                    self.outbox.deliver(delivery, Form { receipt: true, ..*form }).await
                }
                Err(fault) => self.outbox.refuse_with(&fault).await,
            }
        };
        Some(match sale.await {
            Err(error) => self.outbox.refuse(&error.for_customer()).await,
            done => done,
        })
    }

    /// A proof only says when to look. What counts is the seller's own wallet, or its admission of a header.
    async fn hear(&self, mut proofs: mpsc::Receiver<Event>) {
        let mut repeats = 0;
        for _ in 0..MOST_PROOFS {
            let Some(proof) = proofs.recv().await else { break };
            let Ok(proof) = self.outbox.line.read(&proof) else { continue };
            if let Ok(payment) = Payment::deserialize(&proof["payment"]) {
                self.stand.sales.settle(payment).await.ok();
                continue;
            }
            if self.outbox.has_begun() {
                let received = proof["received"].as_u64().unwrap_or(0) as usize;
                if repeats < MOST_REPEATS && self.outbox.repeat(received).await {
                    repeats += 1;
                }
            } else if let (true, Some(header)) =
                (proof["method"] == LEDGER, proof["header"].as_str())
            {
                self.header.set(header.into()).ok();
            } else if let (true, Some(order)) = (proof["method"] == LIGHTNING, &self.order) {
                if is_false(&proof, order)
                    && self.stand.cashier.is_paid(order).await.is_ok_and(|paid| !paid)
                {
                    self.outbox
                        .object("the preimage is wrong, and the invoice is not paid")
                        .await
                        .ok();
                    continue;
                }
                self.stand.cashier.nudge(&order.id);
                self.proved.notify_one();
            }
        }
        std::future::pending().await
    }
}

fn is_false(proof: &Value, order: &Order) -> bool {
    match (proof["preimage"].as_str(), &order.invoice) {
        (Some(preimage), Some(invoice)) => {
            !preimage.parse().is_ok_and(|preimage| invoice.is_proved_by(preimage))
        }
        _ => false,
    }
}

/// Ends an order whose prompt went with the process that held it, and leaves any other alone.
pub(crate) async fn abandon(stand: &Stand, id: &str, client: PublicKey) -> Result<(), Error> {
    let prompt = EventId::from_hex(id).map_err(|error| Error::peer("an order's id", error))?;
    // A lease can lapse while its process is only slow.
    if stand.mail.is_expected(prompt, client) {
        return Ok(());
    }
    let lost = async |_| Err(Error::Peer("the seller restarted, and has lost the prompt".into()));
    let closed =
        stand.cashier.book.exclusively(&lease(prompt), stand.cashier.see_to(id, lost)).await?;
    let closed = closed.transpose()?.flatten();
    let line = Line { keys: stand.keys.clone(), other: client, prompt };
    Outbox::new(line, &stand.relays).report(closed).await
}
