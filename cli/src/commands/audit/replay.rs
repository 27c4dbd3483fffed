//! Scoring each provider's answers, and weighing them by the model's limits.

use std::{collections::BTreeSet, path::PathBuf};

use anyhow::{Result, anyhow, bail};
use infertab_audit::{Error, Finding, Limits, Reference, Scores};
use infertab_protocol::{Address, ModelStatement, keccak256, text::one_line};
use serde::Serialize;

use super::{Scope, kept::Group};
use crate::{
    files,
    output::{count_bar, waiting},
    settings::Settings,
};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Report {
    pub(super) provider: Address,
    pub(super) model: String,
    pub(super) signers: Vec<Address>,
    /// The last that the provider made.
    pub(super) statement: Option<ModelStatement>,
    /// Why some answers were not scored, with a line for each.
    pub(super) not_replayed: Vec<String>,
    #[serde(flatten)]
    pub(super) finding: Finding,
}

/// A reference runs one model, and all others would differ from it.
pub(super) fn only_model(groups: &[Group]) -> Result<&str> {
    let models: BTreeSet<_> = groups.iter().map(|group| group.model.as_str()).collect();
    match Vec::from_iter(models)[..] {
        [only] => Ok(only),
        [] => bail!("give the model's name with --model"),
        ref all => bail!(
            "there are answers of `{}`. Name the reference's with --model",
            one_line(&all.join("`, `"))
        ),
    }
}

pub(super) fn limits_file(scope: &Scope, settings: &Settings, model: &str) -> PathBuf {
    let name = format!("{:x}", keccak256(model));
    scope
        .limits
        .clone()
        .unwrap_or_else(|| settings.home.join(format!("audit/limits-{}.json", &name[..16])))
}

/// The scores, and why each other answer has none.
pub(super) async fn scores(
    group: &Group,
    reference: &Reference,
) -> Result<(Vec<Scores>, Vec<String>)> {
    let bar = count_bar(&format!("Replaying {}", group.provider), group.answers.len());
    let (mut scores, mut unfit) = (Vec::new(), Vec::new());
    for evidence in bar.wrap_iter(group.answers.iter()) {
        match reference.score(evidence).await {
            Err(Error::Unfit(why)) => unfit.push(why),
            scored => scores.push(scored?),
        }
    }
    Ok((scores, unfit))
}

pub(super) async fn all(
    groups: &[Group],
    scope: &Scope,
    settings: &Settings,
) -> Result<Vec<Report>> {
    let model = only_model(groups)?;
    let (reference, path) = (scope.reference(model).await?, limits_file(scope, settings, model));
    let read = || {
        Limits::parse(&files::read(&path)?).map_err(|error| anyhow!("{}: {error}", path.display()))
    };
    let limits = (scope.limits.is_some() || path.exists()).then(read).transpose()?;
    if let Some(limits) = &limits {
        waiting("Checking the reference", limits.check(&reference)).await?;
    }
    let mut reports = Vec::new();
    for group in groups {
        let (scores, not_replayed) = scores(group, &reference).await?;
        let statement = group.answers.iter().rev().find_map(|it| it.statement.clone());
        reports.push(Report {
            provider: group.provider,
            model: model.into(),
            signers: group.signers(),
            statement: statement.map(|signed| signed.message),
            finding: Finding::of(&scores, limits.as_ref()).beside_unscored(not_replayed.len()),
            not_replayed,
        });
    }
    Ok(reports)
}
