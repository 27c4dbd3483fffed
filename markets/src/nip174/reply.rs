//! The expert's reply: inside an event when it is small and whole, and else as a stream.

use std::{
    sync::{Mutex, PoisonError},
    time::Duration,
};

use infertab_protocol::{Answer, Fault, RECEIPT_HEADER, sse};
use infertab_provider::Delivery;
use nostr::event::Event;
use serde_json::{Value, json};
use tokio::{
    sync::mpsc,
    time::{Instant, timeout_at},
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    REPLY,
    message::{Line, fits_inline, with_stream},
};
use crate::{Error, buyer::chat, event::Draft, nip173::Writer, relay::Relays, seller::Order};

/// Some readers stop at 1,000 chunks, so tokens are gathered. The pause grows with the answer.
const FIRST_FLUSH: Duration = Duration::from_millis(100);
const LONGEST_FLUSH: Duration = Duration::from_secs(1);
const KEEP_ALIVE: Duration = Duration::from_secs(20);

/// How the client wants its answer.
#[derive(Clone, Copy, Default)]
pub(super) struct Form {
    pub(super) text: bool,
    pub(super) streams: bool,
    /// A last line with the receipt, which a client that pays on the ledger expects.
    pub(super) receipt: bool,
}

/// Sends to one client, and keeps what it sent: a relay does not store these events.
pub(super) struct Outbox<'a> {
    pub(super) line: Line,
    relays: &'a Relays,
    sent: Mutex<Vec<Event>>,
}

impl<'a> Outbox<'a> {
    pub(super) fn new(line: Line, relays: &'a Relays) -> Self {
        Self { line, relays, sent: Mutex::default() }
    }

    async fn send(&self, events: impl IntoIterator<Item = Event>) -> Result<(), Error> {
        for event in events {
            let published = self.relays.publish(&event).await;
            self.sent.lock().unwrap_or_else(PoisonError::into_inner).push(event);
            published?;
        }
        Ok(())
    }

    pub(super) fn has_begun(&self) -> bool {
        !self.sent.lock().unwrap_or_else(PoisonError::into_inner).is_empty()
    }

    /// Sends again all but the first `received` events. False when there are no others.
    pub(super) async fn repeat(&self, received: usize) -> bool {
        let sent = self.sent.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let missed = sent.iter().skip(received).map(|event| self.relays.publish(event));
        !futures::future::join_all(missed).await.is_empty()
    }

    /// An error that is not the last word.
    pub(super) async fn object(&self, words: &str) -> Result<(), Error> {
        self.relays.publish(&self.line.message(REPLY, &json!({"error": words}))?).await
    }

    pub(super) async fn report(&self, closed: Option<Order>) -> Result<(), Error> {
        let Some(words) = closed.and_then(|order| order.failure()) else { return Ok(()) };
        self.refuse(&words).await
    }

    pub(super) async fn refuse(&self, words: &str) -> Result<(), Error> {
        self.send([self.line.message(REPLY, &json!({"error": words}))?]).await
    }

    /// A broker acts on the `fault`, and any other client shows the words.
    pub(super) async fn refuse_with(&self, fault: &Fault) -> Result<(), Error> {
        let refusal = json!({"error": fault.message, "fault": fault.body()["error"]});
        self.send([self.line.message(REPLY, &refusal)?]).await
    }

    async fn open_stream(&self) -> Result<Writer, Error> {
        let (Line { keys, other, .. }, writer) = (&self.line, Writer::to(self.line.other));
        self.send([self.line.addressed(with_stream(
            Draft::new(REPLY, ""),
            keys,
            other,
            &writer,
            self.relays,
        )?)])
        .await?;
        Ok(writer)
    }

