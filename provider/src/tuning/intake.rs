//! What a customer asks of the queue: to take an order on, and to drop a job.

use std::{num::NonZeroU32, sync::Arc, time::Duration};

use infertab_bindings::{ChainError, Revert, abi::FineTuningServing};
use infertab_protocol::{
    Address, B256, Fault, FaultCode, keccak256,
    tuning::{FileId, Order, Parameters, SignedOrder, Stage, Status, sealed::encrypt_secret},
};
use tokio::time::sleep;

use super::TuningService;
use crate::{
    Error,
    accounts::{
        admit::{stopping, too_many},
        book::JobRecord,
        upkeep::DAY,
    },
};

/// A cancellation usually takes effect well within this many pauses.
const CANCEL_POLLS: u32 = 100;
/// All of the provider's transactions for one job, the occupied flag included, rounded up.
const JOB_GAS: u64 = 700_000;
const LEAST_UNPAID_JOBS: u32 = 8;

fn invalid(reason: &str) -> Fault {
    Fault::new(FaultCode::HeaderInvalid, format!("the order is not valid: {reason}"))
}

fn not_covered(order: &Order) -> Fault {
    let message = format!(
        "the job's fee of {} coins is not set aside with this provider. The broker does that when it makes an order's headers",
        order.fee
    );
    Fault::new(FaultCode::InsufficientBalance, message)
}

fn not_locked() -> Fault {
    Fault::new(
        FaultCode::Conflict,
        "the order's fee could not be locked, because its money or its terms changed meanwhile. Make a new one",
    )
}

impl TuningService {
    /// The parameters of an order that is its user's, and is for this service.
    pub(crate) fn check_order(&self, signed: &SignedOrder) -> Result<Parameters, Fault> {
        let order = &signed.message;
        if order.provider != self.accounts.provider {
            return Err(invalid("it is for another provider"));
        }
        if signed.signature.signer(self.accounts.chain.tuning_domain(), order.id().0)
            != Some(order.user)
        {
            return Err(invalid("it is not signed by its user for this chain and contract"));
        }
        if keccak256(&signed.parameters) != order.parameters {
            return Err(invalid("its parameters are not the ones that were signed"));
        }
        if encrypt_secret(order.encryption_key, B256::ZERO).is_none() {
            return Err(invalid("its encryption key is no public key"));
        }
        Parameters::parse(&signed.parameters)
            .map_err(|error| Fault::new(FaultCode::InvalidRequest, error.to_string()))
    }

    /// Locks an order's fee and queues its job. The same order again gives the same job.
    pub(crate) async fn take(self: &Arc<Self>, signed: SignedOrder) -> Result<JobRecord, Fault> {
        let (parameters, order, accounts) =
            (self.check_order(&signed)?, &signed.message, &self.accounts);
        // Anyone can sign an order, so the chain is read only for one that the book can back.
        let stage =
            async || accounts.chain.job(order.id()).await.map(|job| job.stage).map_err(Error::from);
        if let Some(job) = accounts.book.job(order.id()).await?
            && stage().await? != Stage::None
        {
            return Ok(job);
        }
        if accounts.clock.now() >= order.accept_by.min(order.deadline) {
            return Err(Fault::new(
                FaultCode::HeaderExpired,
                "the order has expired. Make a new one, or check your clock",
            ));
        }
        let changed = |what: &str| {
            Fault::new(FaultCode::PriceChanged, format!("{what}. Ask for the price again"))
        };
        let model = self.offer.models.iter().find(|model| model.root == order.model);
        let model = model.ok_or_else(|| changed("the order's model is not on offer"))?;
        let file = FileId::of(order.user, order.dataset).to_string();
        let estimate = self.estimate(order.user, &file, model, parameters).await?;
        if estimate.fee != order.fee {
            return Err(changed(&format!(
                "the job costs {} coins, and the order is for {} coins",
                estimate.fee, order.fee
            )));
        }
        match (stage().await?, accounts.book.job(order.id()).await?) {
            (Stage::None, _) => {}
            (_, Some(job)) => return Ok(job),
            (stage, None) => {
                let message = format!("this order is {stage}. Make a new one");
                return Err(Fault::new(FaultCode::HeaderUsed, message));
            }
        }
        // Checked here too, so that an order without money cannot hold up the wallet.
        if accounts
            .chain
            .tuning_account(order.user, order.provider)
            .await
            .map_err(Error::from)?
            .free
            < order.fee
        {
            return Err(not_covered(order));
        }
        let job = JobRecord {
            order: order.clone(),
            model: model.name.clone(),
            parameters,
            tokens: estimate.count.tokens,
            created_at: accounts.clock.now(),
            status: Status::Queued,
            attempts: 0,
            latest: None,
            deliverable: None,
            error: None,
            finished_at: None,
            gas_cost: accounts.ledger_gas_price().await? * JOB_GAS,
            closed: false,
            closed_at: 0,
            cancelled: false,
            deployed_on: None,
        };
        // In a task of its own, so that a customer who hangs up cannot cut a transaction short.
        let tuning_service = self.clone();
        let accepted = tokio::spawn(async move {
            let accounts = &tuning_service.accounts;
            accounts.book.with_wallet(&accounts.name, tuning_service.accept(job, signed)).await
        });
        accepted.await.map_err(|_| stopping())??
    }

