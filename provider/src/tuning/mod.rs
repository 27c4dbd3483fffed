//! Fine-tuning: `datasets` come in, `intake` locks a job's fee, the `queue` has it trained and sees
//! its money through, and `adapters` serves the result.

mod adapters;
mod datasets;
mod intake;
mod public_storage;
mod queue;
mod storage;
mod trainer;
mod training;
mod weights;

use std::{
    io,
    path::Path,
    sync::{Arc, Mutex},
};

use alloy::sol_types::SolCall;
use infertab_bindings::Wallet;
use infertab_protocol::{
    Address, B256, Fault, FaultCode, SigningKey,
    tuning::{Event, Feature, JobId, MAX_ACCESS_LIFETIME, Model, Offer, SignedAccess, Step},
};
use tempfile::TempDir;
use tokio::sync::{Notify, Semaphore};

pub use self::public_storage::PublicStorage;
pub(crate) use self::storage::Object;
use self::{public_storage::Transfers, storage::Storage, trainer::Trainer};
use crate::{
    Accounts, Error,
    accounts::book::JobRecord,
    config::{FineTuning, Service},
};

/// How many datasets are in memory, or under a tokenizer, at one time.
const READ_AT_ONCE: usize = 2;
const ARRIVING_AT_ONCE: usize = 64;

pub(crate) struct TuningService {
    pub(crate) accounts: Accounts,
    pub(crate) offer: Offer,
    pub(crate) storage: Storage,
    /// Uploads whose body is being received.
    pub(crate) arriving: Semaphore,
    config: FineTuning,
    wallet: Arc<dyn Wallet>,
    signer: SigningKey,
    trainer: Trainer,
    public_storage: Option<Arc<dyn PublicStorage>>,
    transfers: Transfers,
    free_slots: Mutex<Vec<usize>>,
    reading: Semaphore,
    /// Picked by address, so that a user's many estimates wait behind each other and not before others.
    counting: [tokio::sync::Mutex<()>; 32],
    /// Held while room for a dataset is checked and taken.
    reserving: tokio::sync::Mutex<()>,
    /// Held while a deployed adapter's folder is made or removed.
    unpacking: tokio::sync::Mutex<()>,
    wake_queue: Notify,
}

fn on_disk(path: &Path) -> impl Fn(io::Error) -> Error {
    move |error| Error::Storage(format!("{}: {error}", path.display()))
}

fn private_folder(path: &Path) -> Result<(), Error> {
    let mut folders = std::fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut folders, 0o700);
    folders.recursive(true).create(path).map_err(on_disk(path))
}

/// Runs work on files off the async threads.
async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Result<T, Error> {
    let done = tokio::task::spawn_blocking(work).await.map_err(io::Error::other).flatten();
    done.map_err(|error| Error::Storage(error.to_string()))
}

impl TuningService {
    /// Checks the store, the models and the trainer, so that none of them fails only in a job.
    pub(crate) async fn open(
        config: FineTuning,
        accounts: Accounts,
        wallet: Arc<dyn Wallet>,
        signer: SigningKey,
        public_url: &str,
        verifiability: &str,
        public_storage: Option<Arc<dyn PublicStorage>>,
    ) -> Result<Self, Error> {
        // What a killed gateway left here is customers' data, and of no more use.
        let scratch = config.work.join("scratch");
        std::fs::remove_dir_all(&scratch).ok();
        private_folder(&scratch)?;

        let storage = Storage::open(&config.storage).await?;
        let mut models = Vec::new();
        for model in &config.models {
            models.push(Model {
                name: model.name.clone(),
                root: weights::root(&model.weights, &config.work).await?,
            });
        }
        let trainer = Trainer::install(&config).await?;
        Ok(Self {
            offer: config.offer(public_url, verifiability, models),
            free_slots: Mutex::new((0..config.slots.get() as usize).rev().collect()),
            arriving: Semaphore::new(ARRIVING_AT_ONCE),
            reading: Semaphore::new(READ_AT_ONCE),
            counting: Default::default(),
            reserving: Default::default(),
            unpacking: Default::default(),
            wake_queue: Notify::new(),
            accounts,
            storage,
            config,
            wallet,
            signer,
            trainer,
            public_storage,
            transfers: Transfers::default(),
        })
    }