    pub(super) async fn deliver(&self, delivery: Delivery, form: Form) -> Result<(), Error> {
        let (body, receipt) = match delivery {
            Delivery::Whole(body, receipt) => (body, receipt.encode()),
            Delivery::Stream(events) => {
                let (events, _reading) = read_ahead(events);
                let mut writer = self.open_stream().await?;
                let relayed = self.relay(events, &mut writer, form).await;
                if relayed.is_err() {
                    self.send([writer.fail()]).await.ok();
                }
                return relayed;
            }
        };
        let response: Value = serde_json::from_str(&body).unwrap_or_default();
        let payload = if form.text { json!(chat::text_of(&response)) } else { response };
        // The specification names it `content`, and its implementation `payload`.
        let inline = json!({"payload": payload, "content": payload, "receipt": receipt});
        if fits_inline(inline.to_string().len(), form.streams, self.relays).await {
            return self.send([self.line.message(REPLY, &inline)?]).await;
        }
        if !form.streams {
            return Err(Error::Request(
                "the answer needs a stream, and the prompt has no `s` tag".into(),
            ));
        }
        let mut text = payload.as_str().map_or_else(|| format!("{payload}\n"), String::from);
        if form.receipt {
            text += &format!("{}\n", json!({"receipt": receipt}));
        }
        self.send(self.open_stream().await?.write_for(self.relays, &text, true).await?).await
    }

    async fn relay(
        &self,
        mut events: mpsc::UnboundedReceiver<sse::Event>,
        writer: &mut Writer,
        form: Form,
    ) -> Result<(), Error> {
        let (mut text, mut flushed, mut pause) = (String::new(), Instant::now(), FIRST_FLUSH);
        let (mut answer, mut has_delivered) = (Answer::default(), false);
        loop {
            let due = flushed + if text.is_empty() { KEEP_ALIVE } else { pause };
            let next =
                if Instant::now() < due { timeout_at(due, events.recv()).await.ok() } else { None };
            match next {
                None => {
                    let piece =
                        writer.write_for(self.relays, &std::mem::take(&mut text), false).await?;
                    if let Err(error) = self.send(piece).await {
                        return unpublished(error, has_delivered);
                    }
                    has_delivered = has_delivered || !answer.is_empty();
                    (flushed, pause) = (Instant::now(), (pause * 5 / 4).min(LONGEST_FLUSH));
                }
                Some(None) => return Err(Error::Peer("the answer broke off".into())),
                Some(Some(sse::Event::Data(data))) if data == sse::DONE => {
                    let sent = self.send(writer.write_for(self.relays, &text, true).await?).await;
                    return sent.or_else(|error| unpublished(error, has_delivered));
                }
                Some(Some(sse::Event::Data(data))) => {
                    let chunk: Value = serde_json::from_str(&data).unwrap_or_default();
                    chat::unless_error(&chunk)?;
                    answer.absorb(&chunk["choices"]);
                    text += &if form.text { chat::text_of(&chunk) } else { format!("{chunk}\n") };
                }
                Some(Some(sse::Event::Comment(comment))) => {
                    if let (true, Some(receipt)) =
                        (form.receipt, comment.strip_prefix(RECEIPT_HEADER))
                    {
                        text += &format!("{}\n", json!({"receipt": receipt.trim()}));
                    }
                }
            }
        }
    }
}

/// The gateway cuts an answer whose reader is slow, and a relay can hold an event back for long.
fn read_ahead<T: Send + 'static>(
    mut events: mpsc::Receiver<T>,
) -> (mpsc::UnboundedReceiver<T>, AbortOnDropHandle<()>) {
    let (sender, ahead) = mpsc::unbounded_channel();
    let reading = tokio::spawn(async move {
        while let Some(event) = events.recv().await {
            sender.send(event).ok();
        }
    });
    (ahead, AbortOnDropHandle::new(reading))
}

/// A client can run a stream into a relay's limits, so one that has begun is not refunded for that.
fn unpublished(error: Error, has_delivered: bool) -> Result<(), Error> {
    if !has_delivered {
        return Err(error);
    }
    tracing::warn!("the rest of a streamed answer is unsent: {error}");
    Ok(())
}
