//! Buying one answer and sending it to the app, with signs of life while it is slow.

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{
    body::Body,
    http::{HeaderMap, HeaderValue},
    response::{IntoResponse, Response},
};
use futures::{Stream, StreamExt, TryStreamExt, stream::BoxStream};
use infertab_broker::{
    journal::{Bill, Coverage},
    routing::{Billing, Delivery, Listing, Routed, RoutedRequest},
};
use infertab_protocol::{Currency, Usage, sse::Event};
use tokio::time::{Instant, timeout_at};

use crate::{models, refusal::Refusal, state::Shared};

pub(crate) const MARKET: &str = "x-infertab-market";
pub(crate) const PROVIDER: &str = "x-infertab-provider";
pub(crate) const FEE: &str = "x-infertab-fee";
pub(crate) const SIGNED: &str = "x-infertab-signed";

/// Writes an answer in the app's API. Each method returns the text to send next: events for a
/// stream, and for a whole answer nothing until the last.
pub(crate) trait Reply: Send + 'static {
    /// Whether the app asked for a stream. A market may deliver the other form.
    fn is_stream(&self) -> bool;
    /// The start of a stream.
    fn open(&mut self) -> String;
    /// Takes a chunk, which is not yet verified.
    fn chunk(&mut self, json: String) -> Result<String, Refusal>;
    /// Takes a whole response.
    fn whole(&mut self, json: String) -> Result<String, Refusal> {
        self.chunk(json)
    }
    /// An event that changes nothing, and that this API's clients count as a sign of life.
    fn keep_alive(&mut self) -> String;
    /// Whether the end must wait for the bill's token counts.
    fn lacks_usage(&self) -> bool;
    /// The end of a verified answer.
    fn close(&mut self, billed: Usage) -> String;
    /// The end of any other, once the status has left.
    fn fail(&mut self, refusal: &Refusal) -> String;
}

enum Progress {
    Begun(Arc<Listing>),
    Chunk(String),
    Whole(String),
    /// The market has accepted the answer. It holds what was signed, where that varies.
    Verified(Option<Coverage>),
    Billed(Bill),
}

/// The last item is `Billed` or an error. Dropping the stream cancels the request.
fn purchase(
    shared: Arc<Shared>,
    request: RoutedRequest,
) -> impl Stream<Item = Result<Progress, Refusal>> {
    let router = shared.router.clone();
    let label = move |mut refusal: Refusal| {
        refusal.message = router.currency().label(&refusal.message);
        refusal
    };
    let steps = async_stream::try_stream! {
        let Shared { router, closing, .. } = &*shared;
        let sent = closing.run_until_cancelled(router.send_parsed(&request)).await;
        let Routed { listing, delivery, billing, .. } = match sent.ok_or_else(Refusal::stopping)? {
            Ok(routed) => routed,
            Err(error) if error.lifted_by().is_some() => {
                Err(Refusal::over_budget(error, router.largest_part(&request).await))?
            }
            Err(error) => Err(models::explain(&shared, error).await)?,
        };
        let key = request.key().map(String::from);
        drop(request);
        let bill = shared.billing.spawn(log(billing.clone(), listing.clone(), key));
        yield Progress::Begun(listing.clone());
        match delivery {
            Delivery::Whole(json) => yield Progress::Whole(String::from_utf8_lossy(&json).into()),
            Delivery::Stream(mut chunks) => {
                while let Some(chunk) = closing.run_until_cancelled(chunks.next()).await.ok_or_else(Refusal::stopping)? {
                    let chunk = chunk.map_err(|error| Refusal::broken_off(&error));
                    yield Progress::Chunk(chunk.inspect_err(|refusal| tracing::warn!(provider = listing.seller, "{}", refusal.message))?);
                }
            }
        }
        yield Progress::Verified(billing.coverage());
        yield Progress::Billed(bill.await.unwrap_or_default());
    };
    steps.map_err(label)
}

async fn log(billing: Billing, listing: Arc<Listing>, key: Option<String>) -> Bill {
    let Some(bill) = billing.bill().await else { return Bill::default() };
    let (input, output) = (bill.usage.input_tokens, bill.usage.output_tokens);
    let currency = || Currency::with_id(&listing.currency);
    let signed = Coverage::of(&bill.proof).map(Coverage::name);
    tracing::info!(model = listing.offer.model, provider = listing.seller, key, input, output, fee = %bill.fee, currency = %currency(), signed, "paid");
    bill
}

struct Relay<R> {
    reply: R,
    /// `None` once the answer has ended.
    progress: Option<BoxStream<'static, Result<Progress, Refusal>>>,
    headers: HeaderMap,
}

impl<R: Reply> Relay<R> {
    fn set_header(&mut self, name: &'static str, value: &str) {
        if let Ok(value) = HeaderValue::from_str(value) {
            self.headers.insert(name, value);
        }
    }

