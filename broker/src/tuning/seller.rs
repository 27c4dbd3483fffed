//! One service: its signer, and the user's datasets there.

use std::time::Duration;

use alloy::primitives::TxHash;
use futures::{StreamExt, TryStreamExt, stream};
use infertab_bindings::{abi::FineTuningServing, platform::sleep};
use infertab_protocol::{
    B256,
    attestation::ATTESTED,
    storage::Content,
    tuning::{
        DatasetFile, Feature, FileId, Import, Missing, PART, Service, Transfer,
        dataset::{self, DatasetError, Prepared, Summary},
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
/// A provider holds each for 15 seconds while it works on 0G Storage, so this is about two hours.
pub(super) const TRANSFER_POLLS: u32 = 480;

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

    /// What the provider can do beyond the first release.
    pub async fn features(&self) -> Result<Vec<Feature>, TuningError> {
        #[derive(Deserialize)]
        struct Ready {
            #[serde(default)]
            features: Vec<Feature>,
        }
        match self.ask::<Ready>(Method::GET, "ready", |call| call).await {
            Err(TuningError::Broker(Error::Refused(fault))) if fault.status == 404 => {
                Ok(Vec::new())
            }
            ready => Ok(ready?.features),
        }
    }

    /// Fails unless the provider has this feature.
    pub async fn require(&self, feature: Feature) -> Result<(), TuningError> {
        let has_it = self.features().await?.contains(&feature);
        if has_it { Ok(()) } else { Err(TuningError::Unsupported(feature)) }
    }

    /// Fails unless the provider may be shown the dataset, and would train on all of it.
    pub async fn check_fit(&self, dataset: &Prepared<'_>) -> Result<(), TuningError> {
        self.vet().await?;
        // The first release would leave `tools` out without a word.
        if dataset.report.uses_tools { self.require(Feature::Tools).await } else { Ok(()) }
    }

    /// [Prepares](dataset::prepare) JSONL or a JSON array with the default options, and
    /// [uploads](Self::upload_prepared) it.
    pub async fn upload(
        &self,
        bytes: &[u8],
        filename: &str,
        progress: impl FnMut(u64),
    ) -> Result<DatasetFile, TuningError> {
        let dataset =
            dataset::prepare(bytes, &Default::default()).map_err(DatasetError::first_only)?;
        self.upload_prepared(&dataset, filename, progress).await
    }

    /// Has the provider fetch a dataset from 0G Storage, where `secret` opens the file `sealed`.
    pub async fn import(
        &self,
        dataset: &Prepared<'_>,
        filename: &str,
        sealed: Content,
        secret: B256,
    ) -> Result<DatasetFile, TuningError> {
        #[derive(Deserialize)]
        struct Reply {
            file: Option<DatasetFile>,
        }
        self.check_fit(dataset).await?;
        let content = Content::of(&dataset.bytes).ok_or(DatasetError::Empty)?;
        let import = Import { content, filename: filename.into(), sealed, secret };
        for _ in 0..TRANSFER_POLLS {
            let reply: Reply = self.ask(Method::POST, "imports", |call| call.json(&import)).await?;
            match reply.file {
                Some(file) => return self.as_known(file, content, dataset.report.summary),
                None => pause(1).await,
            }
        }
        Err(self.endpoint.broken("it takes too long to fetch the dataset").into())
    }

    /// What the user knows of a dataset counts for more than the provider's word.
    fn as_known(
        &self,
        file: DatasetFile,
        content @ Content { root, size }: Content,
        summary: Summary,
    ) -> Result<DatasetFile, TuningError> {
        let id = FileId::of(self.tuning.0.user()?, content);
        Ok(DatasetFile { id, root, bytes: size, summary, ..file })
    }

    /// Uploads what the provider lacks of a dataset, so calling it again resumes. `progress` gets
    /// the bytes that the provider has.
    pub async fn upload_prepared(
        &self,
        dataset: &Prepared<'_>,
        filename: &str,
        mut progress: impl FnMut(u64),
    ) -> Result<DatasetFile, TuningError> {
        let bytes = &dataset.bytes;
        let content = Content::of(bytes).ok_or(DatasetError::Empty)?;
        self.check_fit(dataset).await?;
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
                return self.as_known(file, content, dataset.report.summary);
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
