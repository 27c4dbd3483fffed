//! Datasets from a public storage network, and encrypted models to it, for customers who ask.

use std::{
    collections::HashMap,
    fs::File,
    io::Read,
    path::Path,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use infertab_protocol::{
    Address, B256, Fault, FaultCode,
    storage::Content,
    tuning::{DatasetFile, FileId, Import, Stage, sealed::Opener},
};
use tokio::{task::AbortHandle, time::timeout};

use super::{Object, TuningService, blocking};
use crate::{
    Error,
    accounts::{
        admit::{stopping, too_many},
        book::JobRecord,
    },
};

const TRANSFERS_AT_ONCE: usize = 8;
/// A request waits this long for its transfer, which is less than proxies in between allow.
const WAIT: Duration = Duration::from_secs(15);

/// A network on which anyone can read a file by its storage root, such as 0G Storage.
#[async_trait::async_trait]
pub trait PublicStorage: Send + Sync {
    /// Writes the file that has this content to `path`, or says why not.
    async fn download(&self, content: Content, path: &Path) -> Result<(), String>;

    /// Stores the file under its own root, at the provider's cost. A second call pays nothing.
    async fn upload(&self, path: &Path) -> Result<(), String>;
}

type Outcome = Shared<BoxFuture<'static, Result<(), Fault>>>;

/// Transfers can take longer than a request, so they run by themselves until one asks again.
#[derive(Default)]
pub(super) struct Transfers(Mutex<HashMap<(Address, B256), (AbortHandle, Outcome)>>);

impl Transfers {
    /// Starts `work` unless it is running. True once it is done.
    async fn drive(
        &self,
        key: (Address, B256),
        work: impl Future<Output = Result<(), Fault>> + Send + 'static,
    ) -> Result<bool, Fault> {
        let running = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let outcome = {
            let mut running = running();
            if running.len() >= TRANSFERS_AT_ONCE {
                running.retain(|other, (task, _)| *other == key || !task.is_finished());
            }
            if running.len() >= TRANSFERS_AT_ONCE && !running.contains_key(&key) {
                return Err(too_many("transfers on 0G Storage at once"));
            }
            let start = || {
                let task = tokio::spawn(work);
                let handle = task.abort_handle();
                (handle, task.map(|ended| ended.map_err(|_| stopping())?).boxed().shared())
            };
            running.entry(key).or_insert_with(start).1.clone()
        };
        let Ok(ended) = timeout(WAIT, outcome).await else { return Ok(false) };
        running().remove(&key);
        ended.map(|()| true)
    }
}

fn refusal(reason: impl Into<String>) -> Fault {
    Fault::new(FaultCode::Conflict, reason)
}

impl TuningService {
    fn public_storage(&self) -> Result<Arc<dyn PublicStorage>, Fault> {
        self.public_storage.clone().ok_or_else(|| refusal("this provider does not use 0G Storage"))
    }

    /// Fetches and decrypts a dataset. `None` while that is under way.
    pub(crate) async fn import(
        self: &Arc<Self>,
        user: Address,
        import: Import,
    ) -> Result<Option<DatasetFile>, Fault> {
        let (network, Import { content, filename, sealed, secret }) =
            (self.public_storage()?, import);
        let file = self.reserve(user, content, &filename).await?;
        if file.summary.is_some() {
            self.accounts.book.save_file(&file, self.accounts.clock.now()).await?;
            return Ok(file.whole());
        } else if sealed.size > content.size + content.size / 1024 + 1024 {
            return Err(Fault::new(
                FaultCode::InvalidRequest,
                "`sealed` is too large for its dataset",
            ));
        }
        let service = self.clone();
        let work = async move {
            let scratch = service.scratch()?;
            let path = scratch.path().join("sealed");
            let fetched = network.download(sealed, &path).await;
            fetched
                .map_err(|why| refusal(format!("the provider cannot fetch the dataset: {why}")))?;
            let _turn = service.reading.acquire().await;
            let opened = blocking(move || {
                let (source, mut bytes) = (File::open(path)?, Vec::new());
                let read =
                    Opener::new(source, secret).and_then(|mut it| it.read_to_end(&mut bytes));
                Ok(read.ok().map(|_| bytes))
            });
            let wrong =
                || Fault::new(FaultCode::InvalidDataset, "the secret does not open the file");
            service.keep(file, opened.await?.ok_or_else(wrong)?.into()).await.map(drop)
        };
        match self.transfers.drive((user, sealed.root), work).await? {
            true => self.file(user, &FileId::of(user, content).to_string()).await.map(Some),
            false => Ok(None),
        }
    }

    /// Stores a delivered model, still encrypted. False while that is under way.
    pub(crate) async fn publish(self: &Arc<Self>, job: &JobRecord) -> Result<bool, Fault> {
        let (network, id, service) = (self.public_storage()?, job.id(), self.clone());
        let stage = self.accounts.chain.job(id).await.map_err(Error::from)?.stage;
        let is_delivered = matches!(stage, Stage::Delivered | Stage::Acknowledged | Stage::Paid);
        let content = job.deliverable.filter(|_| is_delivered);
        let content = content.ok_or_else(|| refusal("the job has no delivered model"))?;
        let work = async move {
            let scratch = service.scratch()?;
            let path = scratch.path().join("sealed");
            service.storage.get_file(Object::Model(id, content), &path).await?;
            network.upload(&path).await.map_err(|why| {
                // The reason can name the provider's RPC endpoint and its balance.
                tracing::error!(job = %id, "cannot store a model on 0G Storage: {why}");
                refusal("the provider cannot store the model on 0G Storage now")
            })
        };
        self.transfers.drive((job.order.user, content.root), work).await
    }
}
