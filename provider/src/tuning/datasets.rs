//! Customers' datasets: room for them, their arrival, and their tokens.

use std::path::{Path, PathBuf};

use bytes::Bytes;
use infertab_protocol::{
    Address, Fault, FaultCode,
    storage::Content,
    text::one_line,
    tuning::{
        Count, DatasetFile, Estimate, Feature, FileId, Missing, Model, PART, Parameters, Transfer,
        dataset::{self, DatasetError, Sample},
    },
};

use super::{Object, TuningService, blocking, on_disk, trainer::Failure};
use crate::{Error, accounts::book::FileRecord};

const FILES_PER_USER: usize = 100;
const COUNTS_PER_FILE: usize = 32;

fn bad_dataset(error: DatasetError) -> Fault {
    let code = if error == DatasetError::TooLarge {
        FaultCode::TooLarge
    } else {
        FaultCode::InvalidDataset
    };
    Fault::new(code, format!("the dataset cannot be used: {error}"))
}

fn no_file() -> Fault {
    Fault::new(FaultCode::NotFound, "this provider holds no such file of yours. Upload the dataset")
}

impl TuningService {
    /// Storage is free, so it is for those who could pay for a job.
    pub(crate) async fn require_funds(&self, user: Address) -> Result<(), Fault> {
        let total = self
            .accounts
            .chain
            .statement(user)
            .await
            .map_err(Error::from)?
            .map(|ledger| ledger.total);
        if total.is_some_and(|total| !total.is_zero() && total >= self.offer.minimum_fee) {
            return Ok(());
        }
        let message = format!(
            "datasets are taken from wallets whose ledger could pay for a job, which costs at least {} coins. Use `infertab ledger deposit`",
            self.offer.minimum_fee.max(self.offer.price_per_token)
        );
        Err(Fault::new(FaultCode::InsufficientBalance, message))
    }

    /// The file with this content, for which room is set aside if it is new.
    pub(super) async fn reserve(
        &self,
        user: Address,
        content: Content,
        filename: &str,
    ) -> Result<FileRecord, Fault> {
        let (book, filename) =
            (&self.accounts.book, one_line(filename).chars().take(255).collect());
        let file = FileRecord {
            user,
            content,
            filename,
            created_at: self.accounts.clock.now(),
            summary: None,
            counts: Default::default(),
        };
        if let Some(known) = book.file(user, file.id()).await? {
            return Ok(known);
        }
        match content.size {
            0 => return Err(bad_dataset(DatasetError::Empty)),
            size if size > dataset::MAX_BYTES => return Err(bad_dataset(DatasetError::TooLarge)),
            _ => self.require_funds(user).await?,
        }
        let _turn = self.reserving.lock().await;
        let (own, limit) =
            (book.files(user).await?, u64::from(self.config.datasets_mib_per_user.get()));
        if own.len() >= FILES_PER_USER
            || own.iter().map(|file| file.content.size).sum::<u64>() + content.size > limit << 20
        {
            let message = format!(
                "past the limit of {FILES_PER_USER} files and {limit} MiB for one user. Delete a file, with `infertab finetune files --delete`"
            );
            return Err(Fault::new(FaultCode::TooLarge, message));
        }
        if book.bytes_in_files().await? + content.size
            > u64::from(self.config.datasets_mib.get()) << 20
        {
            return Err(Fault::new(
                FaultCode::TooLarge,
                "the provider has no room for more datasets. Try later",
            ));
        }
        book.add_file(&file).await?;
        Ok(file)
    }

    /// Says which parts of a dataset are missing and, when none is, makes it a file.
    pub(crate) async fn transfer(
        &self,
        user: Address,
        transfer: Transfer,
    ) -> Result<Missing, Fault> {
        let file = self.reserve(user, transfer.content, &transfer.filename).await?;
        let (id, parts) = (file.id(), 0..file.content.size.div_ceil(PART));
        if file.summary.is_some() {
            self.accounts.book.save_file(&file, self.accounts.clock.now()).await?;
            return Ok(Missing { missing: Vec::new(), file: file.whole() });
        }
        let arrived = self.storage.parts(id).await?;
        let missing: Vec<u64> = parts.clone().filter(|number| !arrived.contains(number)).collect();
        if !missing.is_empty() {
            return Ok(Missing { missing, file: None });
        }
        let _turn = self.reading.acquire().await;
        let mut bytes = Vec::with_capacity(file.content.size as usize);
        for number in parts {
            bytes.extend_from_slice(&self.storage.get(Object::Part(id, number)).await?);
        }
        Ok(Missing { missing, file: Some(self.keep(file, bytes.into()).await?) })
    }

