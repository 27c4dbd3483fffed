//! Which model answered: kept answers, replayed on an engine that the user trusts.

mod calibrate;
mod kept;
mod replay;
mod report;

use std::{path::PathBuf, process::ExitCode};

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use infertab_audit::Reference;
use infertab_broker::evidence::{Audited, ModelVerdict};
use infertab_protocol::{Address, parse_address};
use serde_json::json;
use url::Url;

use self::kept::Group;
use crate::{
    output::{Output, line_out, note, waiting},
    settings::Settings,
};

/// A verdict is as old as the answer this far from the newest, since fewer would not have made one.
const DATED_BY: usize = 5;

#[derive(Args)]
pub(crate) struct Audit {
    #[command(subcommand)]
    command: Option<More>,
    #[command(flatten)]
    scope: Scope,
}

#[derive(Args)]
struct Scope {
    /// Your own vLLM or llama.cpp with the model. Its API key goes in INFERTAB_REFERENCE_KEY
    #[arg(
        long,
        global = true,
        env = "INFERTAB_REFERENCE",
        hide_env_values = true,
        value_name = "URL"
    )]
    reference: Option<Url>,
    /// The model, as providers list it. It is needed when answers of several are kept
    #[arg(long, short, global = true)]
    model: Option<String>,
    /// Only this provider's answers. It can be repeated
    #[arg(long = "provider", global = true, value_name = "ADDRESS", value_parser = parse_address)]
    providers: Vec<Address>,
    /// The model's limits, as `audit calibrate` wrote them [default: those in the home folder]
    #[arg(long, global = true, value_name = "FILE")]
    limits: Option<PathBuf>,
}

#[derive(Subcommand)]
enum More {
    /// Set a model's limits from honest runs: engines of your own, or the providers that you name
    Calibrate(calibrate::Calibrate),
    /// Print the kept answers with their prompts and receipts, one to a line
    Export,
    /// Check an export's signatures and, with --reference, repeat its scores. It needs no wallet and no chain
    Check {
        /// The exported file
        file: PathBuf,
        /// Accept only evidence of this signer. It can be repeated
        #[arg(long, value_name = "ADDRESS", value_parser = parse_address)]
        signer: Vec<Address>,
    },
    /// Delete kept answers, and forget their verdicts
    Clear,
}

impl Scope {
    fn covers(&self, provider: Address, model: &str) -> bool {
        self.model.as_ref().is_none_or(|own| own == model)
            && (self.providers.is_empty() || self.providers.contains(&provider))
    }

    fn narrow(&self, mut groups: Vec<Group>) -> Vec<Group> {
        groups.retain(|group| self.covers(group.provider, &group.model));
        groups
    }

    async fn reference(&self, model: &str) -> Result<Reference> {
        let url = self.reference.as_ref().context(
            "an audit needs an engine that you trust. Run the model on vLLM or llama.cpp, and give --reference URL",
        )?;
        Ok(waiting("Asking the reference", Reference::connect(url, engine_key(), model)).await?)
    }
}

fn engine_key() -> Option<String> {
    std::env::var("INFERTAB_REFERENCE_KEY")
        .ok()
        .map(|key| key.trim().into())
        .filter(|key: &String| !key.is_empty())
}

impl Audit {
    pub(super) async fn run(self, settings: &Settings, output: Output) -> Result<ExitCode> {
        let scope = &self.scope;
        let kept = || scope.narrow(kept::in_folder(&settings.evidence_folder()));
        let reports = match self.command {
            None => {
                let groups = kept();
                ensure!(
                    !groups.is_empty(),
                    "no answers are kept that match. Buy with `chat --audit` or `proxy --audit` first"
                );
                let (reports, journal) =
                    (replay::all(&groups, scope, settings).await?, settings.journal().await?);
                for (report, group) in reports.iter().zip(&groups) {
                    let (provider, model) = (group.provider.to_string(), group.model.clone());
                    let as_of = group.answers[group.answers.len().saturating_sub(DATED_BY)].at;
                    journal
                        .record_audit(Audited {
                            provider,
                            model,
                            verdict: report.finding.verdict,
                            as_of,
                        })
                        .await?;
                }
                reports
            }
            Some(More::Check { file, signer }) => {
                let Some(groups) = kept::in_file(&file, &signer, output)? else {
                    return Ok(ExitCode::FAILURE);
                };
                let groups = scope.narrow(groups);
                ensure!(!groups.is_empty(), "{} holds no answers that match", file.display());
                if scope.reference.is_none() {
                    report::signatures(&groups, output);
                    return Ok(ExitCode::SUCCESS);
                }
                replay::all(&groups, scope, settings).await?
            }
            Some(More::Calibrate(command)) => {
                return command.run(scope, settings, output).await.map(|()| ExitCode::SUCCESS);
            }
            Some(More::Export) => return Ok(export(&kept(), output)),
            Some(More::Clear) => return clear(&kept(), scope, settings, output).await,
        };
        report::findings(&reports, output);
        let differs = reports.iter().any(|report| report.finding.verdict == ModelVerdict::Differs);
        Ok(if differs { ExitCode::FAILURE } else { ExitCode::SUCCESS })
    }
}

fn export(groups: &[Group], output: Output) -> ExitCode {
    let all: Vec<_> = groups.iter().flat_map(|group| &group.answers).collect();
    if output.json {
        output.result(&all, "");
    } else {
        all.iter().for_each(line_out);
    }
    note(format!("Exported {} answers. Whoever gets them can read their prompts.", all.len()));
    ExitCode::SUCCESS
}

async fn clear(
    groups: &[Group],
    scope: &Scope,
    settings: &Settings,
    output: Output,
) -> Result<ExitCode> {
    let (folder, count) =
        (settings.evidence_folder().path, groups.iter().map(|it| it.files.len()).sum::<usize>());
    for file in groups.iter().flat_map(|group| &group.files) {
        std::fs::remove_file(file).map_err(|error| crate::files::unwritable(file, &error))?;
    }
    // Files that no longer open hold prompts too.
    if scope.model.is_none() && scope.providers.is_empty() && folder.exists() {
        std::fs::remove_dir_all(&folder)
            .map_err(|error| crate::files::unwritable(&folder, &error))?;
    }
    let journal = settings.journal().await?;
    let mut unwanted = journal.audits().await?;
    unwanted
        .retain(|it| it.provider.parse().is_ok_and(|provider| scope.covers(provider, &it.model)));
    let verdicts = unwanted.len();
    journal.forget_audits(move |audit| unwanted.contains(audit)).await?;
    output.result(
        &json!({"answers": count, "verdicts": verdicts}),
        format!("Deleted {count} answers and {verdicts} verdicts."),
    );
    Ok(ExitCode::SUCCESS)
}
