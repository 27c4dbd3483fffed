//! What fine-tuning has cost, from the chain, which alone knows what a job came to.

use std::ops::Range;

use anyhow::Result;
use infertab_broker::journal::{Dimension, Spending};

use crate::settings::Settings;

/// The name that stands for the model of every job.
const MODEL: &str = "fine-tuning";

/// Adds the wallet's jobs to `groups`, each as one request.
pub(super) async fn add_jobs(
    settings: &Settings,
    by: &[Dimension],
    during: &Range<u64>,
    groups: &mut Vec<Spending>,
) -> Result<()> {
    let broker = settings.reader().await?;
    let (chain, jobs) = (broker.chain(), broker.fine_tuning().jobs().await?);
    let costs = jobs.iter().filter_map(|job| Some((job, job.cost(chain.lock_time())?)));
    for (job, (fee, time)) in
        costs.filter(|(_, (fee, time))| !fee.is_zero() && during.contains(time))
    {
        let value = |dimension: &Dimension| match dimension {
            Dimension::Day => crate::output::time(time).chars().take(10).collect(),
            Dimension::Model => MODEL.into(),
            Dimension::Provider => job.provider.to_string(),
            _ => String::new(),
        };
        let mut row = Spending::default();
        (row.group, row.currency) = (by.iter().map(value).collect(), chain.currency().id().into());
        (row.requests, row.fee) = (1, fee);
        let key = |row: &Spending| (row.group.clone(), row.currency.clone());
        match groups.iter_mut().find(|other| key(other) == key(&row)) {
            Some(same) => (same.requests, same.fee) = (same.requests + 1, same.fee + fee),
            None => groups.insert(groups.partition_point(|other| key(other) < key(&row)), row),
        }
    }
    Ok(())
}