    /// A stream's headers have left by now, so it gets a comment.
    fn mark(&mut self, signed: Coverage) -> String {
        self.set_header(SIGNED, signed.name());
        match self.reply.is_stream() {
            true => Event::Comment(format!("{SIGNED}: {}", signed.name())).encode(),
            false => String::new(),
        }
    }

    /// The text for the purchase's next step. Nothing is lost if the wait is cancelled.
    async fn step(&mut self) -> Result<String, Refusal> {
        let Some(progress) = &mut self.progress else { return Ok(String::new()) };
        let billed = match progress.next().await.ok_or_else(Refusal::stopping)?? {
            Progress::Begun(listing) => {
                self.set_header(MARKET, listing.market);
                self.set_header(PROVIDER, &listing.seller);
                return Ok(String::new());
            }
            Progress::Chunk(json) => return self.reply.chunk(json),
            Progress::Whole(json) => return self.reply.whole(json),
            Progress::Verified(signed) => {
                let mark = signed.map(|signed| self.mark(signed)).unwrap_or_default();
                if !self.reply.is_stream() || self.reply.lacks_usage() {
                    return Ok(mark);
                }
                self.progress = None;
                return Ok(mark + &self.reply.close(Usage::default()));
            }
            Progress::Billed(bill) => {
                self.set_header(FEE, &bill.fee.units().to_string());
                bill.usage
            }
        };
        self.progress = None;
        Ok(self.reply.close(billed))
    }

    /// Waits until the status is known: for a stream to begin, or for a whole answer's body.
    async fn outcome(&mut self) -> Result<String, Refusal> {
        loop {
            let text = self.step().await?;
            if self.reply.is_stream() || self.progress.is_none() {
                return Ok(text);
            }
        }
    }

    fn fail(&mut self, refusal: &Refusal) -> String {
        self.progress = None;
        self.reply.fail(refusal)
    }

    /// JSON may begin with any amount of white space.
    fn keep_alive(&mut self) -> String {
        if self.reply.is_stream() { self.reply.keep_alive() } else { "\n".into() }
    }

    /// `first`, and then the rest of the answer.
    fn into_body(mut self, first: String, shared: Arc<Shared>) -> Body {
        let texts = async_stream::stream! {
            let (mut text, mut sent) = (first, Instant::now());
            loop {
                // Chunks that are held back are no sign of life to the app.
                if !text.is_empty() {
                    yield text;
                    sent = Instant::now();
                }
                if self.progress.is_none() {
                    return;
                }
                text = match timeout_at(sent + shared.options.keep_alive, self.step()).await {
                    Ok(step) => step.unwrap_or_else(|refusal| self.fail(&refusal)),
                    Err(_) => self.keep_alive(),
                };
            }
        };
        Body::from_stream(texts.map(Ok::<_, Infallible>))
    }
}

/// How long a whole answer's status can wait for a client that `sent` these headers. Once it has
/// left, the fee and a failure's real status can no longer be given.
fn patience(sent: &HeaderMap) -> Duration {
    let language = sent.get("x-stainless-lang").map(HeaderValue::as_bytes);
    Duration::from_secs(match language {
        // OpenAI's and Anthropic's Python SDKs give up after 600 seconds of silence.
        Some(b"python") => 580,
        // JavaScript's `fetch` does after 300.
        _ if language == Some(b"js") || sent.contains_key("sec-fetch-mode") => 280,
        _ => 900,
    })
}

/// Buys the answer to `request`. The router alone decides when to give up on it.
pub(crate) async fn relay(
    shared: Arc<Shared>,
    sent: &HeaderMap,
    request: RoutedRequest,
    mut reply: impl Reply,
) -> Result<Response, Refusal> {
    let (wait, kind, opening) = match reply.is_stream() {
        true => (shared.options.stream_status_wait, "text/event-stream", reply.open()),
        false => (
            shared.options.whole_status_wait.unwrap_or_else(|| patience(sent)),
            "application/json",
            String::new(),
        ),
    };
    let progress = Some(purchase(shared.clone(), request).boxed());
    let mut relay = Relay { reply, progress, headers: HeaderMap::new() };
    relay.set_header("content-type", kind);
    relay.set_header("cache-control", "no-cache");
    let text = match tokio::time::timeout(wait, relay.outcome()).await {
        Ok(outcome) => outcome?,
        Err(_) => relay.keep_alive(),
    };
    let (headers, first) = (std::mem::take(&mut relay.headers), opening + &text);
    let body = if relay.progress.is_none() { first.into() } else { relay.into_body(first, shared) };
    Ok((headers, body).into_response())
}

#[test]
fn a_status_leaves_before_its_client_would_give_up() {
    for (name, value, gives_up) in
        [("sec-fetch-mode", "cors", 300), ("x-stainless-lang", "python", 600)]
    {
        let mut sent = HeaderMap::new();
        sent.insert(name, HeaderValue::from_static(value));
        assert!((gives_up - 60..gives_up).contains(&patience(&sent).as_secs()));
    }
    assert_eq!(patience(&HeaderMap::new()).as_secs(), 900);
}