    /// Why there is no room for `job`, if there is none.
    async fn lack_of_room(&self, job: &JobRecord) -> Result<Option<Fault>, Error> {
        let (book, id, user) = (&self.accounts.book, job.id(), job.order.user);
        // The contract refunds a cancelled or failed job whole, so only a limit bounds its gas.
        let usual = self.config.queue_per_user.get().saturating_mul(2).max(LEAST_UNPAID_JOBS);
        let limit = self.config.unpaid_jobs_per_day.map_or(usual, NonZeroU32::get);
        let mut unpaid = book.jobs_of(user).await?;
        unpaid.retain(|other| {
            other.id() != id && other.created_at + DAY > job.created_at && !other.has_paid_off()
        });
        if let Some(oldest) = unpaid.get(limit as usize - 1) {
            let message = format!(
                "past the limit of {limit} jobs a day for one user that have not paid for their gas (`fine_tuning.unpaid_jobs_per_day`). Collect those that are delivered, or try again in {} minutes",
                (oldest.created_at + DAY - job.created_at).div_ceil(60)
            );
            return Ok(Some(Fault::new(FaultCode::TooManyRequests, message)));
        }

        let mut queue = book.open_jobs().await?;
        queue.retain(|other| other.is_unfinished() && other.id() != id);
        // An order whose fee is not locked holds no place, whatever became of its transaction.
        let ids: Vec<_> = queue.iter().map(JobRecord::id).collect();
        let mut queue = self.accounts.chain.jobs(&ids, None).await?;
        queue.retain(|other| other.stage.is_open());
        let own = queue.iter().filter(|other| other.user == user).count();
        let limits = [
            (own, self.config.queue_per_user, "of one user's jobs"),
            (queue.len(), self.config.queue, "jobs"),
        ];
        let full = limits.into_iter().find(|(count, limit, _)| *count >= limit.get() as usize);
        Ok(full.map(|(_, limit, whose)| too_many(&format!("{limit} {whose} in the queue"))))
    }

    /// The job is in the book before its fee is locked, so a crash cannot leave a fee without a job.
    async fn accept(
        &self,
        mut job: JobRecord,
        signed: SignedOrder,
    ) -> Result<Result<JobRecord, Fault>, Error> {
        let (book, id, order) = (&self.accounts.book, job.id(), &signed.message);
        let known = book.job(id).await?;
        if known.as_ref().is_some_and(|known| known.closed) {
            return Ok(Err(not_locked()));
        }
        if let Some(refusal) = self.lack_of_room(&job).await? {
            return Ok(Err(refusal));
        }
        book.add_job(&job).await?;
        let call = FineTuningServing::acceptCall {
            order: order.into(),
            signature: signed.signature.0.into(),
        };
        let refusal = match self.send(call).await {
            Err(Error::Chain(ChainError::Revert(revert))) => match revert {
                Revert::WrongStage(stage) if stage != Stage::Withdrawn => None,
                Revert::FeeNotCovered => Some(not_covered(order)),
                Revert::SignerMismatch(_) => Some(Fault::new(
                    FaultCode::SignerNotAcknowledged,
                    "the order is not for this provider's current signer, or you have not acknowledged it. Run `infertab finetune trust`",
                )),
                other => Some(invalid(&other.to_string())),
            },
            // It was mined, so it stays on record: it has cost gas, and is never sent again.
            Err(Error::Chain(ChainError::Failed(_)))
                if !self.accounts.chain.job(id).await?.stage.is_open() =>
            {
                self.give_up(&mut job, "its fee could not be locked").await?;
                book.close_job(id, self.accounts.clock.now()).await?;
                return Ok(Err(not_locked()));
            }
            Err(Error::Chain(ChainError::Failed(_))) => None,
            Err(
                unsent @ Error::Chain(ChainError::InsufficientFunds(_) | ChainError::Wallet(_)),
            ) if known.is_none() => {
                book.remove_job(id).await?;
                return Err(unsent);
            }
            // After any other failure the transaction may yet be mined. The queue finds out.
            sent => sent.map(|()| None)?,
        };
        if let Some(refusal) = refusal {
            // A node that lags can refuse a repeat of an order that it has not yet seen taken.
            if book.job(id).await?.is_some_and(|known| known.attempts == 0) {
                book.remove_job(id).await?;
            }
            return Ok(Err(refusal));
        }
        tracing::info!(job = %id, user = %order.user, fee = %order.fee, "took a job");
        if order.fee < job.gas_cost {
            tracing::warn!(job = %id, gas = %job.gas_cost, "a job's fee is below its gas. Raise `minimum_fee`");
        }
        self.wake_queue.notify_one();
        Ok(Ok(job))
    }

    /// Has the queue drop a job that is not delivered, and refund it.
    pub(crate) async fn cancel(&self, user: Address, id: &str) -> Result<JobRecord, Fault> {
        let mut job = self.job(user, id).await?;
        if !job.is_unfinished() && !job.cancelled {
            return Err(Fault::new(
                FaultCode::Conflict,
                "the job has already ended, so it cannot be cancelled",
            ));
        }
        self.accounts.book.cancel_job(job.id()).await?;
        self.wake_queue.notify_one();
        for _ in 0..CANCEL_POLLS {
            job = self.job(user, id).await?;
            if !job.is_unfinished() {
                break;
            }
            sleep(Duration::from_millis(100)).await;
        }
        Ok(job)
    }
}
