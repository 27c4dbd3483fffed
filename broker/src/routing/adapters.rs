//! The user's fine-tuned adapters, which no listing names.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use infertab_protocol::tuning::JobId;
use tokio::time::Instant;

use super::{Deployment, catalog::Catalog};
use crate::Error;

const FRESH_FOR: Duration = Duration::from_secs(300);

/// The deployments that requests have asked for.
#[derive(Default)]
pub(super) struct Adapters(Mutex<HashMap<JobId, (Instant, Deployment)>>);

/// The job whose adapter `model` names. Anyone could list a service under such a name, to be sent
/// its owner's prompts, so listings never count for it.
pub(super) fn job_of(model: &str) -> Option<JobId> {
    model.parse().ok().filter(|id: &JobId| id.adapter() == model)
}

impl Adapters {
    pub(super) async fn find(
        &self,
        job: JobId,
        catalogs: &[Arc<Catalog>],
    ) -> Result<Option<Deployment>, Error> {
        let known = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let last = known().get(&job).cloned();
        if let Some((_, deployment)) = last.clone().filter(|(at, _)| at.elapsed() < FRESH_FOR) {
            return Ok(Some(deployment));
        }
        for catalog in catalogs {
            let found = match (catalog.market.deployments(Some(job)).await, &last) {
                (Ok(mut found), _) => found.pop(),
                // A funded provider can be paid while the chain is out of reach.
                (Err(_), Some((_, last))) => Some(last.clone()),
                (Err(error), None) => return Err(error),
            };
            if let Some(deployment) = found {
                known().insert(job, (Instant::now(), deployment.clone()));
                return Ok(Some(deployment));
            }
        }
        Ok(None)
    }
}
