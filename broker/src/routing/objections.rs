//! Why a service is ruled out.

use std::collections::HashMap;

use futures::{StreamExt, stream};
use infertab_protocol::{Clock, SystemClock, attestation::ATTESTED};

use super::{AuditRule, Rules, candidate::Candidate};
use crate::{Error, journal::Journal};

/// Why [`Router::listings`](super::Router::listings) rules out a service where attestation is required.
pub const NOT_ATTESTED: &str = "it is not attested";
const ASKED_TOGETHER: usize = 64;

pub(super) async fn to_each(
    candidates: Vec<Candidate>,
    rules: &Rules,
    journal: &Journal,
    attested_only: bool,
) -> Result<Vec<(Candidate, Option<String>)>, Error> {
    let dropped = journal.dropped().await?;
    let dropped: HashMap<_, _> = dropped.iter().map(|one| (&one.seller, &one.reason)).collect();
    let audits =
        if rules.model.audit == AuditRule::Any { Vec::new() } else { journal.audits().await? };
    let objection = |Candidate { listing, market, worth, .. }: &Candidate| {
        let attested = market.requires_attestation() && listing.offer.verifiability == ATTESTED;
        match dropped.get(&listing.seller) {
            Some(reason) => Some(format!(
                "it was dropped because {reason}. `infertab proxy readmit {}` undoes that",
                listing.seller
            )),
            None if attested_only && !attested => Some(NOT_ATTESTED.into()),
            None => (rules.objection(listing, *worth).map(String::from))
                .or_else(|| market.objection(listing))
                .or_else(|| rules.model.of_audits(listing, &audits, SystemClock.now())),
        }
    };
    let judged = candidates.into_iter().map(|candidate| (objection(&candidate), candidate));
    let judged: Vec<_> = judged.map(|(why, candidate)| (candidate, why)).collect();
    if !rules.model.needs_statement() {
        return Ok(judged);
    }
    let asked = judged.into_iter().map(|(candidate, why)| by_statement(candidate, why, rules));
    Ok(stream::iter(asked.collect::<Vec<_>>()).buffered(ASKED_TOGETHER).collect().await)
}

async fn by_statement(
    candidate: Candidate,
    why: Option<String>,
    rules: &Rules,
) -> (Candidate, Option<String>) {
    if why.is_some() {
        return (candidate, why);
    }
    let statement = candidate.statement().await;
    (candidate, rules.model.of_statement(statement.as_ref().map(|signed| &signed.message)))
}
