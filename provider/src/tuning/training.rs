//! One attempt at a job: from its dataset, or its last checkpoint, to an encrypted model in the store.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    time::Duration,
};

use infertab_protocol::{
    B256,
    storage::Content,
    tuning::{JobId, Status, archive, sealed::Sealer},
};
use tokio::time::{Instant, sleep};

use super::{
    Object, TuningService, blocking, on_disk, private_folder,
    trainer::{Failure, News},
};
use crate::{Error, accounts::book::JobRecord};

/// Of a job that reaches no new checkpoint.
const ATTEMPTS: u32 = 3;
/// A log holds about this many steps, and one more for each quiet minute.
const LOGGED_STEPS: u64 = 200;
const LONGEST_QUIET: Duration = Duration::from_secs(60);

impl TuningService {
    /// Holds, for each job, what outlasts an attempt: its checkpoint, and then its encrypted model.
    fn job_folders(&self) -> PathBuf {
        self.config.work.join("jobs")
    }

    pub(super) async fn train(&self, mut job: JobRecord, slot: usize) -> Result<(), Error> {
        let (id, deadline) = (job.id(), job.order.deadline);
        let folder = self.job_folders().join(id.to_string());
        let stored = tokio::select! {
            stored = self.train_and_store(&mut job, slot, &folder) => stored,
            () = self.unwanted(id, deadline) => return Ok(()),
        };
        match stored {
            Ok(content) => {
                job.deliverable = Some(content);
                self.record(&job, "The model is trained and encrypted", None).await?;
            }
            Err(Failure::Refused(reason)) => self.give_up(&mut job, &reason).await?,
            Err(Failure::Crashed(error)) => return Err(error),
        }
        self.prune_job_folders().await
    }

    /// Returns once the job is cancelled or late.
    async fn unwanted(&self, id: JobId, deadline: u64) {
        while self.accounts.clock.now() < deadline
            && !matches!(
                self.accounts.book.job(id).await,
                Ok(Some(JobRecord { cancelled: true, .. }))
            )
        {
            sleep(Duration::from_millis(250)).await;
        }
    }

    /// A store that fails is tried until the deadline, and costs no training.
    async fn train_and_store(
        &self,
        job: &mut JobRecord,
        slot: usize,
        folder: &Path,
    ) -> Result<Content, Failure> {
        let sealed = folder.join("sealed");
        if !sealed.exists() {
            self.attempt(job, slot, &folder.join("checkpoint"), &sealed).await?;
        }
        let source = sealed.clone();
        let content =
            blocking(move || Content::read(File::open(source)?)).await?.unwrap_or_default();
        self.storage.put_file(Object::Model(job.id(), content), &sealed).await?;
        Ok(content)
    }

    async fn attempt(
        &self,
        job: &mut JobRecord,
        slot: usize,
        checkpoint: &Path,
        sealed: &Path,
    ) -> Result<(), Failure> {
        if self.offer.model(&job.model).is_none_or(|model| model.root != job.order.model) {
            return Err(Failure::Refused("the provider no longer has its base model".into()));
        } else if job.attempts >= ATTEMPTS {
            return Err(Failure::Refused(format!("its training broke off {ATTEMPTS} times")));
        }
        private_folder(checkpoint)?;
        let opening = match job.attempts {
            0 => "Training begins",
            _ if fs::read_dir(checkpoint).is_ok_and(|mut files| files.next().is_some()) => {
                "Training was interrupted, and goes on from its checkpoint"
            }
            _ => "Training was interrupted, and begins again",
        };
        (job.status, job.attempts, job.latest) = (Status::Running, job.attempts + 1, None);
        self.record(job, opening, None).await?;

        let scratch = self.scratch()?;
        let output = scratch.path().join("adapter");
        fs::create_dir(&output).map_err(on_disk(&output))?;
        let turn = self.reading.acquire().await;
        let examples =
            self.write_examples(job.order.user, job.order.dataset, scratch.path()).await?;
        drop(turn);

        let task = self.trainer.task(&job.model, &examples, job.parameters);
        let mut run = self.trainer.train(task, &output, checkpoint, slot).await?;
        let mut logged = Instant::now();
        while let Some(news) = run.next_news().await? {
            let (message, metrics) = match news {
                News::Step(step) => {
                    let stride = step.steps.div_ceil(LOGGED_STEPS).max(1);
                    let is_due = job.latest.is_none() || step.step == step.steps;
                    if !is_due && step.step % stride != 0 && logged.elapsed() < LONGEST_QUIET {
                        continue;
                    }
                    (job.latest, logged) = (Some(step), Instant::now());
                    let (done, all, loss) = (step.step, step.steps, step.loss);
                    (format!("Step {done}/{all}: training loss {loss:.4}"), Some(step))
                }
                News::Validation { epoch, validation_loss } => {
                    let epochs = job.parameters.num_train_epochs;
                    (format!("Epoch {epoch}/{epochs}: validation loss {validation_loss:.4}"), None)
                }
                News::Checkpoint { checkpoint } => {
                    job.attempts = 1;
                    (format!("Saved a checkpoint at step {checkpoint}"), None)
                }
            };
            // A book that is away for a moment must not cost hours of training.
            if let Err(error) = self.record(job, message, metrics).await {
                tracing::warn!(%error, "cannot log a step");
            }
        }

        let (secret, target) = (self.secret(job.id()), sealed.to_owned());
        Ok(blocking(move || seal(&output, &target, secret)).await?)
    }

    /// Removes what is kept for jobs that need no more training, here or on another replica.
    pub(super) async fn prune_job_folders(&self) -> Result<(), Error> {
        for entry in fs::read_dir(self.job_folders()).into_iter().flatten().flatten() {
            let Ok(id) = entry.file_name().to_string_lossy().parse() else { continue };
            let job = self.accounts.book.job(id).await?;
            if job.is_none_or(|job| !job.is_unfinished() || job.deliverable.is_some()) {
                // Another task may be removing it too, and the next round tries again.
                fs::remove_dir_all(entry.path()).ok();
            }
        }
        Ok(())
    }
}

/// `target` appears only when it is whole.
fn seal(folder: &Path, target: &Path, secret: B256) -> io::Result<()> {
    let mut salt = B256::ZERO;
    getrandom::fill(&mut salt.0).map_err(|error| io::Error::other(error.to_string()))?;
    let mut entries = fs::read_dir(folder)?.collect::<io::Result<Vec<_>>>()?;
    entries.sort_by_key(fs::DirEntry::file_name);
    if entries.is_empty() {
        return Err(io::Error::other("the trainer wrote no model"));
    }
    let files = entries.iter().map(|entry| match entry.metadata()? {
        // A link could hand out any file of the provider's.
        facts if facts.is_file() => {
            Ok((entry.file_name().to_string_lossy().into(), facts.len(), File::open(entry.path())?))
        }
        _ => Err(io::Error::other("the trainer wrote something other than plain files")),
    });
    let draft = target.with_extension("draft");
    archive::pack(Sealer::new(File::create(&draft)?, secret, salt)?, files)?
        .finish()?
        .sync_all()?;
    fs::rename(draft, target)
}
