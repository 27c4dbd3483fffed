//! One service: its signer, and the user's datasets there.

use std::time::Duration;

use alloy::primitives::TxHash;
use futures::{StreamExt, TryStreamExt, stream};
use infertab_bindings::{abi::FineTuningServing, platform::sleep};
use infertab_protocol::{
    attestation::ATTESTED,
    storage::Content,
    tuning::{
        DatasetFile, FileId, Missing, PART, Service, Transfer,
        dataset::{self, DatasetError, Summary},
    },
};
use serde::{
    Deserialize,
    de::{DeserializeOwned, IgnoredAny},
};

use super::{FineTuning, TuningError};
use crate::{
    Error,
    attestation::{Attested, Policy},
    endpoint::Endpoint,
    web::{Method, RequestBuilder},
};

const PARTS_AT_ONCE: usize = 4;
/// Attempts at a call that is safe to repeat. The pauses between them add up to five seconds.
pub(super) const ATTEMPTS: u32 = 5;

/// One fine-tuning service, at the terms that it listed when this was made.
#[derive(Clone)]
pub struct Seller {
    pub(super) tuning: FineTuning,
    pub(super) service: Service,
    pub(super) endpoint: Endpoint,
}

/// Whether the provider may answer if it is asked again.
pub(super) fn is_passing(error: &TuningError) -> bool {
    match error {
        TuningError::Broker(Error::Transport { .. }) => true,
        TuningError::Broker(Error::Refused(fault)) => matches!(fault.status, 408 | 502..=504),
        _ => false,
    }
}

pub(super) async fn pause(attempt: u32) {
    sleep(Duration::from_millis(500) * attempt).await;
}

impl Seller {
    pub(super) fn new(tuning: FineTuning, service: Service) -> Result<Self, Error> {
        let endpoint = tuning.0.endpoint(&service.offer.url)?;
        Ok(Self { tuning, service, endpoint })
    }

    /// The listing.
    pub fn service(&self) -> &Service {
        &self.service
    }

    /// Checks a fresh quote for the listed signer. It needs no wallet.
    pub async fn attest(&self, policy: &Policy) -> Result<Attested, TuningError> {
        let Service { provider, signer, .. } = self.service;
        Ok(policy.challenge(&self.tuning.0, provider, signer, &self.endpoint).await?)
    }

    /// Accepts the listed signer on chain, unless that is done. A service that is listed as attested
    /// must first pass the broker's policy, or else the default one. The first order to a provider
    /// accepts its signer by itself.
    pub async fn acknowledge_signer(&self) -> Result<Option<TxHash>, TuningError> {
        let (shared, Service { provider, signer, .. }) = (&self.tuning.0, self.service.clone());
        if shared.vetting.is_none() && self.service.offer.verifiability == ATTESTED {
            self.attest(&Policy::default()).await?;
        }
        self.vet().await?;
        if shared.chain.tuning_account(shared.user()?, provider).await?.acknowledged_signer
            == Some(signer)
        {
            return Ok(None);
        }
        Ok(Some(
            self.tuning.call(FineTuningServing::acknowledgeSignerCall { provider, signer }).await?,
        ))
    }

    /// Checks a dataset and uploads what the provider lacks of it, so calling it again resumes.
    /// `progress` gets the bytes that the provider has.
    pub async fn upload(
        &self,
        bytes: &[u8],
        filename: &str,
        mut progress: impl FnMut(u64),
    ) -> Result<DatasetFile, TuningError> {
        let summary = dataset::check(bytes)?;
        let content = Content::of(bytes).ok_or(DatasetError::Empty)?;
        self.vet().await?;
        let (id, parts) = (
            FileId::of(self.tuning.0.user()?, content),
            bytes.chunks(PART as usize).collect::<Vec<_>>(),
        );
        let transfer = Transfer { content, filename: filename.into() };
        for _ in 0..ATTEMPTS {
            let reply: Missing =
                self.ask(Method::POST, "transfers", |call| call.json(&transfer)).await?;
            if let Some(file) = reply.file {
                progress(content.size);
                return Ok(DatasetFile {
                    id,
                    root: content.root,
                    bytes: content.size,
                    summary,
                    ..file
                });
            }
            let missing: Vec<usize> = (0..parts.len())
                .filter(|number| reply.missing.contains(&(*number as u64)))
                .collect();
            let mut held = content.size
                - missing.iter().map(|number| parts[*number].len() as u64).sum::<u64>();
            progress(held);
            let sent =
                stream::iter(missing).map(|number| self.send_part(id, number, parts[number]));
            let mut sent = sent.buffer_unordered(PARTS_AT_ONCE);
            while let Some(size) = sent.try_next().await? {
                held += size;
                progress(held);
            }
        }
        Err(self.endpoint.broken("it keeps losing parts of the dataset").into())
    }

    async fn send_part(&self, id: FileId, number: usize, part: &[u8]) -> Result<u64, TuningError> {
        let path = format!("transfers/{id}/{number}");
        self.ask::<IgnoredAny>(Method::PUT, &path, |call| call.body(part.to_vec())).await?;
        Ok(part.len() as u64)
    }

    /// A dataset that is already there, such as one that an OpenAI client uploaded.
    pub async fn file(&self, id: FileId) -> Result<DatasetFile, TuningError> {
        let mut file: DatasetFile =
            self.ask(Method::GET, &format!("files/{id}"), |call| call).await?;
        if file.id != id || FileId::of(self.tuning.0.user()?, file.content()) != id {
            return Err(TuningError::Implausible(format!("it describes another dataset as {id}")));
        }
        file.summary.most_tokens =
            file.summary.most_tokens.min(Summary::most_tokens_in(file.bytes));
        Ok(file)
    }

    /// The user's datasets there.
    pub async fn files(&self) -> Result<Vec<DatasetFile>, TuningError> {
        #[derive(Deserialize)]
        struct List {
            data: Vec<DatasetFile>,
        }
        Ok(self.ask::<List>(Method::GET, "files", |call| call).await?.data)
    }

    /// Removes a dataset that no running job needs.
    pub async fn delete_file(&self, id: FileId) -> Result<(), TuningError> {
        self.ask::<IgnoredAny>(Method::DELETE, &format!("files/{id}"), |call| call).await.map(drop)
    }

    pub(super) async fn vet(&self) -> Result<(), Error> {
        self.tuning.0.vet(self.service.provider, self.service.signer, &self.endpoint).await
    }

    pub(super) async fn request(
        &self,
        method: Method,
        path: &str,
    ) -> Result<RequestBuilder, TuningError> {
        let key = self.tuning.api_key(self.service.provider).await?;
        Ok(self.endpoint.request(method, path).bearer_auth(key))
    }

    /// Every route is safe to call twice, so a call that breaks off is made again.
    pub(super) async fn ask<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        fill: impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<T, TuningError> {
        let mut attempt = 1;
        loop {
            let request = fill(self.request(method.clone(), path).await?);
            match self.endpoint.json(request).await.map_err(TuningError::from) {
                Err(error) if is_passing(&error) && attempt < ATTEMPTS => {}
                done => return done,
            }
            pause(attempt).await;
            attempt += 1;
        }
    }
}
