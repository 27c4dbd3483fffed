//! Moves each open job on. What to do follows from the book and the chain alone, so a restart or
//! another replica carries on where this one stopped.

use std::{
    collections::HashMap,
    sync::{Arc, PoisonError},
    time::Duration,
};

use infertab_bindings::{ChainError, Job, abi::FineTuningServing};
use infertab_protocol::{
    storage::Content,
    tuning::{JobId, Stage, Status, delivery_hash, release_hash, sealed::encrypt_secret},
};
use tokio::{
    task::{AbortHandle, JoinSet},
    time::{Instant, sleep, timeout},
};

use super::TuningService;
use crate::{
    Error,
    accounts::{book::JobRecord, upkeep::DAY},
};

/// How many times slower the jobs are followed once nothing has happened for a while.
const QUIET_FACTOR: u32 = 30;
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Action {
    Train,
    Deliver(Content),
    /// The book lacks a delivery that the chain has.
    NoteDelivery,
    Release,
    Refund(&'static str),
    /// Collects the share of a delivery that nobody acknowledged.
    Expire,
    Close(Stage),
    /// The order was never accepted.
    Forget,
}

/// The tasks under way. `None` is the one that sets the occupied flag.
#[derive(Default)]
struct Hands {
    tasks: JoinSet<()>,
    busy: HashMap<Option<JobId>, AbortHandle>,
}

/// A place to train in, which is given back when dropped.
struct Slot(Arc<TuningService>, usize);

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.free_slots.lock().unwrap_or_else(PoisonError::into_inner).push(self.1);
    }
}

impl TuningService {
    /// Dropping the future stops every trainer. Their jobs go on from a checkpoint later.
    pub(crate) async fn keep_working(self: Arc<Self>, poll: Duration) {
        let (mut hands, mut listed_as_idle) = (Hands::default(), false);
        let lock_time = Duration::from_secs(self.accounts.chain.lock_time());
        let (longest, mut last_news) = ((poll * QUIET_FACTOR).min(lock_time / 20), Instant::now());
        loop {
            while hands.tasks.try_join_next().is_some() {}
            hands.busy.retain(|_, task| !task.is_finished());
            if let Err(error) = self.look_round(&mut hands, &mut listed_as_idle).await {
                tracing::error!(%error, "cannot follow the fine-tuning jobs");
                sleep(PAUSE_AFTER_ERROR).await;
            }
            // A job can wait days for its customer, and each round costs RPC calls.
            let pause = (last_news.elapsed() / 10).min(longest).max(poll);
            if timeout(pause, self.wake_queue.notified()).await.is_ok() {
                last_news = Instant::now();
            }
        }
    }

