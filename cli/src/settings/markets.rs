//! Every market that the settings reach, behind one router.

use anyhow::Result;
use infertab_broker::{
    Broker,
    journal::Journal,
    routing::{LEDGER, Router, Rules},
};
use infertab_markets::{
    d4::{self, D4},
    nip105::{self, Nip105},
    nip174::{self, Nip174, Nip174OnLedger},
};

use super::{Settings, brokers::Tweak};
use crate::output::{self, note};

/// The markets that sell chat.
pub(crate) const MARKETS: [&str; 6] = [
    LEDGER,
    nip174::LEDGER_MARKET,
    nip105::MARKET,
    nip174::MARKET,
    d4::MARKET,
    infertab_zerog::MARKET,
];
pub(crate) const LIGHTNING_MARKETS: [&str; 3] = [nip105::MARKET, nip174::MARKET, d4::MARKET];
const ON_LEDGER: [&str; 2] = [LEDGER, nip174::LEDGER_MARKET];
pub(crate) const ON_NOSTR: [&str; 4] =
    [nip174::LEDGER_MARKET, nip105::MARKET, nip174::MARKET, d4::MARKET];

/// Whether the market's purchases have the ledger's receipts.
pub(crate) fn is_on_ledger(market: &str) -> bool {
    ON_LEDGER.contains(&market)
}

fn names(rules: &Rules, markets: &[&str]) -> bool {
    rules.markets.iter().any(|market| markets.contains(&market.as_str()))
}

impl Settings {
    /// With no market set at all, the missing chain is what the user should hear of.
    pub(crate) fn uses_ledger(&self, rules: &Rules) -> bool {
        match rules.markets.is_empty() {
            true => self.ledger.is_some() || !(self.has_relays() || self.has_zerog()),
            false => names(rules, &ON_LEDGER),
        }
    }

    /// The broker too, if the ledger is among the markets.
    pub(crate) async fn router(
        &self,
        rules: Rules,
        more: Tweak,
    ) -> Result<(Option<Broker>, Router)> {
        let (broker, journal) = match self.uses_ledger(&rules) {
            true => self.buyer_with(more).await.map(|(broker, journal)| (Some(broker), journal))?,
            false => (None, self.journal().await?),
        };
        if let Some(broker) = &broker {
            self.confirm_first_top_up(broker).await?;
        }
        for ceiling in rules.max_input_price.into_iter().chain(rules.max_output_price) {
            output::currency()
                .doubt(ceiling)
                .inspect(|doubt| note(format!("warning: a ceiling of {doubt}")));
        }
        Ok((broker.clone(), self.router_over(broker, journal, rules).await?))
    }

    pub(crate) async fn router_over(
        &self,
        broker: Option<Broker>,
        journal: Journal,
        rules: Rules,
    ) -> Result<Router> {
        let on_nostr =
            if rules.markets.is_empty() { self.has_relays() } else { names(&rules, &ON_NOSTR) };
        let on_zerog = if rules.markets.is_empty() {
            self.has_zerog()
        } else {
            names(&rules, &[infertab_zerog::MARKET])
        };
        let rules = self.rules_on(broker.as_ref().map(Broker::chain), rules);
        let mut router = Router::builder(journal.clone(), rules);
        if self.audits.is_on() {
            router = router.keep_evidence(self.evidence_folder());
        }
        if let Some(broker) = &broker {
            router = router.market(broker.inference());
        }
        if on_zerog {
            router = router.market_at(self.zerog_buyer(journal.clone()).await?, self.zerog.worth());
        }
        if on_nostr {
            let buyer = self.nostr_buyer(journal)?;
            let (experts, worth) = (Nip174::new(buyer.clone()), buyer.options().coins_per_sat);
            if let Some(broker) = broker {
                router = router.market(Nip174OnLedger::new(experts.clone(), broker));
            }
            router = router
                .market_at(Nip105(buyer.clone()), worth)
                .market_at(experts, worth)
                .market_at(D4(buyer), worth);
        }
        Ok(router.build())
    }
}