    /// Engines that the gateway launches take their memory only after the trainer's check.
    pub(crate) fn warn_of_crowding(&self, services: &[Service]) {
        let crowds =
            |service: &&Service| service.launches.iter().any(|it| self.config.is_crowded_by(it));
        for service in services.iter().filter(|_| self.trainer.uses_gpus).filter(crowds) {
            tracing::warn!(
                service = service.name,
                "its engine takes nine tenths of a GPU that jobs train on. Set `gpu_memory_utilization`, or give each its own `gpus`"
            );
        }
    }

    pub(crate) fn features(&self) -> Vec<Feature> {
        let of_trainer = [Feature::Tools, Feature::Validation].into_iter();
        let of_trainer = of_trainer.filter(|feature| self.trainer.features.contains(feature));
        of_trainer.chain(self.public_storage.is_some().then_some(Feature::Storage)).collect()
    }

    /// Whose API key this is.
    pub(crate) fn authenticate(&self, key: &str) -> Result<Address, Fault> {
        let refuse = |reason: &str| {
            let message = format!(
                "the API key {reason}. Make one with the broker, or with `infertab finetune api-key`"
            );
            Err(Fault::new(FaultCode::InvalidApiKey, message))
        };
        let Ok(access) = SignedAccess::decode(key) else {
            return refuse("is missing or malformed");
        };
        let (now, expiry) = (self.accounts.clock.now(), access.message.expiry);
        if access.message.provider != self.accounts.provider
            || !access.is_genuine(self.accounts.chain.tuning_domain())
        {
            refuse("is not signed for this provider")
        } else if expiry < now {
            refuse("has expired")
        } else if expiry > now + MAX_ACCESS_LIFETIME {
            refuse("lasts more than a week")
        } else {
            Ok(access.message.user)
        }
    }

    /// One of a user's jobs. Another's is as good as absent.
    pub(crate) async fn job(&self, user: Address, id: &str) -> Result<JobRecord, Fault> {
        let job = match id.parse() {
            Ok(id) => self.accounts.book.job(id).await?.filter(|job| job.order.user == user),
            Err(_) => None,
        };
        job.ok_or_else(|| {
            Fault::new(FaultCode::NotFound, "this provider holds no such job of yours")
        })
    }

    /// A private folder that goes when it is dropped.
    pub(crate) fn scratch(&self) -> Result<TempDir, Error> {
        let folder = self.config.work.join("scratch");
        tempfile::tempdir_in(&folder).map_err(on_disk(&folder))
    }

    /// A model's secret is never stored.
    fn secret(&self, id: JobId) -> B256 {
        self.signer.secret_for(&id.0[..])
    }

    /// Saves a job, with a line for its owner's log.
    async fn record(
        &self,
        job: &JobRecord,
        message: impl Into<String>,
        metrics: Option<Step>,
    ) -> Result<(), Error> {
        let event = Event {
            number: 0,
            created_at: self.accounts.clock.now(),
            message: message.into(),
            metrics,
        };
        self.accounts.book.save_job(job, event).await
    }

    /// Sends a transaction. The caller holds the wallet's turn.
    async fn send(&self, call: impl SolCall) -> Result<(), Error> {
        self.accounts.sender(&*self.wallet).call_at(self.accounts.chain.tuning(), call).await?;
        Ok(())
    }

    async fn send_in_turn(&self, call: impl SolCall) -> Result<(), Error> {
        self.accounts.book.with_wallet(&self.accounts.name, self.send(call)).await
    }
}
