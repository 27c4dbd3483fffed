//! What the fine-tuning contract knows, in the protocol's types.

use alloy::primitives::{Address, Bytes, U256};
use infertab_protocol::{
    Amount,
    storage::Content,
    tuning::{JobId, Model, Offer, Order, Quota, Service, Stage},
};
use serde::Serialize;

use crate::{
    Chain, ChainError,
    abi::{FineTuningServing as Tuning, tuning::FineTuningCatalog as Catalog},
};

/// Jobs in one read of the chain, which a node's gas limit for calls bounds.
const JOBS_PER_CALL: usize = 200;

/// A job as the chain holds it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Job {
    /// Its name.
    pub id: JobId,
    /// Where its money is.
    pub stage: Stage,
    /// The customer.
    pub user: Address,
    /// The provider.
    pub provider: Address,
    /// The service's name.
    pub service: String,
    /// The whole price.
    pub fee: Amount,
    /// What the provider keeps if the delivery is never acknowledged, in hundredths of a percent.
    pub share: u16,
    /// When an open stage runs out, in Unix seconds.
    pub due: u64,
    /// The encrypted model, once it is delivered.
    pub deliverable: Option<Content>,
    /// Its secret, once it is released.
    pub encrypted_secret: Option<Bytes>,
}

impl Job {
    /// What its provider has kept of the fee, and when that was decided, in Unix seconds: at the
    /// acknowledgement, or at the end of the time to collect. `lock_time` is the chain's.
    pub fn cost(&self, lock_time: u64) -> Option<(Amount, u64)> {
        let share = Amount::from_units((self.fee * u64::from(self.share)).units() / 10_000);
        match self.stage {
            Stage::Paid => Some((self.fee, self.due.saturating_sub(lock_time))),
            Stage::Abandoned => Some((share, self.due)),
            _ => None,
        }
    }
}

/// A user's standing with a provider of fine-tuning.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct TuningAccount {
    /// What is set aside, and locked by no job.
    pub free: Amount,
    /// The signer that the user last acknowledged.
    pub acknowledged_signer: Option<Address>,
}

impl Chain {
    /// Some jobs, at a block or else at the latest. An unknown one has [`Stage::None`].
    pub async fn jobs(&self, ids: &[JobId], block: Option<u64>) -> Result<Vec<Job>, ChainError> {
        let mut jobs = Vec::new();
        for ids in ids.chunks(JOBS_PER_CALL) {
            let call = Tuning::getJobsCall { ids: ids.iter().map(|id| id.0).collect() };
            let found = self.rpc().view(self.tuning(), call, block).await?;
            jobs.extend(ids.iter().zip(found).map(|(id, job)| Job {
                id: *id,
                stage: Stage::ALL.get(usize::from(job.stage)).copied().unwrap_or_default(),
                user: job.user,
                provider: job.provider,
                service: job.service,
                fee: Amount::from_units(job.fee.to()),
                share: job.share,
                due: job.due,
                deliverable: (job.size != 0).then_some(Content { root: job.root, size: job.size }),
                encrypted_secret: Some(job.encryptedSecret).filter(|secret| !secret.is_empty()),
            }));
        }
        match jobs.len() == ids.len() {
            true => Ok(jobs),
            false => Err(ChainError::Refused("it left jobs out of its reply".into())),
        }
    }

    /// One job, at the latest block.
    pub async fn job(&self, id: JobId) -> Result<Job, ChainError> {
        Ok(self.jobs(&[id], None).await?.swap_remove(0))
    }

    /// Every job of a user that a provider has accepted, oldest first.
    pub async fn jobs_of(&self, user: Address) -> Result<Vec<Job>, ChainError> {
        let mut ids = Vec::new();
        loop {
            let call = Tuning::jobsOfCall { user, offset: U256::from(ids.len()) };
            let page = self.rpc().view(self.tuning(), call, None).await?;
            if page.is_empty() {
                return self.jobs(&ids, None).await;
            }
            ids.extend(page.into_iter().map(JobId));
        }
    }

