//! One attempt at a job: from its dataset to an encrypted model in the store.

use std::{
    fs::{self, File},
    io,
    path::Path,
    time::Duration,
};

use infertab_protocol::{
    B256,
    storage::Content,
    tuning::{JobId, Status, archive, sealed::Sealer},
};
use tokio::time::{Instant, sleep};

use super::{Object, TuningService, blocking, on_disk, trainer::Failure};
use crate::{Error, accounts::book::JobRecord};

const ATTEMPTS: u32 = 3;
/// A log holds about this many steps, and one more for each quiet minute.
const LOGGED_STEPS: u64 = 200;
const LONGEST_QUIET: Duration = Duration::from_secs(60);

impl TuningService {
    pub(super) async fn train(&self, mut job: JobRecord, slot: usize) -> Result<(), Error> {
        if self.offer.model(&job.model).is_none_or(|model| model.root != job.order.model) {
            return self.give_up(&mut job, "the provider no longer has its base model").await;
        }
        if job.attempts == ATTEMPTS {
            return self
                .give_up(&mut job, &format!("its training broke off {ATTEMPTS} times"))
                .await;
        }
        (job.status, job.attempts, job.latest) = (Status::Running, job.attempts + 1, None);
        let opening = if job.attempts == 1 {
            "Training begins"
        } else {
            "Training was interrupted, and begins again"
        };
        self.record(&job, opening, None).await?;

        let (id, deadline) = (job.id(), job.order.deadline);
        let trained = tokio::select! {
            trained = self.attempt(&mut job, slot) => trained,
            () = self.unwanted(id, deadline) => return Ok(()),
        };
        match trained {
            Ok(content) => {
                job.deliverable = Some(content);
                self.record(&job, "The model is trained and encrypted", None).await
            }
            Err(Failure::Refused(reason)) => self.give_up(&mut job, &reason).await,
            Err(Failure::Crashed(error)) => Err(error),
        }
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

    async fn attempt(&self, job: &mut JobRecord, slot: usize) -> Result<Content, Failure> {
        let scratch = self.scratch()?;
        let (output, sealed) = (scratch.path().join("adapter"), scratch.path().join("sealed"));
        fs::create_dir(&output).map_err(on_disk(&output))?;
        let turn = self.reading.acquire().await;
        let examples =
            self.write_examples(job.order.user, job.order.dataset, scratch.path()).await?;
        drop(turn);

        let task = self.trainer.task(&job.model, &examples, job.parameters);
        let (mut run, mut logged) =
            (self.trainer.train(task, &output, slot).await?, Instant::now());
        while let Some(step) = run.next_step().await? {
            let stride = step.steps.div_ceil(LOGGED_STEPS).max(1);
            if step.step == 1
                || step.step == step.steps
                || step.step % stride == 0
                || logged.elapsed() > LONGEST_QUIET
            {
                (job.latest, logged) = (Some(step), Instant::now());
                let message =
                    format!("Step {}/{}: training loss {:.4}", step.step, step.steps, step.loss);
                // A book that is away for a moment must not cost hours of training.
                if let Err(error) = self.record(job, message, Some(step)).await {
                    tracing::warn!(%error, "cannot log a step");
                }
            }
        }

        let (secret, target) = (self.secret(job.id()), sealed.clone());
        let content = blocking(move || seal(&output, &target, secret)).await?;
        self.storage.put_file(Object::Model(job.id(), content), &sealed).await?;
        Ok(content)
    }
}

fn seal(folder: &Path, target: &Path, secret: B256) -> io::Result<Content> {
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
    archive::pack(Sealer::new(File::create(target)?, secret, salt)?, files)?.finish()?;
    Ok(Content::read(File::open(target)?)?.unwrap_or_default())
}