    async fn look_round(
        self: &Arc<Self>,
        hands: &mut Hands,
        listed_as_idle: &mut bool,
    ) -> Result<(), Error> {
        let (accounts, records) = (&self.accounts, self.accounts.book.open_jobs().await?);
        if records.is_empty() && *listed_as_idle {
            return Ok(());
        }
        let (head, ids) = (
            accounts.chain.rpc().head().await?,
            records.iter().map(JobRecord::id).collect::<Vec<_>>(),
        );
        let latest = accounts.chain.jobs(&ids, Some(head.number)).await?;
        let confirmed = match accounts.confirmations {
            0 => latest.clone(),
            depth => match accounts.chain.jobs(&ids, Some(head.number.saturating_sub(depth))).await
            {
                // The contract is younger than that.
                Err(ChainError::NoContract { .. }) => Vec::new(),
                other => other?,
            },
        };
        // A free slot that went to another replica's job would keep the next job waiting.
        let leased = accounts.book.leased().await?;
        for (index, (record, job)) in records.iter().zip(&latest).enumerate() {
            let settled = confirmed.get(index).is_some_and(|earlier| earlier.stage == job.stage);
            let action =
                self.decide(record, job, settled, accounts.moment(head).now, head.timestamp);
            let taken =
                hands.busy.contains_key(&Some(job.id)) || leased.contains(&job.id.to_string());
            let Some(action) = action.filter(|_| !taken) else {
                continue;
            };
            let slot = match action {
                Action::Train => {
                    match self.free_slots.lock().unwrap_or_else(PoisonError::into_inner).pop() {
                        Some(number) => Some(Slot(self.clone(), number)),
                        None => continue,
                    }
                }
                _ => None,
            };
            let (tuning_service, id) = (self.clone(), job.id);
            hands.start(Some(id), async move {
                let (accounts, work) =
                    (&tuning_service.accounts, tuning_service.act(id, action, slot));
                if accounts
                    .book
                    .unless_leased(&id.to_string(), &accounts.name, work)
                    .await?
                    .is_some()
                {
                    tuning_service.wake_queue.notify_one();
                }
                Ok(())
            });
        }

        let running = latest.iter().filter(|job| job.stage == Stage::Running).count();
        let occupied = running >= self.config.slots.get() as usize;
        let listed =
            accounts.chain.tuning_service(accounts.provider, &self.offer.name).await?.occupied;
        *listed_as_idle = !listed && !occupied && !hands.busy.contains_key(&None);
        if listed != occupied && !hands.busy.contains_key(&None) {
            let (tuning_service, name) = (self.clone(), self.offer.name.clone());
            hands.start(None, async move {
                tuning_service
                    .send_in_turn(FineTuningServing::setOccupiedCall { name, occupied })
                    .await
            });
        }
        Ok(())
    }

    /// `settled` says that the job's stage has its confirmations.
    fn decide(
        &self,
        record: &JobRecord,
        job: &Job,
        settled: bool,
        now: u64,
        chain_time: u64,
    ) -> Option<Action> {
        let given_up = matches!(record.status, Status::Failed | Status::Cancelled);
        // A release that is mined too late gives the secret away for nothing.
        let margin = self.accounts.chain.lock_time() / 10;
        match job.stage {
            Stage::None => {
                (chain_time > record.order.accept_by && settled).then_some(Action::Forget)
            }
            Stage::Running | Stage::Delivered if record.cancelled || given_up => {
                Some(Action::Refund(""))
            }
            Stage::Running | Stage::Delivered | Stage::Acknowledged
                if record.order.signer != self.signer.address() =>
            {
                Some(Action::Refund("the provider has changed its signer"))
            }
            Stage::Running if now >= job.due => {
                Some(Action::Refund("it was not done by its deadline"))
            }
            Stage::Running => {
                record.deliverable.map(Action::Deliver).or(settled.then_some(Action::Train))
            }
            Stage::Delivered | Stage::Acknowledged if record.is_unfinished() => {
                Some(Action::NoteDelivery)
            }
            Stage::Delivered => (chain_time > job.due).then_some(Action::Expire),
            Stage::Acknowledged if now + margin >= job.due => {
                Some(Action::Refund("the provider could not release the secret in time"))
            }
            Stage::Acknowledged => settled.then_some(Action::Release),
            stage => settled.then_some(Action::Close(stage)),
        }
    }

