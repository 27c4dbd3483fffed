//! The whole job in one command. Its order is on disk before any money moves, and the rest
//! follows from the chain, so it can be stopped anywhere.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use infertab_broker::{
    Broker, Error, TuningError,
    tuning::{JobId, Parameters, Seller, SignedOrder, Stage},
};
use infertab_dataset::{Options, Prepared};
use infertab_protocol::{Clock, SystemClock, keccak256, text::one_line};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{
    Choice, Source, jobs,
    ordering::{self, Terms},
    transfer::Way,
};
use crate::{
    files,
    output::{Output, money, note, waiting},
    settings::Settings,
};

const VERSION: u32 = 1;
/// An order with less than this many seconds left is not worth sending again.
const LAST_MINUTE: u64 = 60;

#[derive(Args)]
pub(super) struct Run {
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    terms: Terms,
    /// A new or empty folder for the adapter [default: the dataset's name, with -adapter]
    #[arg(long, short, value_name = "DIR")]
    output: Option<PathBuf>,
    /// Then have the provider serve the adapter to you
    #[arg(long)]
    deploy: bool,
}

#[derive(Serialize, Deserialize)]
struct RunFile {
    version: u32,
    order: SignedOrder,
}

impl Run {
    pub(super) async fn run(
        self,
        choice: &Choice,
        settings: &Settings,
        output: Output,
    ) -> Result<()> {
        let (parameters, bytes) = (self.terms.parameters()?, self.source.read()?);
        let (dataset, way) = (self.source.prepare(&bytes), choice.way(settings));
        let name = self.source.name();
        let stem = Path::new(name.strip_suffix(".gz").unwrap_or(&name)).file_stem();
        let stem = stem.unwrap_or_default().to_string_lossy();
        let folder = self.output.clone().unwrap_or_else(|| format!("{stem}-adapter").into());
        // An earlier release may have ordered a job on rows that are now refused.
        let dataset = match dataset {
            Err(error) if !has_runs(settings) => return Err(error),
            dataset => dataset,
        };
        let place = usable_folder(&folder)?;
        let broker = settings.broker().await?;
        let tuning = broker.fine_tuning();

        let identity = json!([
            broker.chain().tuning(),
            broker.user()?,
            match &dataset {
                Ok(dataset) if self.source.options() != Options::default() =>
                    keccak256(&dataset.bytes),
                _ => keccak256(&bytes),
            },
            self.terms.model,
            parameters,
            place.to_string_lossy()
        ]);
        let record =
            settings.home.join("runs").join(format!("{:x}.json", keccak256(identity.to_string())));
        let _lock = files::try_lock(&record.with_extension("lock"))?
            .context("the same job is being run in another terminal")?;
        let id = match resume(&broker, &record).await? {
            Some(id) => {
                drop(dataset);
                id
            }
            None => {
                let dataset = dataset?;
                ordering::say_gas(&broker).await?;
                broker.ledger().statement().await?;
                let seller = choice.seller(&broker, Some(&self.terms.model)).await?;
                let order = self.order(&seller, &dataset, way, parameters).await?;
                files::replace(
                    &record,
                    &json!(RunFile { version: VERSION, order: order.clone() }).to_string(),
                )?;
                ordering::place(&seller, &order).await?
            }
        };
        drop(bytes);
        note(format!(
            "Job {id}\nIt goes on if you stop this command. Run the same command to resume."
        ));

        let sealed = record.with_file_name(format!("{id}.enc"));
        let collected = async {
            jobs::follow(&tuning, id).await?;
            let content = way.download(&broker, id, &sealed).await?;
            waiting("Acknowledging", tuning.acknowledge(id, content)).await?;
            anyhow::Ok(jobs::decrypt(&tuning, id, &sealed, &folder).await?)
        };
        let collected = collected.await;
        if matches!(
            collected.as_ref().map_err(|error| error.downcast_ref()),
            Ok(_) | Err(Some(TuningError::Stage { stage: Stage::Refunded | Stage::Abandoned, .. }))
        ) {
            [&record, &sealed].iter().for_each(|path| drop(fs::remove_file(path)));
        }
        let (names, fee) = (collected?, tuning.job(id).await?.fee);

        let mut text = format!("Paid {}. The adapter is in {}.", money(fee), folder.display());
        let mut document = json!({"id": id, "fee": fee, "folder": folder.to_string_lossy(), "files": names, "model": id.adapter()});
        if self.deploy {
            let (service, usage) = jobs::deploy(&tuning, id).await.inspect_err(|_| note(&text))?;
            (document["service"], text) = (json!(service), format!("{text}\n{usage}"));
        }
        output.result(&document, text);
        Ok(())
    }