    pub(crate) async fn put_part(
        &self,
        file: &FileRecord,
        number: &str,
        bytes: Bytes,
    ) -> Result<(), Fault> {
        let length =
            |number: u64| file.content.size.saturating_sub(number.saturating_mul(PART)).min(PART);
        let Some(number) = number
            .parse()
            .ok()
            .filter(|number| !bytes.is_empty() && length(*number) == bytes.len() as u64)
        else {
            return Err(Fault::new(
                FaultCode::InvalidRequest,
                "the file has no part of this number and length",
            ));
        };
        if file.summary.is_none() {
            self.storage.put(Object::Part(file.id(), number), bytes).await?;
        }
        Ok(())
    }

    /// Takes a dataset that arrived in one piece.
    pub(crate) async fn upload(
        &self,
        user: Address,
        filename: &str,
        path: &Path,
    ) -> Result<DatasetFile, Fault> {
        let _turn = self.reading.acquire().await;
        let bytes = Bytes::from(tokio::fs::read(path).await.map_err(on_disk(path))?);
        let hashed = bytes.clone();
        let content = blocking(move || Ok(Content::of(&hashed).unwrap_or_default())).await?;
        self.keep(self.reserve(user, content, filename).await?, bytes).await
    }

    pub(super) async fn keep(
        &self,
        mut file: FileRecord,
        bytes: Bytes,
    ) -> Result<DatasetFile, Fault> {
        let checked = bytes.clone();
        let summary = match blocking(move || Ok((Content::of(&checked), dataset::check(&checked))))
            .await?
        {
            (content, summary) if content == Some(file.content) => summary.map_err(bad_dataset),
            _ => Err(Fault::new(
                FaultCode::InvalidDataset,
                "the bytes that arrived have another root than was announced. Upload them again",
            )),
        };
        if summary.is_err() {
            self.remove(&file).await?;
        }
        file.summary = Some(summary?);
        self.storage.put(Object::Dataset(file.id()), bytes).await?;
        self.accounts.book.save_file(&file, self.accounts.clock.now()).await?;
        self.storage.remove_parts(file.id()).await?;
        file.whole().ok_or_else(no_file)
    }

    /// Whole or not.
    pub(crate) async fn any_file(&self, user: Address, id: &str) -> Result<FileRecord, Fault> {
        self.accounts.book.file(user, id.parse().map_err(|_| no_file())?).await?.ok_or_else(no_file)
    }

    pub(crate) async fn file(&self, user: Address, id: &str) -> Result<DatasetFile, Fault> {
        self.any_file(user, id).await?.whole().ok_or_else(no_file)
    }

    pub(crate) async fn delete_file(&self, user: Address, id: &str) -> Result<(), Fault> {
        let file = self.any_file(user, id).await?;
        if self.is_needed(&file).await? {
            return Err(Fault::new(
                FaultCode::Conflict,
                "a job still needs this file. Wait for it, or cancel it",
            ));
        }
        Ok(self.remove(&file).await?)
    }

    async fn is_needed(&self, file: &FileRecord) -> Result<bool, Error> {
        Ok(self
            .accounts
            .book
            .open_jobs()
            .await?
            .iter()
            .any(|job| job.is_unfinished() && job.file() == file.id()))
    }

    async fn remove(&self, file: &FileRecord) -> Result<(), Error> {
        self.storage.remove_dataset(file.id()).await?;
        self.accounts.book.remove_file(file.id()).await
    }

