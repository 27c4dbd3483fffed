//! Rules about which model a provider runs: what it states, and what audits have found.

use std::{str::FromStr, time::Duration};

use infertab_protocol::ModelStatement;
use serde::Deserialize;

use super::Listing;
use crate::evidence::{Audited, ModelVerdict};

/// What a provider's last audit must say.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum AuditRule {
    /// Audits play no part.
    #[default]
    Any,
    /// One that differs from the reference is passed over.
    NotDiffering,
    /// It must be consistent, on recent answers.
    Consistent,
}

impl FromStr for AuditRule {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim().to_lowercase().as_str() {
            "any" => Ok(Self::Any),
            "not-differing" => Ok(Self::NotDiffering),
            "consistent" => Ok(Self::Consistent),
            _ => Err("it is `any`, `not-differing` or `consistent`"),
        }
    }
}

/// Only providers on the ledger make statements and are audited, so a rule that requires either
/// rules the other markets out.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ModelRules {
    /// Unless it is empty, the weights of which a provider must state one.
    pub weights: Vec<String>,
    /// Likewise, in any case.
    pub quantizations: Vec<String>,
    /// The least context that a provider must state.
    pub min_context: Option<u64>,
    /// What its last audit must say.
    pub audit: AuditRule,
    /// How old the answers of a consistent audit may be. Default: a week.
    pub audit_lifetime: Duration,
}

impl Default for ModelRules {
    fn default() -> Self {
        let (weights, quantizations, min_context, audit) = Default::default();
        Self {
            weights,
            quantizations,
            min_context,
            audit,
            audit_lifetime: Duration::from_hours(7 * 24),
        }
    }
}

impl ModelRules {
    pub(super) fn needs_statement(&self) -> bool {
        !self.weights.is_empty() || !self.quantizations.is_empty() || self.min_context.is_some()
    }

    pub(super) fn of_statement(&self, statement: Option<&ModelStatement>) -> Option<String> {
        let Some(ModelStatement { weights, quantization, context_length, .. }) = statement else {
            return Some("it gives no signed statement of its weights".into());
        };
        let lacks = |list: &[String], name| {
            !list.is_empty() && !list.iter().any(|it| it.trim().eq_ignore_ascii_case(name))
        };
        if lacks(&self.weights, weights) {
            Some(format!("it states other weights: {weights}"))
        } else if lacks(&self.quantizations, quantization) {
            Some(format!("it states another quantization: {quantization}"))
        } else {
            let least = self.min_context.filter(|least| context_length < least)?;
            Some(format!("it states no context of {least} tokens"))
        }
    }

    pub(super) fn of_audits(
        &self,
        listing: &Listing,
        audits: &[Audited],
        now: u64,
    ) -> Option<String> {
        let last = audits
            .iter()
            .find(|it| it.provider == listing.seller && it.model == listing.offer.model);
        let is_recent =
            |it: &Audited| now.saturating_sub(it.as_of) <= self.audit_lifetime.as_secs();
        match (self.audit, last) {
            (AuditRule::Any, _) => None,
            (_, Some(Audited { verdict: ModelVerdict::Differs, .. })) => Some(format!(
                "an audit found that it differs from the reference. `infertab audit clear --provider {}` forgets that",
                listing.seller
            )),
            (AuditRule::NotDiffering, _) => None,
            (_, Some(last)) if last.verdict == ModelVerdict::Consistent && is_recent(last) => None,
            _ => Some(
                "it has no recent consistent audit. Buy from it with --audit --require-audit any, and run `infertab audit`".into(),
            ),
        }
    }
}