    /// The caller holds the job's lease. Another replica may have acted just before: then the
    /// contract refuses the repeat before it is sent.
    async fn act(&self, id: JobId, action: Action, slot: Option<Slot>) -> Result<(), Error> {
        let (book, domain) = (&self.accounts.book, self.accounts.chain.tuning_domain());
        let Some(mut job) = book.job(id).await? else { return Ok(()) };
        match action {
            Action::Train => match slot {
                Some(slot) if job.is_unfinished() && job.deliverable.is_none() => {
                    self.train(job, slot.1).await
                }
                _ => Ok(()),
            },
            Action::Deliver(content @ Content { root, size }) => {
                let signature = self.signer.sign(domain, delivery_hash(id, content)).0.into();
                self.send_in_turn(FineTuningServing::deliverCall {
                    id: id.0,
                    root,
                    size,
                    signature,
                })
                .await
            }
            Action::NoteDelivery => {
                self.finish(&mut job, Status::Succeeded, "The model is delivered").await
            }
            Action::Release => {
                let secret =
                    encrypt_secret(job.order.encryption_key, self.secret(id)).unwrap_or_default();
                let signature = self.signer.sign(domain, release_hash(id, secret.clone())).0.into();
                self.send_in_turn(FineTuningServing::releaseCall {
                    id: id.0,
                    encryptedSecret: secret,
                    signature,
                })
                .await
            }
            Action::Refund(reason) => {
                self.give_up(&mut job, reason).await?;
                self.send_in_turn(FineTuningServing::failCall { id: id.0 }).await
            }
            Action::Expire => self.send_in_turn(FineTuningServing::expireCall { id: id.0 }).await,
            Action::Close(stage) => self.close(job, stage).await,
            Action::Forget => book.remove_job(id).await,
        }
    }

    /// Tells the owner why a job ends without a model, unless they have been told.
    pub(super) async fn give_up(&self, job: &mut JobRecord, reason: &str) -> Result<(), Error> {
        match job.status {
            Status::Failed | Status::Cancelled => Ok(()),
            _ if job.cancelled => self.finish(job, Status::Cancelled, "The job is cancelled").await,
            _ => {
                job.error = Some(reason.into());
                self.finish(job, Status::Failed, &format!("The job failed: {reason}")).await
            }
        }
    }

    async fn finish(
        &self,
        job: &mut JobRecord,
        status: Status,
        message: &str,
    ) -> Result<(), Error> {
        (job.status, job.finished_at) = (status, Some(self.accounts.clock.now()));
        self.record(job, message, None).await
    }

    async fn close(&self, mut job: JobRecord, stage: Stage) -> Result<(), Error> {
        match stage {
            Stage::Paid if job.status == Status::Succeeded => {}
            Stage::Paid => {
                self.finish(&mut job, Status::Succeeded, "The model is delivered").await?
            }
            Stage::Abandoned => {
                self.give_up(&mut job, "its model was not acknowledged in time").await?
            }
            _ => self.give_up(&mut job, "it was closed on chain before it was done").await?,
        }
        if stage != Stage::Paid {
            self.storage.remove_models(job.id()).await?;
        }
        tracing::info!(job = %job.id(), %stage, fee = %job.order.fee, "closed a job");
        self.accounts.metrics.job_closed(stage);
        self.accounts.book.close_job(job.id(), self.accounts.clock.now()).await?;
        self.prune_job_folders().await
    }

    /// Removes datasets and models that are past the retention time.
    pub(crate) async fn keep_tidy(&self, retention_days: u32) {
        loop {
            let before = self.accounts.clock.now().saturating_sub(u64::from(retention_days) * DAY);
            let prune = async {
                for job in self.accounts.book.jobs_closed_before(before).await? {
                    self.storage.remove_models(job.id()).await?;
                    self.accounts.book.remove_job(job.id()).await?;
                }
                self.prune_files(before).await?;
                self.prune_job_folders().await?;
                self.prune_adapters().await
            };
            if let Err(error) = prune.await {
                tracing::error!(%error, "cannot prune datasets and models");
            }
            sleep(Duration::from_secs(300)).await;
        }
    }
}

impl Hands {
    fn start(
        &mut self,
        job: Option<JobId>,
        work: impl Future<Output = Result<(), Error>> + Send + 'static,
    ) {
        let task = self.tasks.spawn(async move {
            if let Err(error) = work.await {
                tracing::error!(job = job.map(|id| id.to_string()), %error, "a fine-tuning step failed, and is tried again");
                sleep(PAUSE_AFTER_ERROR).await;
            }
        });
        self.busy.insert(job, task);
    }
}