    /// Removes files that were last used before `time`, and uploads that stopped a day ago.
    pub(super) async fn prune_files(&self, time: u64) -> Result<(), Error> {
        let yesterday = self.accounts.clock.now().saturating_sub(24 * 3600);
        let mut old = self.accounts.book.files_unused_since(yesterday).await?;
        old.retain(|file| file.summary.is_none());
        for file in old.into_iter().chain(self.accounts.book.files_unused_since(time).await?) {
            if !self.is_needed(&file).await? {
                self.remove(&file).await?;
            }
        }
        Ok(())
    }

    pub(crate) fn model(&self, name: &str) -> Result<&Model, Fault> {
        let unknown = || {
            Fault::new(
                FaultCode::ModelNotFound,
                "this service does not tune that model. `infertab finetune services` lists its models",
            )
        };
        self.offer.model(name).ok_or_else(unknown)
    }

    /// The exact price of a job.
    pub(crate) async fn estimate(
        &self,
        user: Address,
        id: &str,
        model: &Model,
        parameters: Parameters,
    ) -> Result<Estimate, Fault> {
        let mut file = self.any_file(user, id).await?;
        let examples = file.summary.ok_or_else(no_file)?.examples;
        if parameters.validation_split > 0.0 {
            let refuse = |why| Err(Fault::new(FaultCode::InvalidRequest, why));
            if !self.features().contains(&Feature::Validation) {
                return refuse("this provider's trainer takes no `validation_split`");
            } else if examples < 2 {
                return refuse("`validation_split` needs at least two examples");
            }
        }
        let key = format!("{} {}", model.root, parameters.max_length);
        let count = match file.counts.get(&key) {
            Some(count) => *count,
            None => self.count(&file, model, parameters).await?,
        };
        if file.counts.len() >= COUNTS_PER_FILE {
            file.counts.clear();
        }
        file.counts.insert(key, count);
        self.accounts.book.save_file(&file, self.accounts.clock.now()).await?;
        let deployable =
            self.config.model(&model.name).is_some_and(|model| model.serve_on.is_some());
        Ok(Estimate {
            count,
            fee: self.offer.fee(count.tokens, parameters.num_train_epochs),
            deployable,
        })
    }

    async fn count(
        &self,
        file: &FileRecord,
        model: &Model,
        parameters: Parameters,
    ) -> Result<Count, Fault> {
        let _own = self.counting[usize::from(file.user[19]) % self.counting.len()].lock().await;
        let _turn = self.reading.acquire().await;
        let scratch = self.scratch()?;
        let count = async {
            let examples = self.write_examples(file.user, file.content, scratch.path()).await?;
            self.trainer.count(self.trainer.task(&model.name, &examples, parameters)).await
        };
        match count.await {
            Ok(count) => Ok(count),
            Err(Failure::Refused(reason)) => Err(Fault::new(FaultCode::InvalidDataset, reason)),
            Err(Failure::Crashed(error)) => Err(error.into()),
        }
    }

    /// Writes a dataset in the trainer's form. The caller holds a turn at `reading`.
    pub(super) async fn write_examples(
        &self,
        user: Address,
        content: Content,
        folder: &Path,
    ) -> Result<PathBuf, Failure> {
        let bytes = self.storage.get(Object::Dataset(FileId::of(user, content))).await?;
        let path = folder.join("examples.jsonl");
        let takes_tools = self.features().contains(&Feature::Tools);
        let written = blocking(move || {
            use std::io::{BufWriter, Error, Write};
            // The store may be outside the TEE.
            if Content::of(&bytes) != Some(content) {
                return Err(Error::other("a dataset has changed in the store"));
            }
            let (mut file, mut written) = (BufWriter::new(std::fs::File::create(&path)?), Ok(()));
            let read = dataset::read_samples(&bytes, |sample: Sample| {
                if sample.uses_tools() && !takes_tools {
                    return Err(
                        "the row has tools, which this provider's trainer cannot use".into()
                    );
                } else if written.is_ok() {
                    written = serde_json::to_writer(&mut file, &sample)
                        .map_err(Error::from)
                        .and_then(|()| writeln!(file));
                }
                Ok(())
            });
            written.and_then(|()| file.flush()).map(|()| read.map(|_| path))
        });
        // An earlier release may have taken a row that is now refused.
        written.await?.map_err(|error| Failure::Refused(bad_dataset(error).message))
    }
}
