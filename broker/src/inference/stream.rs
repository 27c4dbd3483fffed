use std::collections::VecDeque;

use futures::{StreamExt, TryStreamExt};
use infertab_protocol::{
    Fault, RECEIPT_HEADER, Receipt, SignedReceipt, Transcript,
    sse::{DONE, Event, Parser},
};
use reqwest::Response;
use serde_json::Value;
use tokio::sync::oneshot;

use super::exchange::Attempt;
use crate::{Error, ticket::State, verify::Evidence};

#[cfg(not(target_arch = "wasm32"))]
type Chunks = futures::stream::BoxStream<'static, reqwest::Result<Vec<u8>>>;
#[cfg(target_arch = "wasm32")]
type Chunks = futures::stream::LocalBoxStream<'static, reqwest::Result<Vec<u8>>>;

/// The events of a streamed answer. They are unverified until the stream ends without an error.
/// Dropping it cancels the request and pays for the tokens produced.
pub struct Events {
    // Before `attempt`, so that a drop hangs up before it asks for the receipt.
    chunks: Option<Chunks>,
    attempt: Attempt,
    parser: Parser,
    ready: VecDeque<Event>,
    transcript: Transcript,
    receipt: Option<SignedReceipt>,
    received: usize,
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
            chunks: Some(Box::pin(response.bytes_stream().map_ok(Vec::from))),
            attempt,
            parser: Parser::default(),
            ready: VecDeque::new(),
            transcript: Transcript::default(),
            receipt: None,
            received: 0,
        }
    }

    /// The JSON of the next chunk, or `None` once the whole answer is verified and paid.
    pub async fn next(&mut self) -> Result<Option<String>, Error> {
        while self.chunks.is_some() {
            match self.event().await {
                Err(error) => return self.fail(State::Lost, error).await,
                Ok(Event::Comment(comment)) => {
                    if let Some(text) = comment.strip_prefix(RECEIPT_HEADER) {
                        self.receipt = SignedReceipt::decode(text).ok();
                    }
                }
                Ok(Event::Data(data)) if data == DONE => {
                    self.chunks = None;
                    let answer = self.attempt.seen.clone().unwrap_or_default();
                    let evidence = Evidence::Whole(&answer, Some(self.transcript.hash()));
                    self.attempt.pay(self.receipt.take(), evidence).await?;
                }
                Ok(Event::Data(data)) => {
                    let chunk: Value = serde_json::from_str(&data).unwrap_or_default();
                    if !chunk["error"].is_null() {
                        let fault = Fault::from_response(502, data.as_bytes());
                        return self.fail(State::Unpaid, Error::Refused(fault)).await;
                    }
                    self.attempt.errand.has_fallback = false;
                    self.transcript.event(&data);
                    self.attempt.seen.get_or_insert_default().absorb(&chunk["choices"]);
                    return Ok(Some(data));
                }
            }
        }
        Ok(None)
    }

    async fn event(&mut self) -> Result<Event, Error> {
        let (endpoint, limit) = (&self.attempt.endpoint, self.attempt.errand.most_bytes);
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

    async fn fail(&mut self, state: State, error: Error) -> Result<Option<String>, Error> {
        self.chunks = None;
        self.attempt.close(state).await.and(Err(error))
    }
}