    /// Uploads the dataset for a price. If no order comes of it, the provider is not left with it.
    async fn order(
        &self,
        seller: &Seller,
        dataset: &Prepared<'_>,
        way: Way<'_>,
        parameters: Parameters,
    ) -> Result<SignedOrder> {
        let (provider, earlier) = (seller.service().provider, seller.files().await?);
        let paid = if matches!(way, Way::Direct) { "Nothing" } else { "Nothing but 0G Storage" };
        note(format!(
            "A price needs a count of tokens, so {} is first uploaded to {provider}, who can read it. {paid} is paid until you agree.",
            self.source.path.display()
        ));
        let file = way.upload(seller, dataset, &self.source.name()).await?;
        let order = async {
            let price = self.terms.price(seller, &file, parameters).await?;
            ensure!(
                price.deployable || !self.deploy,
                "this provider does not serve adapters of this model, so nothing was ordered. Leave out --deploy"
            );
            self.terms.order(seller, &price).await
        };
        let order = order.await;
        if order.is_err() && earlier.iter().all(|other| other.id != file.id) {
            note(match seller.delete_file(file.id).await {
                Ok(()) => "The upload is deleted.".into(),
                Err(error) => format!(
                    "warning: the upload is still there ({}). Delete it with `infertab finetune files --provider {provider} --delete {}`",
                    one_line(&error.to_string()),
                    file.id
                ),
            });
        }
        order
    }
}

fn has_runs(settings: &Settings) -> bool {
    let mut files = fs::read_dir(settings.home.join("runs")).into_iter().flatten().flatten();
    files.any(|file| file.path().extension().is_some_and(|it| it == "json"))
}

/// The folder's full path, if an adapter could be written there. That must not fail only after paying.
fn usable_folder(folder: &Path) -> Result<PathBuf> {
    if folder.exists() && !fs::read_dir(folder).is_ok_and(|mut entries| entries.next().is_none()) {
        return Err(files::already_there(folder));
    }
    let place: PathBuf = std::path::absolute(folder)?.components().collect();
    let parent = place.parent().unwrap_or(&place);
    fs::create_dir_all(parent)
        .and_then(|()| tempfile::tempfile_in(parent))
        .map_err(|error| files::unwritable(folder, &error))?;
    Ok(place)
}

fn parse(text: &str, path: &Path) -> Result<SignedOrder> {
    let damaged = |error| {
        anyhow!(
            "{} is damaged ({error}). Move it away. `infertab finetune list` shows your jobs",
            path.display()
        )
    };
    let file: serde_json::Value = serde_json::from_str(text).map_err(damaged)?;
    ensure!(
        file["version"] == VERSION,
        "{} is not of format {VERSION}. Upgrade infertab",
        path.display()
    );
    Ok(RunFile::deserialize(file).map_err(damaged)?.order)
}

/// The job of an earlier run, unless its order came to nothing.
async fn resume(broker: &Broker, record: &Path) -> Result<Option<JobId>> {
    if !record.exists() {
        return Ok(None);
    }
    let signed = parse(&files::read(record)?, record)?;
    let (order, tuning) = (&signed.message, broker.fine_tuning());
    let stage = broker.chain().job(order.id()).await.map_err(Error::from)?.stage;
    if stage == Stage::Withdrawn {
        return Ok(None);
    }
    if stage != Stage::None {
        note("Resuming.");
        return Ok(Some(order.id()));
    }
    match tuning.seller(order.provider, &order.service).await {
        Ok(seller) if SystemClock.now() + LAST_MINUTE < order.accept_by => {
            note(format!("Resuming the order for {}.", money(order.fee)));
            ordering::place(&seller, &signed).await.map(Some)
        }
        _ => {
            waiting("Withdrawing an earlier order", tuning.withdraw(order)).await?;
            Ok(None)
        }
    }
}

#[test]
fn a_run_file_of_format_1_opens_whole_and_a_later_one_is_refused() {
    let (text, path) = (include_str!("../../../formats/run-1.json"), Path::new("run.json"));
    let id = "ftjob-4c66f5cb5565fd620c0734d5acadb1d0a6114999a35f05023d63dc5e08396bf9";
    assert_eq!(parse(text, path).unwrap().message.id().to_string(), id);
    let later = text.replace("\"version\": 1", "\"version\": 2");
    assert!(parse(&later, path).unwrap_err().to_string().contains("Upgrade"));
}
