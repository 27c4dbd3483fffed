//! One signed request that the broker has sent, until it is paid or has failed.

use infertab_protocol::{Address, Answer, ChatId, Fault, FaultCode, Receipt, SignedReceipt};
use tokio::sync::oneshot;

use super::{Inference, SendOptions, delivery::Due, in_flight::Running};
use crate::{Error, background::spawn, endpoint::Endpoint, ticket::State, verify::Evidence};

/// An error that the gateway did not write says nothing about what became of the request.
pub(super) fn is_free(fault: &Fault) -> bool {
    fault.code != FaultCode::Other
}

/// Where a request went, and for whom.
#[derive(Clone)]
pub(super) struct Sent {
    pub(super) inference: Inference,
    pub(super) provider: Address,
    pub(super) id: ChatId,
    pub(super) endpoint: Endpoint,
    pub(super) send_options: SendOptions,
}

/// If it is dropped unfinished, a background task finds out what it cost and pays that, so that its
/// advance is free for the next.
pub(super) struct Attempt {
    pub(super) sent: Sent,
    /// What has arrived of the answer.
    pub(super) seen: Answer,
    /// Taken when the attempt ends.
    open: Option<(oneshot::Sender<Receipt>, Running)>,
}

impl Attempt {
    pub(super) fn new(sent: Sent, report: oneshot::Sender<Receipt>) -> Self {
        let running = sent.inference.mark_running(sent.provider, sent.id);
        Self { sent, seen: Answer::default(), open: Some((report, running)) }
    }

    /// A proxy may strip the receipt from a response, so a missing one is fetched.
    pub(super) async fn pay(
        &mut self,
        receipt: Option<SignedReceipt>,
        evidence: Evidence<'_>,
    ) -> Result<Receipt, Error> {
        let receipt = match receipt {
            None => match self.sent.endpoint.receipt(self.sent.id).await {
                Ok(fetched) => fetched,
                Err(error) => return self.lose().await.and(Err(error)),
            },
            in_band => in_band,
        };
        let (receipt, due, report) = self.accept(receipt, evidence).await?;
        self.sent.inference.deliver(due, &self.sent.endpoint).await;
        if let Some(report) = report {
            report.send(receipt.clone()).ok();
        }
        Ok(receipt)
    }

    /// Verifies, and stores what is due. It also returns who waits for the receipt.
    pub(super) async fn accept(
        &mut self,
        receipt: Option<SignedReceipt>,
        evidence: Evidence<'_>,
    ) -> Result<(Receipt, Due, Option<oneshot::Sender<Receipt>>), Error> {
        let Sent { inference, provider, id, send_options, .. } = &self.sent;
        let accepted = inference.accept(*provider, *id, receipt, evidence, send_options).await;
        let report = self.open.take().map(|(report, _)| report);
        accepted.map(|(receipt, due)| (receipt, due, report))
    }

    /// Ends a request that the provider has refused, or has said to be free.
    pub(super) async fn close(&mut self) -> Result<(), Error> {
        let closed =
            self.sent.inference.close(self.sent.provider, self.sent.id, State::Unpaid).await;
        self.open = None;
        closed
    }

    /// Ends a request that may have been served, in part or unseen.
    pub(super) async fn lose(&mut self) -> Result<(), Error> {
        let marked = self.sent.mark_lost(&Answer::default()).await;
        if let Some((report, _)) = self.open.take() {
            spawn(self.sent.clone().follow_up(report));
        }
        marked
    }
}

impl Sent {
    /// `seen` is what a customer had received when it dropped the request.
    async fn mark_lost(&self, seen: &Answer) -> Result<(), Error> {
        let mut entry = self.inference.0.tab(self.provider).await?;
        let tab = entry.tab();
        let most = self.inference.most_tokens(tab, self.id, seen);
        tab.lose(self.id, Some(most).filter(|_| !seen.is_empty()));
        Ok(entry.commit().await?)
    }

    async fn follow_up(self, report: oneshot::Sender<Receipt>) {
        // The caller gets another provider's answer. This one is paid only if it is used again.
        if self.send_options.has_fallback {
            return;
        }
        if let Some(log) = &self.send_options.log {
            log.lost();
        }
        let recovered =
            self.inference.recover_one(self.provider, self.id, &self.send_options, true).await;
        if let Ok((_, Some(receipt))) = recovered {
            report.send(receipt).ok();
        }
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        let Some((report, running)) = self.open.take() else { return };
        let mut sent = self.sent.clone();
        let replaced = sent.send_options.log.as_ref().is_some_and(|log| log.is_replaced());
        sent.send_options.has_fallback &= replaced;
        // A request that another protocol carries runs on.
        let cancels = !replaced && !sent.send_options.carried;
        let seen = if cancels { std::mem::take(&mut self.seen) } else { Answer::default() };
        spawn(async move {
            sent.mark_lost(&seen).await.ok();
            drop(running);
            sent.follow_up(report).await;
        });
    }
}
