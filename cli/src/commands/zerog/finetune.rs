use std::{io::Write, path::PathBuf, time::Duration};

use anyhow::{Result, anyhow, ensure};
use clap::{Args, Subcommand};
use infertab_dataset::Options;
use infertab_protocol::{
    Address, parse_address,
    tuning::dataset::{as_lines, is_known_key},
};
use infertab_zerog::{Buyer, Chain, NewTask, Task, storage::Plan};
use serde_json::{Map, Value, json};
use tokio::time::{Instant, sleep};

use crate::{
    commands::{dataset::Source, storage::download},
    files,
    output::{Output, note, table, waiting},
    questions,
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
        #[command(flatten)]
        source: Source,
        /// Send the file byte for byte, unchecked and unconverted
        #[arg(long, conflicts_with_all = ["columns", "ignore", "skip_bad_rows"])]
        as_is: bool,
        /// The model to start from
        #[arg(long)]
        model: String,
        /// A JSON file with 0G's training parameters
        #[arg(long, value_name = "FILE")]
        parameters: PathBuf,
        /// Send the dataset through 0G Storage, where anyone can read it
        #[arg(long)]
        storage: bool,
        /// Do that without asking
        #[arg(long, requires = "storage")]
        public: bool,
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
        /// Download it from 0G Storage, and not from the provider
        #[arg(long)]
        storage: bool,
    },
    /// Acknowledge a model without downloading it, which pays its whole fee. A provider delivers nothing more until then
    Acknowledge {
        #[command(flatten)]
        which: Which,
        /// Do not ask
        #[arg(long, short)]
        yes: bool,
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

/// Providers read plain UTF-8 with one object to a line. A model of a provider's own can want
/// fields that no form has, so lines with none of the known ones go as they are.
fn read_dataset(source: &Source, as_is: bool) -> Result<Vec<u8>> {
    let bytes = source.read()?;
    if as_is {
        ensure!(!bytes.is_empty(), "{} holds no examples", source.path.display());
        return Ok(bytes);
    }
    let own = as_lines(&bytes).unwrap_or_default();
    let is_own = |line: &str| {
        serde_json::from_str::<Map<String, Value>>(line).is_ok_and(|row| {
            // A classifier learns the class of a text or a picture. `true` and `false` rate answers.
            let has_class = row.get("label").is_some_and(|label| !label.is_boolean());
            row.keys().map(|key| key.trim().to_lowercase()).all(|key| {
                !is_known_key(&key) || has_class && ["text", "image", "label"].contains(&&*key)
            })
        })
    };
    let is_json = !own.is_empty() && source.options() == Options::default();
    if is_json && own.lines().all(is_own) {
        return Ok(own.into_bytes());
    }
    let dataset = source.prepare(&bytes)?;
    if dataset.report.uses_tools {
        note(
            "warning: the dataset has tools, and 0G's providers do not say whether they train on those",
        );
    }
    Ok(as_lines(&dataset.bytes)?.into_bytes())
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
            Self::Create { provider, source, as_is, model, parameters, storage, public } => {
                let fields: Map<_, _> =
                    serde_json::from_str(&files::read(&parameters)?).map_err(|error| {
                        anyhow!("{} is not a JSON object: {error}", parameters.display())
                    })?;
                let task = NewTask {
                    model,
                    dataset: read_dataset(&source, as_is)?,
                    parameters: fields.into(),
                    most: settings.job_limit(),
                };
                let store = async |dataset: &[u8]| {
                    let uploader = settings.uploader().await?;
                    let mut file = uploader.scratch_file()?;
                    file.write_all(dataset)?;
                    let plan = Plan::whole(file).await?;
                    if !public {
                        uploader.ask_to_publish(&plan, &source.path).await?;
                    }
                    uploader.upload(&plan).await.map(|_| plan.roots()[0])
                };
                let id = match storage {
                    true => buyer.create_stored_task(provider, task, store).await?,
                    false => waiting("Ordering", buyer.create_task(provider, task)).await?,
                };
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
            Self::Acknowledge { which: Which { provider, task }, yes } => {
                if !yes {
                    let question =
                        "This pays the whole fee for a model that you have not seen. Go on?";
                    questions::agree(question, "nothing was acknowledged", "--yes")?;
                }
                waiting("Acknowledging", buyer.acknowledge_unseen(provider, &task)).await?;
                let text = "Acknowledged. `fetch` still works for as long as the model is kept.";
                output.result(&json!({"acknowledged": task}), text);
            }
            Self::Fetch { which: Which { provider, task }, out, wait, storage } => {
                ensure!(!out.exists(), files::already_there(&out));
                let (sealed, deadline) = (
                    out.with_added_extension("encrypted"),
                    Instant::now() + Duration::from_secs(wait.into()),
                );
                if storage && !sealed.exists() {
                    let network = settings.storage(Some(buyer.chain().rpc()))?;
                    download(&network, &buyer.model_roots(provider, &task).await?, None, &sealed)
                        .await?;
                }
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
