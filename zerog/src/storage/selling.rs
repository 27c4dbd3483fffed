//! 0G Storage for a provider's fine-tuning.

use std::{fs::File, path::Path, sync::Arc};

use infertab_bindings::{Rpc, Wallet};
use infertab_broker::{Reach, store::FileStore};
use infertab_protocol::{Coins, storage::Content};
use infertab_provider::{
    PublicStorage,
    config::{Config as ProviderConfig, ConfigError},
};
use serde::Deserialize;
use url::Url;

use super::{FEE_LIMIT, Payer, Plan, Storage};
use crate::Error;

/// The `[zerog_storage]` table of a provider's file.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct StorageConfig {
    /// The storage network's indexer.
    pub indexer: Url,
    /// The chain on which it is paid. By default, that of the provider's ledger.
    pub rpc_url: Option<Url>,
    /// The most that storing one model may cost, in 0G.
    pub fee_limit: Option<Coins>,
}

impl StorageConfig {
    /// Reads and checks the table, if the file has one.
    pub fn of(file: &ProviderConfig) -> Result<Option<Self>, ConfigError> {
        #[derive(Deserialize)]
        struct File {
            zerog_storage: Option<StorageConfig>,
        }
        let config = file.read::<File>()?.zerog_storage;
        let has_use = config.is_none() || file.fine_tuning.is_some();
        file.require(has_use, "zerog_storage.indexer", "is of use only beside [fine_tuning]")
            .map(|()| config)
    }
}

/// Give it to [`Builder::public_storage`](infertab_provider::Builder::public_storage).
pub struct ProviderStorage {
    storage: Storage,
    config: StorageConfig,
    ledger: Rpc,
    wallet: Arc<dyn Wallet>,
    payments: FileStore,
}

impl ProviderStorage {
    /// It connects to nothing yet, so a storage network that is down stops no other sale.
    /// `work` is that of `[fine_tuning]`, where a payment that waits for a block outlasts a restart.
    pub fn new(
        config: StorageConfig,
        ledger: Rpc,
        wallet: Arc<dyn Wallet>,
        work: &Path,
    ) -> Result<Self, Error> {
        let storage = Storage::new(config.indexer.clone(), Reach::usual_on(&ledger))?;
        Ok(Self {
            storage,
            config,
            ledger,
            wallet,
            payments: FileStore::new(work.join("payments")),
        })
    }

    async fn store(&self, path: &Path) -> Result<(), Error> {
        let rpc = match &self.config.rpc_url {
            Some(url) => Rpc::connect(url, None).await?,
            None => self.ledger.clone(),
        };
        let mut payer = Payer::new(rpc, self.wallet.clone());
        payer.fee_limit = self.config.fee_limit.map_or(FEE_LIMIT, |limit| limit.0);
        payer.store = Some(self.payments.clone());
        // The delivery on chain names the model by one root.
        let plan = Plan::whole(File::open(path).map_err(Error::file(path))?).await?;
        let fee = self.storage.upload(&plan, &payer, |_| {}).await?;
        tracing::info!(root = %plan.roots()[0], %fee, "stored a model on 0G Storage");
        Ok(())
    }
}

#[async_trait::async_trait]
impl PublicStorage for ProviderStorage {
    async fn download(&self, Content { root, size }: Content, path: &Path) -> Result<(), String> {
        let downloaded = self.storage.download(&[root], Some(size), path, |_, _| {}).await;
        downloaded.map(drop).map_err(|error| error.to_string())
    }

    async fn upload(&self, path: &Path) -> Result<(), String> {
        self.store(path).await.map_err(|error| error.to_string())
    }
}
