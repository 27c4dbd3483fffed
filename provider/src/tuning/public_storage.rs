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
use tokio::{
    task::AbortHandle,
    time::{sleep, timeout},
};

use super::{Object, TuningService, blocking};
use crate::{
    Error,
    accounts::{
        admit::{stopping, too_many},
        book::JobRecord,
    },
};

const TRANSFERS_AT_ONCE: usize = 8;
const TRANSFERS_PER_USER: usize = 2;
/// A transfer gets this long, and the time that its file takes at the slowest rate.
const LEAST_TIME: Duration = Duration::from_secs(15 * 60);
const SLOWEST_BYTES_PER_SECOND: u64 = 256 << 10;
const LEASE_PAUSE: Duration = Duration::from_secs(1);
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
    /// Starts a user's `work` on a file unless it is running. True once it is done.
    async fn drive(
        &self,
        user: Address,
        Content { root, size }: Content,
        work: impl Future<Output = Result<(), Fault>> + Send + 'static,
    ) -> Result<bool, Fault> {
        let key = (user, root);
        let time = LEAST_TIME + Duration::from_secs(size / SLOWEST_BYTES_PER_SECOND);
        let late = |_| refusal("the transfer on 0G Storage takes too long");
        let running = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let outcome = {
            let mut running = running();
            if running.len() >= TRANSFERS_AT_ONCE {
                running.retain(|other, (task, _)| *other == key || !task.is_finished());
            }
            let own = running.iter().filter(|(it, (task, _))| it.0 == user && !task.is_finished());
            if own.count() >= TRANSFERS_PER_USER && !running.contains_key(&key) {
                return Err(too_many("one user's transfers on 0G Storage at once"));
            } else if running.len() >= TRANSFERS_AT_ONCE && !running.contains_key(&key) {
                return Err(too_many("transfers on 0G Storage at once"));
            }
            let start = || {
                let task = tokio::spawn(timeout(time, work).map(move |ended| ended.map_err(late)?));
                let handle = task.abort_handle();
                (handle, task.map(|ended| ended.map_err(|_| stopping())?).boxed().shared())
            };
            running.entry(key).or_insert_with(start).1.clone()
        };
        let Ok(ended) = timeout(WAIT, outcome).await else { return Ok(false) };
        // Another request may have heard the end first, and started it anew.
        running().retain(|other, (task, _)| *other != key || !task.is_finished());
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
        match self.transfers.drive(user, sealed, work).await? {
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
            let upload = || async {
                let scratch = service.scratch()?;
                let path = scratch.path().join("sealed");
                service.storage.get_file(Object::Model(id, content), &path).await?;
                Ok(network.upload(&path).await)
            };
            // Gateways that share a book take turns, so the later one finds the model paid for.
            let (accounts, lease) = (&service.accounts, format!("publication-{id}"));
            let uploaded = loop {
                match accounts.book.unless_leased(&lease, &accounts.name, upload()).await? {
                    Some(uploaded) => break uploaded,
                    None => sleep(LEASE_PAUSE).await,
                }
            };
            uploaded.map_err(|why| {
                // The reason can name the provider's RPC endpoint and its balance.
                tracing::error!(job = %id, "cannot store a model on 0G Storage: {why}");
                refusal("the provider cannot store the model on 0G Storage now")
            })
        };
        self.transfers.drive(job.order.user, content, work).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_user_holds_two_transfers_for_a_time_that_grows_with_their_size() {
        let transfers = Transfers::default();
        let drive = |user, file: u8| {
            let size = u64::from(file) * 600 * SLOWEST_BYTES_PER_SECOND;
            let content = Content { root: B256::repeat_byte(file), size };
            transfers.drive(Address::repeat_byte(user), content, std::future::pending())
        };
        assert!(!drive(1, 0).await.unwrap() && !drive(1, 1).await.unwrap());
        assert_eq!(drive(1, 2).await.unwrap_err().code, FaultCode::TooManyRequests);
        assert!(!drive(1, 0).await.unwrap() && !drive(2, 2).await.unwrap());

        sleep(LEAST_TIME).await;
        assert!(!drive(1, 1).await.unwrap() && !drive(1, 2).await.unwrap());
        assert!(drive(1, 0).await.unwrap_err().message.contains("takes too long"));
    }
}
