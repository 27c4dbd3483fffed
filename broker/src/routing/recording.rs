//! Passes an answer on without what an audit asked for, and keeps it as evidence.

use std::sync::Arc;

use bytes::Bytes;
use futures::StreamExt;
use infertab_protocol::{Clock, Domain, Evidence, Recorded, SignedStatement, SystemClock};
use serde::Deserialize;

use super::{Billing, Delivery, Listing};
use crate::evidence::{EvidenceFolder, Hidden, is_replayable};

pub(super) struct Recording {
    pub(super) folder: EvidenceFolder,
    pub(super) domain: Domain,
    pub(super) listing: Arc<Listing>,
    pub(super) statement: Option<SignedStatement>,
    pub(super) request: Bytes,
    /// `None` for a request that went as the caller wrote it.
    pub(super) hidden: Option<Hidden>,
    pub(super) billing: Billing,
    pub(super) salt: u32,
}

impl Recording {
    pub(super) async fn of(self, delivery: Delivery) -> Delivery {
        let hidden = self.hidden;
        let shown =
            move |json: &str| hidden.map_or_else(|| json.into(), |hidden| hidden.strip(json));
        match delivery {
            Delivery::Whole(body) => {
                let body = String::from_utf8_lossy(&body).into_owned();
                let (shown, size) = (shown(&body), body.len());
                self.keep(Recorded::Whole(body), size).await;
                Delivery::Whole(shown.into_bytes())
            }
            Delivery::Stream(mut chunks) => Delivery::Stream(Box::pin(async_stream::try_stream! {
                let (mut events, mut size) = (Vec::new(), 0);
                while let Some(data) = chunks.next().await.transpose()? {
                    yield shown(&data);
                    size += data.len();
                    events.extend((size <= EvidenceFolder::MOST_BYTES).then_some(data));
                }
                self.keep(Recorded::Stream(events), size).await;
            })),
        }
    }

    /// A disk that is full must not cost an answer that is paid for.
    async fn keep(self, response: Recorded, size: usize) {
        if size + self.request.len() > EvidenceFolder::MOST_BYTES {
            return;
        }
        let keep = move || self.evidence(response).map_or(Ok(()), |it| self.folder.keep(&it));
        if let Ok(Err(error)) = tokio::task::spawn_blocking(keep).await {
            tracing::warn!("cannot keep an answer for audits: {error}");
        }
    }

    fn evidence(&self, response: Recorded) -> Option<Evidence> {
        let proof = self.billing.so_far()?.proof;
        let evidence = Evidence {
            version: Evidence::VERSION,
            at: SystemClock.now(),
            chain_id: self.domain.chain_id(),
            contract: self.domain.contract(),
            provider: self.listing.seller.parse().ok()?,
            service: self.listing.offer.name.clone(),
            signer: Deserialize::deserialize(&proof["signer"]).ok()?,
            request: String::from_utf8(self.request.to_vec()).ok()?,
            response,
            receipt: Deserialize::deserialize(&proof["receipt"]).ok()?,
            statement: self.statement.clone(),
            salt: self.salt,
        };
        // No reference has the user's own adapter.
        let is_listed = evidence.model() == self.listing.offer.model;
        let is_useful = is_listed && is_replayable(&serde_json::from_slice(&self.request).ok()?);
        // The signer may have changed since the statement was read.
        let statement = evidence.statement.clone().filter(|_| evidence.check().is_ok());
        is_useful.then_some(Evidence { statement, ..evidence })
    }
}
