//! Dealing with one service: probing it, and waiting for its answer within the time allowed.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, stream::BoxStream};
use infertab_protocol::{Amount, ModelCard, SignedStatement, text::one_line};
use tokio::time::{Instant, sleep, timeout};

use super::{
    Delivery, Listing, Market, Purchase, Rules,
    error::Blame,
    health::{Health, Unwell},
    patience::Patience,
};
use crate::{Error, journal::Journal};

const PROBE_TIME: Duration = Duration::from_secs(5);
/// How often a seller is probed while its answer is awaited. A whole answer can take minutes, and a
/// machine that has lost power closes no connection.
const WATCH_EVERY: Duration = Duration::from_secs(5);
const STATED_FOR: Duration = Duration::from_secs(300);

#[derive(Clone)]
pub(super) struct Candidate {
    pub(super) listing: Arc<Listing>,
    pub(super) market: Arc<dyn Market>,
    pub(super) worth: Amount,
    pub(super) health: Arc<Health>,
}

impl Candidate {
    fn broken(&self, cause: String) -> Error {
        Error::Transport { url: one_line(&self.listing.offer.url), cause }
    }

    async fn promptly<T>(&self, ask: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let silent = |_| Err(self.broken(format!("no reply in {} seconds", PROBE_TIME.as_secs())));
        timeout(PROBE_TIME, ask).await.unwrap_or_else(silent)
    }

    pub(super) async fn card(&self) -> Result<ModelCard, Error> {
        self.promptly(self.market.card(&self.listing)).await
    }

    /// A service that does not reply keeps its last one, and is asked again sooner.
    pub(super) async fn statement(&self) -> Option<SignedStatement> {
        let mut last = self.health.statement.lock().await;
        let is_current = |it: &SignedStatement| it.message.model == self.listing.offer.model;
        if last.as_ref().is_none_or(|(until, _)| *until <= Instant::now()) {
            *last = Some(match self.promptly(self.market.statement(&self.listing)).await {
                Ok(statement) => (Instant::now() + STATED_FOR, statement),
                Err(_) => (Instant::now() + STATED_FOR / 5, last.take().and_then(|(_, it)| it)),
            });
        }
        last.as_ref()?.1.clone().filter(is_current)
    }

    /// Takes the result of a probe that has ended since `since`, or else makes one.
    pub(super) async fn probe(&self, since: Instant) -> Result<(), Unwell> {
        let mut last = self.health.probe.lock().await;
        if let Some((_, found)) = last.as_ref().filter(|(at, _)| *at > since) {
            return found.clone();
        }
        let found = self.promptly(self.market.probe(&self.listing)).await;
        let found = found.map_err(|error| Unwell {
            gone: matches!(error, Error::Transport { .. }),
            reason: error.to_string(),
        });
        match found {
            Ok(()) => self.health.responded(),
            Err(_) => self.health.failed(),
        }
        last.insert((Instant::now(), found)).1.clone()
    }

    /// Buys, up to the first byte of the answer.
    pub(super) async fn buy(
        &self,
        purchase: &Purchase,
        stream: bool,
        rules: &Rules,
        journal: &Journal,
    ) -> Result<Delivery, Error> {
        let begin = async {
            match self.market.buy(purchase.clone()).await? {
                Delivery::Stream(mut chunks) => {
                    let first = futures::stream::iter(chunks.next().await.transpose()?.map(Ok));
                    Ok(Delivery::Stream(first.chain(chunks).boxed()))
                }
                whole => Ok(whole),
            }
        };
        let patience = Patience::new(purchase, stream, rules);
        let begun = {
            let mut begin = std::pin::pin!(begin);
            tokio::select! {
                begun = &mut begin => begun,
                cause = self.overdue(purchase, &patience) => match purchase.is_being_paid() {
                    true => begin.await,
                    false => {
                        purchase.replace();
                        Err(self.broken(cause))
                    }
                },
            }
        };
        let sent = purchase.sent_at().unwrap_or_else(Instant::now);
        match begun {
            Ok(Delivery::Stream(chunks)) => {
                self.health.answered(true, sent.elapsed());
                Ok(Delivery::Stream(self.clone().watch(chunks, sent, patience, journal.clone())))
            }
            Ok(whole) => {
                // A long answer is no sign of a slow seller.
                let tokens = u32::try_from(purchase.output_tokens()).unwrap_or(u32::MAX);
                self.health.answered(false, sent.elapsed() / tokens.max(1));
                Ok(whole)
            }
            Err(error) => Err(self.note(error, journal).await),
        }
    }

    /// Ends, with the reason, when the answer is no longer worth waiting for.
    async fn overdue(&self, purchase: &Purchase, patience: &Patience) -> String {
        let sent = purchase.sent().await;
        let gone = async {
            loop {
                let since = Instant::now();
                sleep(WATCH_EVERY).await;
                if !purchase.is_being_paid()
                    && self.probe(since).await.is_err_and(|unwell| unwell.gone)
                {
                    return;
                }
            }
        };
        tokio::select! {
            cause = patience.runs_out(sent, None) => cause,
            // With nobody else to ask, even a doubtful answer is worth the wait.
            () = gone, if purchase.has_fallback() => "it stopped replying".into(),
        }
    }

    fn watch(
        self,
        mut chunks: BoxStream<'static, Result<String, Error>>,
        sent: Instant,
        patience: Patience,
        journal: Journal,
    ) -> BoxStream<'static, Result<String, Error>> {
        Box::pin(async_stream::stream! {
            let error = loop {
                let next = tokio::select! {
                    biased;
                    next = chunks.next() => next,
                    cause = patience.runs_out(sent, Some(Instant::now())) => break self.broken(cause),
                };
                // A seller whose chunks are always ready would never meet a timeout.
                match (next, patience.is_past(sent)) {
                    (None, _) => return,
                    (Some(Err(error)), _) => break error,
                    (Some(Ok(_)), Some(cause)) => break self.broken(cause),
                    (Some(Ok(chunk)), None) => yield Ok(chunk),
                }
            };
            drop(chunks);
            yield Err(self.note(error, &journal).await);
        })
    }

    /// Holds a failure against the seller where it is at fault.
    pub(super) async fn note(&self, error: Error, journal: &Journal) -> Error {
        let (seller, blame) = (&self.listing.seller, Blame::of(&error));
        if matches!(blame, Blame::Cheat | Blame::Seller) {
            self.health.failed();
        }
        if blame == Blame::Cheat {
            let reason =
                if let Error::Invalid(why) = &error { why.to_string() } else { error.to_string() };
            tracing::warn!(provider = seller, "dropped: {reason}");
            if let Err(unwritten) = journal.drop_seller(seller, reason).await {
                return unwritten.into();
            }
        }
        error
    }
}
