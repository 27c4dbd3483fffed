//! Reading an answer that comes as events.

use std::collections::VecDeque;

use bytes::Bytes;
use futures::StreamExt;
use infertab_protocol::{
    Fault, Outcome, RECEIPT_HEADER, Receipt, SignedReceipt, Transcript,
    flow::Note,
    sse::{DONE, Event, Parser},
};
use serde_json::Value;
use tokio::sync::oneshot;

use super::{
    attempt::{Attempt, is_free},
    flow::Extender,
};
use crate::{
    Error,
    verify::Evidence,
    web::{HttpError, Response},
};

#[cfg(not(target_arch = "wasm32"))]
type Chunks = futures::stream::BoxStream<'static, Result<Bytes, HttpError>>;
#[cfg(target_arch = "wasm32")]
type Chunks = futures::stream::LocalBoxStream<'static, Result<Bytes, HttpError>>;

/// The events of a streamed answer. They are unverified until the stream ends without an error.
/// Reading them pays for more, and dropping it cancels the request and pays for the tokens produced.
pub struct Events {
    // Before `attempt`, so that a drop hangs up before it asks for the receipt.
    chunks: Option<Chunks>,
    attempt: Attempt,
    extender: Extender,
    parser: Parser,
    ready: VecDeque<Event>,
    transcript: Transcript,
    receipt: Option<SignedReceipt>,
    received: usize,
    /// What has come of a response that was asked for whole.
    whole: Option<String>,
}

/// The end of a stream's billing.
pub struct Settlement(pub(super) oneshot::Receiver<Receipt>);

impl Settlement {
    /// Waits until the [`Events`] have ended or been dropped. `None` means that nothing was paid.
    pub async fn receipt(self) -> Option<Receipt> {
        self.0.await.ok()
    }
}

impl Events {
    pub(super) fn new(attempt: Attempt, response: Response) -> Self {
        Self {
            chunks: Some(Box::pin(response.bytes_stream())),
            attempt,
            extender: Extender::new(),
            parser: Parser::default(),
            ready: VecDeque::new(),
            transcript: Transcript::default(),
            receipt: None,
            received: 0,
            whole: None,
        }
    }

    /// Waits for the first chunk of a stream, or for all of a whole response, which it returns.
    pub(super) async fn begin(&mut self) -> Result<Option<Vec<u8>>, Error> {
        let (data, _) = self.data().await?;
        let whole = self.whole.take().filter(|_| data == DONE);
        self.ready.push_front(Event::Data(data));
        Ok(whole.map(String::into_bytes))
    }

    pub(super) fn into_attempt(self) -> (Attempt, Option<SignedReceipt>) {
        (self.attempt, self.receipt)
    }

    /// The JSON of the next chunk, or `None` once the whole answer is verified and paid.
    pub async fn next(&mut self) -> Result<Option<String>, Error> {
        if self.chunks.is_none() {
            return Ok(None);
        }
        let (data, chunk) = self.data().await?;
        if data == DONE {
            self.chunks = None;
            let answer = self.attempt.seen.clone();
            let evidence = Evidence::Whole(&answer, Some(self.transcript.hash()));
            return self.attempt.pay(self.receipt.take(), evidence).await.map(|_| None);
        }
        self.attempt.sent.send_options.has_fallback = false;
        self.transcript.event(&data);
        self.attempt.seen.absorb(&chunk["choices"]);
        Ok(Some(data))
    }

    /// The next event that is no comment and no error, as text and as JSON.
    async fn data(&mut self) -> Result<(String, Value), Error> {
        loop {
            let (ended, error) = match self.event().await {
                Ok(Event::Comment(comment)) => {
                    self.comment(&comment);
                    continue;
                }
                Ok(Event::Data(data)) => {
                    let chunk: Value = serde_json::from_str(&data).unwrap_or_default();
                    if chunk["error"].is_null() {
                        return Ok((data, chunk));
                    }
                    self.chunks = None;
                    let fault = Fault::from_response(502, data.as_bytes());
                    let ended = match is_free(&fault) {
                        true => self.attempt.close().await,
                        false => self.attempt.lose().await,
                    };
                    (ended, Error::Refused(fault))
                }
                // The receipt comes last, and vouches for all before it.
                Err(_) if self.has_whole_receipt() => return Ok((DONE.into(), Value::Null)),
                Err(error) => {
                    self.chunks = None;
                    (self.attempt.lose().await, error)
                }
            };
            return ended.and(Err(error));
        }
    }

    fn has_whole_receipt(&self) -> bool {
        let outcome = self.receipt.as_ref().map(|receipt| receipt.message.outcome);
        outcome == Some(Outcome::Completed)
    }

    fn comment(&mut self, comment: &str) {
        let note = Note::decode(comment);
        if let Some(log) = &self.attempt.sent.send_options.log {
            log.heard(matches!(note, Some(Note::Draft(_) | Note::Whole(_))));
        }
        match note {
            Some(Note::Used(tokens)) => {
                self.extender.ask(&self.attempt.sent, tokens, &self.attempt.seen)
            }
            Some(Note::Draft(json)) => {
                let chunk: Value = serde_json::from_str(&json).unwrap_or_default();
                self.attempt.seen.absorb(&chunk["choices"]);
            }
            Some(Note::Whole(piece)) => self.whole.get_or_insert_default().push_str(&piece),
            _ => {
                if let Some(text) = comment.strip_prefix(RECEIPT_HEADER) {
                    self.receipt = SignedReceipt::decode(text).ok();
                }
            }
        }
    }

    async fn event(&mut self) -> Result<Event, Error> {
        let (endpoint, limit) =
            (&self.attempt.sent.endpoint, self.attempt.sent.send_options.most_bytes);
        loop {
            if let Some(event) = self.ready.pop_front() {
                return Ok(event);
            }
            let chunk = match &mut self.chunks {
                Some(chunks) => chunks.next().await,
                None => None,
            };
            let chunk = chunk.ok_or_else(|| endpoint.broken("the stream ended early"))?;
            let chunk = chunk.map_err(|error| endpoint.failure(&error))?;
            self.received += chunk.len();
            if self.received > limit {
                return Err(endpoint.broken(format!("it is longer than {limit} bytes")));
            }
            self.ready.extend(self.parser.push(&chunk).map_err(|error| endpoint.broken(error))?);
        }
    }
}
