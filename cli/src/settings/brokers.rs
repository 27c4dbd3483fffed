//! What the settings build: brokers and the journal.

use std::{convert::identity, path::PathBuf, time::Duration};

use alloy::signers::local::PrivateKeySigner;
use anyhow::Result;
use infertab_bindings::Chain;
use infertab_broker::{
    Broker, Budget, Builder, Error,
    journal::{Journal, JournalStore},
    routing::Rules,
};
use infertab_protocol::Amount;

use super::{RoutingFlags, Settings, notices::announce, shopping};
use crate::{keys::Locked, output::money};

const JOURNAL: &str = "journal.db";

/// What one command sets beyond the settings.
pub(super) type Tweak = fn(Builder<Chain>) -> Builder<Chain>;

impl Settings {
    pub(super) fn tabs(&self) -> PathBuf {
        self.home.join("tabs")
    }

    fn builder(&self, chain: Chain, key: Option<PrivateKeySigner>) -> Builder<Chain> {
        let budget = self.budgets.over(Budget::usual_for(&chain));
        let store = JournalStore::new(self.home.join(JOURNAL), self.tabs());
        let back = if chain.token().is_some() { "ledger leave" } else { "ledger retrieve" };
        let mut builder = Broker::on(chain)
            .store(store)
            .budget(budget)
            .on_top_up(move |top_up| announce(top_up, money, back));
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
        let (key, chain) = (self.keys.wallet()?, self.chain().await?);
        self.check_key(key.address(), Some(chain.rpc()))?;
        Ok((chain, Some(key)))
    }

    /// A broker that knows the wallet's address and cannot sign, so it takes no password.
    pub(crate) async fn reader(&self) -> Result<Broker> {
        self.network()?;
        let (user, chain) = (self.keys.address()?, self.chain().await?);
        self.check_key(user, Some(chain.rpc()))?;
        let broker = self.builder(chain, None).wallet(Locked(user)).build()?;
        broker.see_earlier_writes().await;
        Ok(broker)
    }

    /// A broker without a wallet.
    pub(crate) async fn lister(&self) -> Result<Broker> {
        Ok(self.builder(self.chain().await?, None).build()?)
    }

    /// A broker for all but inference. It opens the journal only for a tab, so that a damaged one
    /// never holds up a refund.
    pub(crate) async fn broker(&self) -> Result<Broker> {
        let (chain, key) = self.chain_and_key().await?;
        let broker = self.builder(chain, key).build()?;
        broker.see_earlier_writes().await;
        Ok(broker)
    }

    pub(crate) async fn journal(&self) -> Result<Journal> {
        let journal = Journal::open(self.home.join(JOURNAL)).await.map_err(Error::from)?;
        Ok(self.keep_days.into_iter().fold(journal, Journal::keep_days))
    }

    /// A broker that audits and records what it buys.
    pub(crate) async fn buyer(&self) -> Result<(Broker, Journal)> {
        self.buyer_with(identity).await
    }

    pub(super) async fn buyer_with(&self, more: Tweak) -> Result<(Broker, Journal)> {
        let ((chain, key), journal) = (self.chain_and_key().await?, self.journal().await?);
        let broker = more(self.buyer_on(chain, key, &journal)?).build()?;
        broker.see_earlier_writes().await;
        Ok((broker, journal))
    }

    pub(crate) fn buyer_on(
        &self,
        chain: Chain,
        key: Option<PrivateKeySigner>,
        journal: &Journal,
    ) -> Result<Builder<Chain>> {
        let audit = shopping::audit(&self.tokenizers, self.token_tolerance)?;
        // A router has time limits of its own, and nothing else here waits for an answer.
        let builder = self.builder(chain, key).silence(Duration::from_secs(u32::MAX.into()));
        Ok(builder.store(journal.store(self.tabs())).journal(journal.clone()).audit(audit))
    }

    pub(crate) fn daily_limit(&self) -> Option<Amount> {
        self.budgets.daily_limit
    }

    pub(crate) fn rules(&self, flags: RoutingFlags) -> Rules {
        let mut rules = flags.rules(&self.routing);
        self.budgets.apply(&mut rules, &Rules::default());
        self.audits.apply(&mut rules.model);
        rules
    }

    /// The rules once it is known which chain the ledger is on.
    pub(crate) fn rules_on(&self, chain: Option<&Chain>, mut rules: Rules) -> Rules {
        let currency =
            chain.map(|chain| chain.currency().clone()).or_else(|| self.known_currency());
        let usual = match chain {
            _ if currency.is_some_and(|currency| currency.is_dollar()) => Rules::dollars(),
            Some(chain) if chain.rpc().is_dev() => Rules::local(),
            _ => Rules::default(),
        };
        self.budgets.apply(&mut rules, &usual);
        rules
    }
}
