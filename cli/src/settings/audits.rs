//! The settings that gather evidence of which model answers, and route by it.

use std::{num::NonZeroU16, time::Duration};

use clap::Args;
use infertab_broker::{evidence::EvidenceFolder, routing::AuditRule};
use serde::Deserialize;

use super::Settings;

/// The flags, and the `[audit]` table.
#[derive(Args, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[command(next_help_heading = "Model audits")]
pub(super) struct AuditFlags {
    /// Ask for logprobs, and store a sample of prompts and answers for `infertab audit`
    #[arg(long = "audit", global = true, env = "INFERTAB_AUDIT", value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", value_parser = clap::builder::BoolishValueParser::new())]
    keep_answers: Option<bool>,
    /// How many answers to store of each provider and model [default: 100]
    #[arg(
        long = "audit-answers",
        global = true,
        env = "INFERTAB_AUDIT_ANSWERS",
        value_name = "COUNT"
    )]
    most_answers: Option<NonZeroU16>,
    /// What a provider's last audit must say: any, not-differing or consistent [default: any]
    #[arg(
        long = "require-audit",
        global = true,
        env = "INFERTAB_REQUIRE_AUDIT",
        value_name = "VERDICT"
    )]
    require: Option<AuditRule>,
    /// How old the answers of a consistent audit may be [default: 7]
    #[arg(long = "audit-days", global = true, env = "INFERTAB_AUDIT_DAYS", value_name = "DAYS")]
    fresh_days: Option<NonZeroU16>,
}

impl AuditFlags {
    pub(super) fn or(self, file: Self) -> Self {
        Self {
            keep_answers: self.keep_answers.or(file.keep_answers),
            most_answers: self.most_answers.or(file.most_answers),
            require: self.require.or(file.require),
            fresh_days: self.fresh_days.or(file.fresh_days),
        }
    }

    pub(super) fn apply(&self, rules: &mut infertab_broker::routing::ModelRules) {
        let days = self.fresh_days.map(|days| Duration::from_hours(24 * u64::from(days.get())));
        (rules.audit, rules.audit_lifetime) =
            (self.require.unwrap_or_default(), days.unwrap_or(rules.audit_lifetime));
    }

    pub(super) fn is_on(&self) -> bool {
        self.keep_answers == Some(true)
    }
}

impl Settings {
    pub(crate) fn evidence_folder(&self) -> EvidenceFolder {
        let mut folder = EvidenceFolder::new(self.home.join("audit/answers"));
        folder.most_answers =
            self.audits.most_answers.map_or(folder.most_answers, |it| it.get().into());
        folder
    }
}
