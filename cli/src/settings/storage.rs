//! The settings for 0G Storage.

use std::{fs::File, io, path::PathBuf, sync::Arc};

use anyhow::{Context, Result};
use infertab_bindings::{Rpc, SignerWallet};
use infertab_broker::{Reach, store::FileStore};
use infertab_zerog::storage::{FEE_LIMIT, Lock, Payer, Storage};

use super::Settings;
use crate::output::waiting;

/// All that an upload needs.
pub(crate) struct Uploader {
    pub(crate) network: Storage,
    pub(crate) payer: Payer,
    pub(crate) lock: Lock,
    home: PathBuf,
}

impl Uploader {
    /// In the home folder, since the system's temporary one may be memory.
    pub(crate) fn scratch_file(&self) -> io::Result<File> {
        std::fs::create_dir_all(&self.home).and_then(|()| tempfile::tempfile_in(&self.home))
    }
}

impl Settings {
    /// `chain` is one that the command has at hand. If it is local, the nodes may be too.
    pub(crate) fn storage(&self, chain: Option<&Rpc>) -> Result<Storage> {
        let known = self.zerog.chain_id().or(self.chain_id).or(chain.map(Rpc::chain_id));
        let indexer = self.zerog.indexer.clone().or(known.and_then(Storage::indexer_of));
        let advice = "no storage network is set. Give --network 0g-testnet, --network 0g-mainnet, or --indexer URL";
        let reach = self.reach.or(chain.map(Reach::usual_on)).unwrap_or(Reach::Public);
        Ok(Storage::new(indexer.context(advice)?, reach)?)
    }

    pub(crate) fn storage_lock(&self) -> Result<Lock> {
        Ok(Lock::of(self.keys.wallet()?.to_bytes()))
    }

    pub(crate) async fn uploader(&self) -> Result<Uploader> {
        self.storage(None)?;
        let (chain_id, (url, options)) = self.zerog_node()?;
        let key = self.keys.wallet()?;
        let rpc = waiting("Connecting", Rpc::connect_with(&url, chain_id, &options)).await?;
        self.check_key_at(key.address(), Some(&rpc), &[vec![url], options.fallback_urls].concat())?;
        let (network, lock) = (self.storage(Some(&rpc))?, Lock::of(key.to_bytes()));
        let mut payer = Payer::new(rpc, Arc::new(SignerWallet(key)));
        payer.fee_limit = self.zerog.storage_fee_limit.map_or(FEE_LIMIT, |limit| limit.0);
        payer.store = Some(FileStore::new(self.tabs()));
        Ok(Uploader { network, payer, lock, home: self.home.clone() })
    }
}
