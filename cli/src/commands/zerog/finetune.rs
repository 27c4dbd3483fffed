use std::{path::PathBuf, time::Duration};

use anyhow::{Result, anyhow, ensure};
use clap::{Args, Subcommand};
use infertab_protocol::{Address, parse_address, text, tuning::dataset::MAX_BYTES};
use infertab_zerog::{Buyer, Chain, NewTask, Task};
use serde_json::{Map, Value, json};
use tokio::time::{Instant, sleep};

use crate::{
    files,
    output::{Output, table, waiting},
    settings::Settings,
};

#[derive(Subcommand)]
pub(crate) enum Finetune {
    /// List the providers. It needs no wallet
    Providers,
    /// Upload a dataset and order a task. The fee comes from the fine-tuning sub-account
    Create {
        #[arg(value_parser = parse_address)]
        provider: Address,
        /// A JSON Lines file
        dataset: PathBuf,
        /// The model to start from
        #[arg(long)]
        model: String,
        /// A JSON file with 0G's training parameters
        #[arg(long, value_name = "FILE")]
        parameters: PathBuf,
    },
    /// List your tasks with a provider
    List {
        #[arg(value_parser = parse_address)]
        provider: Address,
    },
    /// Show a task
    Status(Which),
    /// Print a task's log
    Log(Which),
    /// Cancel a task
    Cancel(Which),
    /// Download a delivered model, check it, acknowledge it and decrypt it. It is safe to run again
    Fetch {
        #[command(flatten)]
        which: Which,
        /// The zip file to write. The encrypted model stays beside it
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
        /// How long to wait for the provider to release the secret
        #[arg(long, value_name = "SECONDS", default_value_t = 600)]
        wait: u32,
    },
}

#[derive(Args)]
pub(crate) struct Which {
    #[arg(value_parser = parse_address)]
    provider: Address,
    /// The task's id
    task: String,
}

pub(super) async fn providers(chain: &Chain, output: Output) -> Result<()> {
    let mut services = chain.tuning_services().await?;
    services.retain(|service| service.acknowledged);
    let rows = services.iter().map(|service| {
        let state = if service.occupied { "busy" } else { "free" };
        vec![
            service.provider.to_string(),
            format!("{} 0G", service.price_per_token * infertab_protocol::Prices::MILLION),
            state.into(),
            service.models.join(", "),
        ]
    });
    let text = if services.is_empty() {
        "No fine-tuning is listed.".into()
    } else {
        table(&["PROVIDER", "PER MILLION TOKENS", "STATE", "MODELS"], rows)
    };
    output.result(&services, text);
    Ok(())
}

fn tasks_table(tasks: &[Task]) -> String {
    let fee = |task: &Task| {
        task.fee
            .parse()
            .map(|units| format!("{} 0G", infertab_protocol::Amount::from_units(units)))
            .unwrap_or_default()
    };
    let rows = tasks.iter().map(|task| vec![task.id.clone(), task.progress.clone(), fee(task)]);
    if tasks.is_empty() {
        "There are no tasks.".into()
    } else {
        table(&["TASK", "PROGRESS", "FEE"], rows)
    }
}

/// Providers read plain UTF-8 with one object to a line. Which fields they want is up to them.
fn read_dataset(path: &std::path::Path) -> Result<Vec<u8>> {
    let text = text::decode(&files::read_bytes(path, MAX_BYTES)?)
        .map_err(|error| files::unreadable(path, &error))?;
    let mut clean = String::new();
    for (index, line) in
        text.lines().map(str::trim).enumerate().filter(|(_, line)| !line.is_empty())
    {
        let row = serde_json::from_str::<Map<String, Value>>(line);
        ensure!(row.is_ok(), "{}: line {} is not one JSON object", path.display(), index + 1);
        clean.extend([line, "\n"]);
    }
    ensure!(!clean.is_empty(), "{} holds no examples", path.display());
    Ok(clean.into_bytes())
}

impl Finetune {
    pub(super) async fn run(
        self,
        buyer: &Buyer,
        settings: &Settings,
        output: Output,
    ) -> Result<()> {
        match self {
            Self::Providers => providers(buyer.chain(), output).await?,
            Self::Create { provider, dataset, model, parameters } => {
                let fields: Map<_, _> =
                    serde_json::from_str(&files::read(&parameters)?).map_err(|error| {
                        anyhow!("{} is not a JSON object: {error}", parameters.display())
                    })?;
                let task = NewTask {
                    model,
                    dataset: read_dataset(&dataset)?,
                    parameters: fields.into(),
                    most: settings.job_limit(),
                };
                let id = waiting("Ordering", buyer.create_task(provider, task)).await?;
                let advice = format!(
                    "Ordered {id}. When `infertab zerog finetune status {provider} {id}` says Delivered, fetch it within 48 hours."
                );
                output.result(&json!({"id": id}), advice);
            }
            Self::List { provider } => {
                let tasks = buyer.tasks(provider).await?;
                output.result(&tasks, tasks_table(&tasks));
            }
            Self::Status(Which { provider, task }) => {
                let task = buyer.task(provider, &task).await?;
                output.result(&task, tasks_table(std::slice::from_ref(&task)));
            }
            Self::Log(Which { provider, task }) => {
                let log = buyer.task_log(provider, &task).await?;
                output.result(&json!({"log": log}), &log);
            }
            Self::Cancel(Which { provider, task }) => {
                buyer.cancel_task(provider, &task).await?;
                output.result(&json!({"cancelled": task}), "Cancelled.");
            }
            Self::Fetch { which: Which { provider, task }, out, wait } => {
                ensure!(!out.exists(), files::already_there(&out));
                let (sealed, deadline) = (
                    out.with_added_extension("encrypted"),
                    Instant::now() + Duration::from_secs(wait.into()),
                );
                waiting("Downloading", buyer.acknowledge_model(provider, &task, &sealed)).await?;
                let decrypt = async {
                    while !buyer.decrypt_model(provider, &task, &sealed, &out).await? {
                        ensure!(
                            Instant::now() < deadline,
                            "the model is acknowledged, and the provider has not released its secret yet. Keep {}, and run this again later",
                            sealed.display()
                        );
                        sleep(Duration::from_secs(2)).await;
                    }
                    Ok(())
                };
                waiting("Decrypting", decrypt).await?;
                output.result(
                    &json!({"model": out.to_string_lossy(), "encrypted": sealed.to_string_lossy()}),
                    format!("Wrote {}.", out.display()),
                );
            }
        }
        Ok(())
    }
}
