//! The exchange of an encrypted model for its fee.

use futures::StreamExt;
use infertab_bindings::abi::FineTuningServing;
use infertab_protocol::{
    B256,
    storage::Content,
    tuning::{Feature, JobId, Stage},
};
use reqwest::Method;
use serde_json::Value;

use super::{
    FineTuning, Seller, TuningError,
    seller::{ATTEMPTS, TRANSFER_POLLS, is_passing, pause},
};

/// The largest encrypted model that the broker downloads.
pub const MAX_MODEL_BYTES: u64 = if cfg!(target_arch = "wasm32") { 1 << 30 } else { 32 << 30 };

impl FineTuning {
    /// What the chain says that a job's encrypted model is.
    pub async fn deliverable(&self, id: JobId) -> Result<Content, TuningError> {
        let job = self.job(id).await?;
        match job.deliverable.filter(|_| job.stage.is_open() || job.stage == Stage::Paid) {
            Some(content) if content.size > MAX_MODEL_BYTES => {
                Err(TuningError::TooLarge(content.size))
            }
            Some(content) => Ok(content),
            None => Err(TuningError::Stage { id, stage: job.stage }),
        }
    }

    /// Hands the encrypted model to `sink`, from byte `offset` on, and goes on where a connection
    /// breaks. The bytes are the provider's word until their [`Content`] has been compared.
    pub async fn fetch(
        &self,
        id: JobId,
        mut offset: u64,
        mut sink: impl FnMut(&[u8]) -> Result<(), TuningError>,
    ) -> Result<(), TuningError> {
        let (size, seller) =
            (self.deliverable(id).await?.size, self.seller_of(&self.job(id).await?).await?);
        let mut attempt = 0;
        while offset < size {
            let before = offset;
            let Err(error) = seller.fetch_rest(id, &mut offset, size, &mut sink).await else {
                break;
            };
            attempt = if offset > before { 1 } else { attempt + 1 };
            if !is_passing(&error) || attempt == ATTEMPTS {
                return Err(error);
            }
            pause(attempt).await;
        }
        Ok(())
    }

    /// Has the provider put the encrypted model on 0G Storage, under the root that is returned.
    /// That it has is its word until the model is downloaded from there.
    pub async fn publish(&self, id: JobId) -> Result<Content, TuningError> {
        let (content, seller) =
            (self.deliverable(id).await?, self.seller_of(&self.job(id).await?).await?);
        seller.require(Feature::Storage).await?;
        let path = format!("fine_tuning/jobs/{id}/publication");
        for _ in 0..TRANSFER_POLLS {
            if seller.ask::<Value>(Method::POST, &path, |call| call).await?["stored"] == true {
                return Ok(content);
            }
            pause(1).await;
        }
        Err(seller.endpoint.broken("it takes too long to store the model").into())
    }

    /// Tells the chain that the user holds the model, which obliges the provider to release its
    /// secret. `held` must be computed from the bytes at hand. A second call does nothing.
    pub async fn acknowledge(&self, id: JobId, held: Content) -> Result<(), TuningError> {
        if self.deliverable(id).await? != held {
            return Err(TuningError::WrongModel);
        }
        if self.job(id).await?.stage == Stage::Delivered {
            self.call(FineTuningServing::acknowledgeCall {
                id: id.0,
                root: held.root,
                size: held.size,
            })
            .await?;
        }
        Ok(())
    }

    /// The secret of an acknowledged model. It waits for the release, and closes the job if that
    /// never comes, which refunds it. The wallet and the chain are all that it needs.
    pub async fn secret(&self, id: JobId) -> Result<B256, TuningError> {
        let job = self.wait_out(id, Stage::Acknowledged).await?;
        let encrypted = job.encrypted_secret.ok_or(TuningError::Stage { id, stage: job.stage })?;
        let secret = self.model_key().await?.decrypt(&encrypted);
        secret.ok_or_else(|| {
            TuningError::Undecryptable(
                "the released secret is not encrypted to this wallet's key".into(),
            )
        })
    }
}

impl Seller {
    async fn fetch_rest(
        &self,
        id: JobId,
        offset: &mut u64,
        size: u64,
        sink: &mut impl FnMut(&[u8]) -> Result<(), TuningError>,
    ) -> Result<(), TuningError> {
        let (endpoint, path) =
            (&self.endpoint, format!("fine_tuning/jobs/{id}/model?offset={offset}"));
        let response = self.request(Method::GET, &path).await?.send().await;
        let response =
            endpoint.accepted(response.map_err(|error| endpoint.failure(&error))?).await?;
        let mut pieces = response.bytes_stream();
        while *offset < size {
            let piece =
                pieces.next().await.ok_or_else(|| endpoint.broken("the model ended early"))?;
            let piece = piece.map_err(|error| endpoint.failure(&error))?;
            let piece = &piece[..(size - *offset).min(piece.len() as u64) as usize];
            sink(piece)?;
            *offset += piece.len() as u64;
        }
        Ok(())
    }
}
