//! What the settings build: brokers and the journal.

use std::time::Duration;

use alloy::signers::local::PrivateKeySigner;
use anyhow::Result;
use infertab_bindings::Chain;
use infertab_broker::{
    Broker, Budget, Builder, Error, journal::Journal, routing::Rules, store::FileStore,
};

use super::{RoutingFlags, Settings, shopping};
use crate::keys;

const JOURNAL: &str = "journal.db";

impl Settings {
    pub(super) fn tabs(&self) -> FileStore {
        FileStore::new(self.home.join("tabs"))
    }

    fn builder(&self, chain: Chain, key: Option<PrivateKeySigner>) -> Builder<Chain> {
        let budget = self.budgets.over(Budget::usual_on(chain.rpc()));
        let mut builder = Broker::on(chain).store(self.tabs()).budget(budget);
        if let Some(key) = key {
            builder = builder.signer(key);
        }
        if let Some(reach) = self.reach {
            builder = builder.reach(reach);
        }
        if self.require_attestation {
            builder = builder.require_attestation(self.attestation.clone());
        }
        builder
    }

    async fn chain_and_key(&self) -> Result<(Chain, Option<PrivateKeySigner>)> {
        self.network()?;
        let key = keys::wallet(self)?;
        Ok((self.chain().await?, Some(key)))
    }

    /// A broker without a wallet.
    pub(crate) async fn lister(&self) -> Result<Broker> {
        Ok(self.builder(self.chain().await?, None).build()?)
    }

    /// A broker for all but inference. It leaves the journal closed, so that a damaged one never
    /// holds up a refund.
    pub(crate) async fn broker(&self) -> Result<Broker> {
        let (chain, key) = self.chain_and_key().await?;
        let broker = self.builder(chain, key).build()?;
        broker.see_earlier_writes().await;
        Ok(broker)
    }

    pub(crate) async fn journal(&self) -> Result<Journal> {
        Ok(Journal::open(self.home.join(JOURNAL)).await.map_err(Error::from)?)
    }

    /// A broker that audits and records what it buys.
    pub(crate) async fn buyer(&self) -> Result<(Broker, Journal)> {
        let ((chain, key), journal) = (self.chain_and_key().await?, self.journal().await?);
        let broker = self.buyer_on(chain, key, &journal)?;
        broker.see_earlier_writes().await;
        Ok((broker, journal))
    }

    pub(crate) fn buyer_on(
        &self,
        chain: Chain,
        key: Option<PrivateKeySigner>,
        journal: &Journal,
    ) -> Result<Broker> {
        let audit = shopping::audit(&self.tokenizers, self.token_tolerance)?;
        // A router has time limits of its own, and nothing else here waits for an answer.
        let builder = self.builder(chain, key).silence(Duration::from_secs(u32::MAX.into()));
        Ok(builder.journal(journal.clone()).audit(audit).build()?)
    }

    pub(crate) fn rules(&self, flags: RoutingFlags) -> Rules {
        let mut rules = flags.rules(&self.routing);
        self.budgets.apply(&mut rules, false);
        rules
    }

    /// The rules once it is known which chain the ledger is on.
    pub(crate) fn rules_on(&self, chain: Option<&Chain>, mut rules: Rules) -> Rules {
        self.budgets.apply(&mut rules, chain.is_some_and(|chain| chain.rpc().is_dev()));
        rules
    }
}
