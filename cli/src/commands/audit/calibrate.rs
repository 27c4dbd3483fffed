//! A model's limits, from runs that are known to be honest.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
use infertab_audit::{Engine, Error, Limits, Reference, Scores};
use infertab_protocol::text::one_line;
use serde_json::json;
use url::Url;

use super::{Scope, engine_key, kept, replay, report};
use crate::{
    files,
    output::{Output, count_bar, note, table},
    settings::Settings,
};

const MOST_PROMPTS: usize = 1000;

#[derive(Args)]
pub(super) struct Calibrate {
    /// An engine with the reference's weights and other batch or cache settings. It can be repeated
    #[arg(long, value_name = "URL", requires = "prompts")]
    honest: Vec<Url>,
    /// What to ask those: 24 to 1,000 prompts like your real ones, one to a line
    #[arg(long, value_name = "FILE", requires = "honest")]
    prompts: Option<PathBuf>,
}

impl Calibrate {
    pub(super) async fn run(
        self,
        scope: &Scope,
        settings: &Settings,
        output: Output,
    ) -> Result<()> {
        ensure!(
            !self.honest.is_empty() || !scope.providers.is_empty(),
            "calibrating takes honest runs. Give --honest URL with --prompts FILE, or --provider for one that you trust"
        );
        let text = self.prompts.as_deref().map(files::read).transpose()?.unwrap_or_default();
        let prompts: Vec<_> = text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
        ensure!(
            prompts.len() <= MOST_PROMPTS,
            "there are more than {MOST_PROMPTS} prompts. Give fewer"
        );
        let groups = scope.narrow(kept::in_folder(&settings.evidence_folder()));
        let model = scope.model.as_deref().map_or_else(|| replay::only_model(&groups), Ok)?;
        let (reference, mut runs) = (scope.reference(model).await?, Vec::new());
        for url in &self.honest {
            runs.push(
                ask(&Engine::connect(url, engine_key(), model).await?, &prompts, &reference)
                    .await?,
            );
        }
        for provider in &scope.providers {
            let group = groups.iter().find(|group| group.provider == *provider);
            let group = group.ok_or_else(|| {
                anyhow::anyhow!("no answers of {provider} are kept. Buy some with --audit")
            })?;
            runs.push(replay::scores(group, &reference).await?.0);
        }

        let (limits, path) = (
            Limits::calibrate(model, &reference, &runs).await?,
            replay::limits_file(scope, settings, model),
        );
        match scope.limits {
            Some(_) => files::create(&path, &json!(limits).to_string())?,
            None => files::replace(&path, &json!(limits).to_string())?,
        }
        let rows = limits.scores.iter().map(|(kind, limit)| {
            vec![
                report::name(*kind).into(),
                limit.honest.to_string(),
                format!("{:.3}", limit.answer),
                format!("{:.3}", limit.mean),
            ]
        });
        let table = table(&["SCORE", "HONEST ANSWERS", "LIMIT FOR ONE", "FOR THEIR MEAN"], rows);
        output.result(
            &json!({"model": model, "file": path.to_string_lossy(), "scores": limits.scores}),
            format!("{table}\n\nThe limits of {} are in {}.", one_line(model), path.display()),
        );
        Ok(())
    }
}

async fn ask(engine: &Engine, prompts: &[&str], reference: &Reference) -> Result<Vec<Scores>> {
    let (bar, mut run) = (count_bar("Asking and replaying", prompts.len()), Vec::new());
    for (prompt, number) in bar.wrap_iter(prompts.iter().zip(0..)) {
        let score = async {
            let (request, response) = engine.answer(prompt, number).await?;
            reference.score_exchange(&request, &response, 0).await
        };
        match score.await {
            Err(Error::Unfit(why)) => {
                note(format!("warning: prompt {} is left out: {why}", number + 1))
            }
            scores => run.push(scores?),
        }
    }
    Ok(run)
}