    /// A user's standing with a provider of fine-tuning.
    pub async fn tuning_account(
        &self,
        user: Address,
        provider: Address,
    ) -> Result<TuningAccount, ChainError> {
        let (rpc, at) = (self.rpc(), self.tuning());
        let block = Some(rpc.head().await?.number);
        let funds = rpc.view(at, Tuning::fundsOfCall { user, provider }, block).await?;
        let locked = rpc.view(at, Tuning::lockedOfCall { user, provider }, block).await?;
        let signer = rpc.view(at, Tuning::acknowledgedSignerCall { user, provider }, block).await?;
        Ok(TuningAccount {
            free: Amount::from_units(funds.balance) - Amount::from_units(locked),
            acknowledged_signer: Some(signer).filter(|signer| !signer.is_zero()),
        })
    }

    /// One fine-tuning service.
    pub async fn tuning_service(
        &self,
        provider: Address,
        name: &str,
    ) -> Result<Service, ChainError> {
        let call = Tuning::getServiceCall { provider, name: name.into() };
        Ok(self.rpc().view(self.tuning(), call, None).await?.into())
    }

    /// The fine-tuning services of one provider, or of all. It reads page by page, at one block.
    pub async fn tuning_services(
        &self,
        provider: Option<Address>,
    ) -> Result<Vec<Service>, ChainError> {
        let (provider, block) = (provider.unwrap_or_default(), self.rpc().head().await?.number);
        let mut services = Vec::new();
        loop {
            let offset = U256::from(services.len());
            let call = Tuning::listServicesCall { provider, offset, limit: U256::MAX };
            let page = self.rpc().view(self.tuning(), call, Some(block)).await?.page;
            if page.is_empty() {
                return Ok(services);
            }
            services.extend(page.into_iter().map(Service::from));
        }
    }
}

impl From<&Order> for Tuning::Order {
    fn from(order: &Order) -> Self {
        Self {
            user: order.user,
            provider: order.provider,
            signer: order.signer,
            service: order.service.clone(),
            fee: order.fee.units(),
            dataset: order.dataset.root,
            datasetSize: order.dataset.size,
            model: order.model,
            parameters: order.parameters,
            acceptBy: order.accept_by,
            deadline: order.deadline,
            share: order.share,
            collectTime: order.collect_time,
            encryptionKey: order.encryption_key.into(),
            nonce: order.nonce,
        }
    }
}

impl From<Offer> for Catalog::Offer {
    fn from(
        Offer {
            name,
            url,
            verifiability,
            quota,
            models,
            price_per_token,
            minimum_fee,
            share,
            collect_time,
        }: Offer,
    ) -> Self {
        Self {
            name,
            url,
            verifiability,
            quota: Catalog::Quota {
                cpuCount: quota.cpu_count,
                memoryGb: quota.memory_gb,
                gpuCount: quota.gpu_count,
                storageGb: quota.storage_gb,
                gpuType: quota.gpu_type,
            },
            models: models
                .into_iter()
                .map(|Model { name, root }| Catalog::Model { name, root })
                .collect(),
            pricePerToken: price_per_token.units(),
            minimumFee: minimum_fee.units(),
            share,
            collectTime: collect_time,
        }
    }
}

impl From<Catalog::Service> for Service {
    fn from(
        Catalog::Service { provider, signer, updatedAt, occupied, offer }: Catalog::Service,
    ) -> Self {
        let offer = Offer {
            name: offer.name,
            url: offer.url,
            verifiability: offer.verifiability,
            quota: Quota {
                cpu_count: offer.quota.cpuCount,
                memory_gb: offer.quota.memoryGb,
                gpu_count: offer.quota.gpuCount,
                storage_gb: offer.quota.storageGb,
                gpu_type: offer.quota.gpuType,
            },
            models: offer
                .models
                .into_iter()
                .map(|Catalog::Model { name, root }| Model { name, root })
                .collect(),
            price_per_token: Amount::from_units(offer.pricePerToken),
            minimum_fee: Amount::from_units(offer.minimumFee),
            share: offer.share,
            collect_time: offer.collectTime,
        };
        Self { provider, signer, updated_at: updatedAt, occupied, offer }
    }
}
