//! What a quote must show, as JavaScript writes it.

use infertab_broker::attestation::Policy;
use serde::Deserialize;

use crate::failure::Failure;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub(crate) struct PolicyText {
    measurements: Vec<String>,
    allow_tcb: Vec<String>,
    root: Option<Vec<u8>>,
}

impl PolicyText {
    pub(crate) fn parse(self) -> Result<Policy, Failure> {
        let invalid = |reason: String| Failure::new("invalid_request", reason);
        let mut policy = Policy::default();
        policy.measurements = self
            .measurements
            .iter()
            .map(|text| text.parse())
            .collect::<Result<_, _>>()
            .map_err(invalid)?;
        policy.allowed_tcb = self
            .allow_tcb
            .iter()
            .map(|text| text.parse())
            .collect::<Result<_, _>>()
            .map_err(invalid)?;
        policy.root = self.root;
        Ok(policy)
    }
}
