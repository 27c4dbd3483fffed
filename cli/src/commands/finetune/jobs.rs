//! The steps after a job's order.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Subcommand;
use infertab_broker::{
    Broker, FineTuning, TuningError,
    tuning::{Job, JobId, Stage},
};
use infertab_protocol::text::one_line;
use serde_json::json;

use super::transfer::Way;
use crate::output::{Output, currency, facts, note, spinner, table, time, waiting};

#[derive(Subcommand)]
pub(super) enum JobCommand {
    /// List your jobs, from the chain
    List,
    /// Show where a job's training and money are
    Status {
        /// The job's id
        job: JobId,
        /// Show steps and loss until the training has ended
        #[arg(long)]
        follow: bool,
    },
    /// Stop a job that is not delivered. Its provider refunds everything
    Cancel {
        /// The job's id
        job: JobId,
    },
    /// Download the encrypted model, and check it against the chain. Run it again to resume
    Download {
        /// The job's id
        job: JobId,
        /// Where it goes
        file: PathBuf,
    },
    /// Confirm that you hold the encrypted model. The provider is paid when it releases the secret
    Acknowledge {
        /// The job's id
        job: JobId,
        /// The encrypted model
        file: PathBuf,
    },
    /// Decrypt an acknowledged model
    Decrypt {
        /// The job's id
        job: JobId,
        /// The encrypted model
        file: PathBuf,
        /// A new or empty folder for the adapter
        folder: PathBuf,
    },
    /// Close a job that is overdue, without its provider
    Refund {
        /// The job's id
        job: JobId,
    },
    /// Have the provider serve the adapter, to you alone, through paid inference
    Deploy {
        /// The job's id
        job: JobId,
    },
    /// Stop that
    Undeploy {
        /// The job's id
        job: JobId,
    },
}

impl JobCommand {
    pub(super) async fn run(self, broker: &Broker, way: Way<'_>, output: Output) -> Result<()> {
        let tuning = &broker.fine_tuning();
        match self {
            Self::List => {
                let jobs = waiting("Reading the jobs", tuning.jobs()).await?;
                let rows = jobs.iter().map(|job| {
                    let due = if job.stage.is_open() { time(job.due) } else { "-".into() };
                    vec![
                        job.id.to_string(),
                        job.provider.to_string(),
                        job.fee.to_string(),
                        job.stage.to_string(),
                        due,
                    ]
                });
                output.result(&jobs, table(&["JOB", "PROVIDER", "FEE", "STAGE", "DUE"], rows));
            }
            Self::Status { job, follow: wait } => {
                if wait {
                    follow(tuning, job).await?;
                }
                status(tuning, job, output).await?;
            }
            Self::Cancel { job } => {
                waiting("Cancelling", tuning.cancel(job)).await?;
                waiting("Waiting for the refund", tuning.follow(job, |_| {})).await?;
                status(tuning, job, output).await?;
            }
            Self::Download { job, file } => {
                let content = way.download(broker, job, &file).await?;
                output.result(
                    &content,
                    format!("{} is the delivered model. Acknowledge it next.", file.display()),
                );
            }
            Self::Acknowledge { job, file } => {
                waiting("Acknowledging", tuning.acknowledge_file(job, &file)).await?;
                output.result(
                    &tuning.job(job).await?,
                    format!("Acknowledged. Keep {} until you have decrypted it.", file.display()),
                );
            }
            Self::Decrypt { job, file, folder } => {
                let names = decrypt(tuning, job, &file, &folder).await?;
                let text = format!("The adapter is in {}.", folder.display());
                output.result(&json!({"folder": folder.to_string_lossy(), "files": names}), text);
            }
            Self::Refund { job } => {
                if tuning.job(job).await?.stage.is_open() {
                    waiting("Waiting for the chain", tuning.expire(job)).await?;
                }
                status(tuning, job, output).await?;
            }
            Self::Deploy { job } => {
                let (service, usage) = deploy(tuning, job).await?;
                output.result(&json!({"service": service, "model": job.adapter()}), usage);
            }
            Self::Undeploy { job } => {
                waiting("Removing the adapter", tuning.undeploy(job)).await?;
                output.result(&json!({"model": job.adapter()}), "The adapter is no longer served.");
            }
        }
        Ok(())
    }
}

fn money(job: &Job) -> String {
    let due = time(job.due);
    match job.stage {
        Stage::Running => format!("locked, and refunded unless a model is delivered by {due}"),
        Stage::Delivered => format!("locked. Download and acknowledge the model by {due}"),
        Stage::Acknowledged => {
            format!("locked, and refunded unless the secret is released by {due}")
        }
        Stage::Paid => "paid".into(),
        Stage::Abandoned => {
            format!("back in your ledger, less the provider's {}", super::percent(job.share))
        }
        Stage::None | Stage::Refunded | Stage::Withdrawn => "back in your ledger".into(),
    }
}

/// The chain's part is shown also when the provider is gone.
async fn status(tuning: &FineTuning, id: JobId, output: Output) -> Result<()> {
    let job = tuning.job(id).await?;
    let progress = waiting("Asking the provider", tuning.progress(id, u64::MAX)).await;
    let training = match &progress {
        Ok(progress) => {
            let step = progress
                .latest
                .map(|step| format!(", step {}/{}, loss {:.4}", step.step, step.steps, step.loss));
            let error = progress.error.as_ref().map(|error| format!(": {error}"));
            let service =
                progress.deployed_on.as_ref().map(|service| format!(", deployed on {service}"));
            let word = json!(progress.status).as_str().map(String::from);
            [word, error.or(step), service].into_iter().flatten().collect()
        }
        Err(error) => format!("unknown: {error}"),
    };
    let mut document = json!(job);
    document["progress"] = json!(progress.ok());
    output.result(
        &document,
        facts([
            ("Job", id.to_string()),
            ("Provider", job.provider.to_string()),
            ("Training", training),
            ("Stage", job.stage.to_string()),
            ("Fee", format!("{}, {}", currency().show(job.fee), money(&job))),
        ]),
    );
    Ok(())
}

/// Steps go to one changing line on a terminal, and to lines elsewhere.
pub(super) async fn follow(tuning: &FineTuning, id: JobId) -> Result<Job, TuningError> {
    let bar = spinner("Waiting for the provider");
    let report = |event: &infertab_broker::tuning::Event| match event.metrics {
        Some(step) if !bar.is_hidden() => {
            bar.set_message(format!("Step {}/{}, loss {:.4}", step.step, step.steps, step.loss));
        }
        _ => note(one_line(&event.message)),
    };
    tuning.follow(id, report).await
}

pub(super) async fn decrypt(
    tuning: &FineTuning,
    id: JobId,
    path: &Path,
    folder: &Path,
) -> Result<Vec<String>, TuningError> {
    waiting("Waiting for the secret, and decrypting", tuning.decrypt(id, path, folder)).await
}

/// The inference service, and how to use the adapter there.
pub(super) async fn deploy(
    tuning: &FineTuning,
    id: JobId,
) -> Result<(String, String), TuningError> {
    let service = waiting("Deploying", tuning.deploy(id)).await?;
    Ok((
        service,
        format!(
            "The adapter is deployed. Ask it with:\n\n  infertab chat --model {}",
            id.adapter()
        ),
    ))
}
