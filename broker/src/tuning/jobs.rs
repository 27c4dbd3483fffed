//! A job after its order: watching it, ending it early, and serving its adapter.

use std::time::Duration;

use alloy::{primitives::TxHash, sol_types::SolCall};
use futures::future::{Either, select};
use infertab_bindings::{ChainError, Job, Revert, abi::FineTuningServing, platform::sleep};
use infertab_protocol::tuning::{Event, JobId, Progress, Stage};
use reqwest::Method;
use serde::de::IgnoredAny;

use super::{FineTuning, Seller, TuningError};
use crate::Error;

const POLL: Duration = Duration::from_millis(500);
const LONGEST_POLL: Duration = Duration::from_secs(5);
/// How long a provider gets for a job's last events, once the chain has moved on.
const LAST_WORDS: Duration = Duration::from_secs(3);

impl FineTuning {
    /// One of the user's jobs, as the chain holds it.
    pub async fn job(&self, id: JobId) -> Result<Job, TuningError> {
        let job = self.0.chain.job(id).await?;
        if job.user == self.0.user()? { Ok(job) } else { Err(TuningError::NoJob(id)) }
    }

    /// All the user's jobs, oldest first.
    pub async fn jobs(&self) -> Result<Vec<Job>, TuningError> {
        Ok(self.0.chain.jobs_of(self.0.user()?).await?)
    }

    /// What the provider says of a job, with the events that follow number `after`.
    pub async fn progress(&self, id: JobId, after: u64) -> Result<Progress, TuningError> {
        self.seller_of(&self.job(id).await?).await?.progress(id, after).await
    }

    /// Reports a job's events until it has stopped running. It outwaits a provider that is down,
    /// and closes a job that is late, which refunds it.
    pub async fn follow(
        &self,
        id: JobId,
        mut report: impl FnMut(&Event),
    ) -> Result<Job, TuningError> {
        let job = self.job(id).await?;
        // A wallet that declines is asked once here, and not at every poll.
        self.api_key(job.provider).await?;
        let (seller, mut after) = (self.seller_of(&job).await.ok(), 0);
        let job = {
            let listen = async {
                loop {
                    Self::report_news(seller.as_ref(), id, &mut after, &mut report).await;
                    sleep(POLL).await;
                }
            };
            match select(Box::pin(self.wait_out(id, Stage::Running)), Box::pin(listen)).await {
                Either::Left((job, _)) => job?,
                Either::Right((never, _)) => never,
            }
        };
        let rest = Self::report_news(seller.as_ref(), id, &mut after, &mut report);
        select(Box::pin(rest), Box::pin(sleep(LAST_WORDS))).await;
        Ok(job)
    }

    async fn report_news(
        seller: Option<&Seller>,
        id: JobId,
        after: &mut u64,
        report: &mut impl FnMut(&Event),
    ) {
        while let Some(seller) = seller
            && let Ok(progress) = seller.progress(id, *after).await
            && let Some(last) = progress.events.last().filter(|last| last.number > *after)
        {
            *after = last.number;
            progress.events.iter().for_each(&mut *report);
        }
    }

    /// Waits until a job has left `stage`, and closes it if the provider lets that run out.
    pub(super) async fn wait_out(&self, id: JobId, stage: Stage) -> Result<Job, TuningError> {
        let (mut polls, mut failures) = (0, 0);
        loop {
            match self.has_left(id, stage).await {
                Ok(Some(job)) => return Ok(job),
                Ok(None) => failures = 0,
                // A wait can take a day, and must outlast a node's bad minute.
                Err(TuningError::Broker(Error::Chain(
                    ChainError::Unreachable { .. } | ChainError::Refused(_),
                ))) if polls > 0 && failures < 30 => failures += 1,
                Err(error) => return Err(error),
            }
            polls += 1;
            sleep(LONGEST_POLL.min(POLL + POLL * polls / 30)).await;
        }
    }

    async fn has_left(&self, id: JobId, stage: Stage) -> Result<Option<Job>, TuningError> {
        let job = self.job(id).await?;
        if job.stage != stage {
            return Ok(Some(job));
        }
        if self.now().await? <= job.due {
            return Ok(None);
        }
        match self.expire(id).await {
            // The provider got there first, or this machine's clock is ahead.
            Ok(_)
            | Err(TuningError::Broker(Error::Chain(
                ChainError::Failed(_)
                | ChainError::Revert(Revert::NotDue(_) | Revert::WrongStage(_)),
            ))) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Asks the provider to stop a job that it has not delivered. It then refunds the whole fee.
    pub async fn cancel(&self, id: JobId) -> Result<(), TuningError> {
        self.tell(Method::POST, id, "cancel").await
    }

    /// Closes an overdue job without its provider. That refunds everything, apart from the listed
    /// share of a delivery that was never acknowledged.
    pub async fn expire(&self, id: JobId) -> Result<TxHash, TuningError> {
        self.call(FineTuningServing::expireCall { id: id.0 }).await
    }

    /// Has the provider serve a paid job's adapter to this wallet, and returns the name of the
    /// inference service that does. Its `model` there is [`JobId::adapter`].
    pub async fn deploy(&self, id: JobId) -> Result<String, TuningError> {
        self.tell(Method::POST, id, "deployment").await?;
        let service = self.progress(id, u64::MAX).await?.deployed_on;
        service.ok_or_else(|| TuningError::Implausible("it has not deployed the adapter".into()))
    }

    /// Has the provider stop serving an adapter, and delete its decrypted copy.
    pub async fn undeploy(&self, id: JobId) -> Result<(), TuningError> {
        self.tell(Method::DELETE, id, "deployment").await
    }

    async fn tell(&self, method: Method, id: JobId, what: &str) -> Result<(), TuningError> {
        let seller = self.seller_of(&self.job(id).await?).await?;
        seller
            .ask::<IgnoredAny>(method, &format!("fine_tuning/jobs/{id}/{what}"), |call| call)
            .await
            .map(drop)
    }

    /// The job's service or, if that was renamed, another of its provider's.
    pub(super) async fn seller_of(&self, job: &Job) -> Result<Seller, TuningError> {
        let services = self.0.chain.tuning_services(Some(job.provider)).await?;
        let service = services.into_iter().min_by_key(|service| service.offer.name != job.service);
        Ok(Seller::new(self.clone(), service.ok_or(TuningError::Unlisted(job.provider))?)?)
    }

    /// An idle chain's time lags the clock, and a slow clock lags the chain.
    pub(super) async fn now(&self) -> Result<u64, TuningError> {
        Ok(self.0.clock.now().max(self.0.chain.rpc().head().await?.timestamp))
    }

    pub(super) async fn call(&self, call: impl SolCall) -> Result<TxHash, TuningError> {
        Ok(self.0.call(self.0.chain.tuning(), call).await?)
    }
}

impl Seller {
    async fn progress(&self, id: JobId, after: u64) -> Result<Progress, TuningError> {
        self.ask(Method::GET, &format!("task-progress?id={id}&after={after}"), |call| call).await
    }
}
