//! The customer's end of a sale. It becomes a stream only when there is something to stream, so
//! that a quick refusal or a quick whole answer is a plain response.

use std::{
    convert::Infallible,
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use infertab_protocol::{
    Fault, RECEIPT_HEADER, SignedReceipt,
    flow::Note,
    sse::{DONE, Event},
};
use tokio::{
    sync::{mpsc, oneshot},
    time::sleep,
};

use crate::{
    accounts::admit::stopping,
    config::{Limits, seconds},
};

/// The bytes of a whole response that go into one event.
const PIECE: usize = 256 << 10;

/// An answer.
pub enum Delivery {
    /// A whole response's JSON, and its receipt.
    Whole(String, Box<SignedReceipt>),
    /// The chunks, the receipt as a comment, and then `[DONE]` or an error. Dropping it cancels.
    Stream(mpsc::Receiver<Event>),
}

/// `None` opens the stream.
type Opening = oneshot::Sender<Option<Result<Delivery, Fault>>>;

pub(crate) struct Outlet {
    sender: mpsc::Sender<Event>,
    opening: Mutex<Option<Opening>>,
    /// Whether the customer may have any of the answer.
    delivered: AtomicBool,
    patience: Duration,
    keep_alive: Duration,
}

impl Outlet {
    /// With what the customer waits for. Dropping that leaves the sale.
    pub(crate) fn new(
        limits: &Limits,
    ) -> (Self, impl Future<Output = Result<Delivery, Fault>> + use<>) {
        let ((sender, receiver), (opening, opened)) = (mpsc::channel(16), oneshot::channel());
        let outlet = Self {
            sender,
            opening: Mutex::new(Some(opening)),
            delivered: false.into(),
            patience: seconds(limits.slow_seconds),
            keep_alive: seconds(limits.keep_alive_seconds),
        };
        let delivery = async {
            opened.await.map_err(|_| stopping())?.unwrap_or(Ok(Delivery::Stream(receiver)))
        };
        (outlet, delivery)
    }

    fn opening(&self) -> MutexGuard<'_, Option<Opening>> {
        self.opening.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn open(&self) {
        self.opening().take().and_then(|opening| opening.send(None).ok());
    }

    pub(crate) fn is_open(&self) -> bool {
        self.opening().is_none()
    }

    pub(crate) fn has_delivered(&self) -> bool {
        self.delivered.load(Relaxed)
    }

    /// Ends when the customer has left.
    pub(crate) async fn left(&self) {
        self.sender.closed().await;
    }

    /// Shows the customer, and every proxy on the way, that the sale goes on.
    pub(crate) async fn keep_alive(&self) -> Infallible {
        loop {
            sleep(self.keep_alive).await;
            self.open();
            self.sender.try_send(Event::Comment(String::new())).ok();
        }
    }

    /// False when the customer has left, or has stopped reading.
    pub(crate) async fn send(&self, events: impl IntoIterator<Item = Event>) -> bool {
        for event in events {
            self.open();
            let says_something = event != Event::Comment(String::new());
            if self.sender.send_timeout(event, self.patience).await.is_err() {
                return false;
            }
            self.delivered.fetch_or(says_something, Relaxed);
        }
        true
    }

    /// Ends a stream, or gives a whole response.
    pub(crate) async fn finish(self, whole: Option<String>, receipt: SignedReceipt) {
        let Some(body) = whole else { return self.close(Some(&receipt), DONE.into()).await };
        if let Some(opening) = self.opening().take() {
            return drop(opening.send(Some(Ok(Delivery::Whole(body, receipt.into())))));
        }
        let mut rest = body.as_str();
        while !rest.is_empty() {
            let piece;
            (piece, rest) = rest.split_at(rest.floor_char_boundary(PIECE));
            if !self.send([Event::Comment(Note::Whole(piece.into()).encode())]).await {
                return;
            }
        }
        self.close(Some(&receipt), DONE.into()).await;
    }

    pub(crate) async fn fail(self, fault: Fault, receipt: Option<SignedReceipt>) {
        if let Some(opening) = self.opening().take() {
            return drop(opening.send(Some(Err(fault))));
        }
        self.close(receipt.as_ref(), fault.body().to_string()).await;
    }

    async fn close(self, receipt: Option<&SignedReceipt>, last: String) {
        let receipt =
            receipt.map(|receipt| Event::Comment(format!("{RECEIPT_HEADER} {}", receipt.encode())));
        self.send(receipt.into_iter().chain([Event::Data(last)])).await;
    }
}
