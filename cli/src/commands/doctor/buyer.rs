//! The checks of a buyer.

use alloy::signers::local::PrivateKeySigner;
use anyhow::{Result, anyhow};
use futures::StreamExt;
use infertab_bindings::{Chain, Rpc};
use infertab_broker::{
    Broker, Revert,
    routing::{LEDGER, Listing, Router, Rules},
};
use infertab_markets::{Buyer, event::kinds};
use infertab_protocol::{Address, Amount, Currency};

use super::{
    chain::{contracts, node},
    findings::{Findings, Status},
};
use crate::{
    output::{describe, money, spinner},
    settings::Settings,
};

/// Enough to open a ledger, fund one provider and get the money back.
const GAS_NEEDED: u64 = 400_000;
const PROBED_TOGETHER: usize = 32;

impl Findings {
    async fn chain(&mut self, settings: &Settings) -> (Option<Chain>, Option<PrivateKeySigner>) {
        let wallet =
            async |()| settings.keys.wallet().map(|key| (key.clone(), key.address().to_string()));
        // The wallet may ask for its password, which a spinner would write over.
        let key = self.check("wallet", Some(()), wallet).await;
        let _wait = spinner("Checking");
        let rpc = self.check("rpc", Some(()), async |()| node(settings).await).await;
        let chain =
            self.check("contracts", rpc.clone(), async |rpc| contracts(settings, rpc).await).await;
        let user = key.as_ref().map(|key| key.address());
        if let Some(Err(error)) =
            user.zip(rpc.as_ref()).map(|(user, rpc)| settings.check_key(user, Some(rpc)))
        {
            self.add("wallet", Status::Failed, describe(&error));
        }
        let holds_token = match &chain {
            Some(chain) => chain.token().is_some(),
            None => settings.known_currency().is_some_and(|currency| currency.is_dollar()),
        };
        self.check("gas", rpc.zip(user), async |(rpc, user)| gas(&rpc, user, holds_token).await)
            .await;
        self.check("ledger", chain.clone().zip(user), async |(chain, user)| {
            ledger(&chain, user).await
        })
        .await;
        (chain, key)
    }
}

pub(crate) async fn examine(settings: &Settings, rules: Rules) -> Findings {
    let mut findings = Findings::default();
    let on_ledger = settings.uses_ledger(&rules);
    let (chain, key) = if on_ledger { findings.chain(settings).await } else { (None, None) };
    let (rules, wait) = (settings.rules_on(chain.as_ref(), rules), spinner("Checking"));
    let journal = findings
        .check("budget", Some(()), async |()| {
            let journal = settings.journal().await?;
            let (used, limit) = match rules.ledger_per_day {
                Some(limit) => (journal.used_today_on_ledger().await?, limit),
                None => (journal.used_today().await?, rules.per_day),
            };
            let share = format!("{used} of {} are used today", money(limit));
            anyhow::ensure!(
                used < limit,
                "{share}. Raise --daily-limit, or wait until midnight UTC"
            );
            Ok((journal, share))
        })
        .await;
    if settings.has_relays() {
        findings
            .check("lightning", journal.clone(), async |journal| {
                lightning(&settings.nostr_buyer(journal)?).await
            })
            .await;
    }
    let mut services = Findings::default();
    let journal = journal.filter(|_| chain.is_some() || !on_ledger);
    let market = async |journal| {
        let builder = chain.map(|chain| settings.buyer_on(chain, key, &journal)).transpose()?;
        let broker = builder.map(|builder| builder.build()).transpose()?;
        let router = settings.router_over(broker.clone(), journal, rules).await?;
        providers(broker.as_ref(), &router, &mut services).await
    };
    findings.check("providers", journal, market).await;
    findings.append(services);
    drop(wait);

    findings
}

async fn gas(rpc: &Rpc, user: Address, holds_token: bool) -> Result<((), String)> {
    let (held, needed) =
        (rpc.balance(user).await?, Amount::from_units(rpc.fees().await?.most) * GAS_NEEDED);
    let coin = Currency::of_chain(rpc.chain_id());
    let holds = format!("the wallet holds {}", coin.show(held));
    if holds_token {
        return Ok(((), format!("{holds}. Only fine-tuning needs any")));
    }
    anyhow::ensure!(
        held >= needed,
        "{holds}, and gas for the first transactions can take {}. Send {coin} to {user}",
        coin.show(needed)
    );
    Ok(((), holds))
}

async fn ledger(chain: &Chain, user: Address) -> Result<((), String)> {
    let statement = chain.statement(user).await?.ok_or(Revert::NoLedger(user))?;
    let (available, placed) =
        (money(statement.available), money(statement.total - statement.available));
    if chain.token().is_some() {
        let held = chain.wallet_balance(user).await?;
        anyhow::ensure!(
            held + statement.total >= chain.unit(),
            "the wallet is empty. Send {} to {user}",
            chain.currency()
        );
        return Ok((
            (),
            format!(
                "{} are in the wallet, {available} in the ledger, and {placed} with providers",
                money(held)
            ),
        ));
    }
    anyhow::ensure!(
        !statement.total.is_zero(),
        "the ledger is empty. Add to it with `infertab ledger deposit AMOUNT`"
    );
    Ok(((), format!("{available} are available, and {placed} are with providers")))
}

async fn lightning(buyer: &Buyer) -> Result<((), String)> {
    buyer.relays().watch([kinds([0]).limit(0)]).await?;
    let Ok(wallet) = buyer.wallet() else {
        return Ok((
            (),
            "a relay answers. Without INFERTAB_NWC, only services that are free or paid on the ledger can be used there".into(),
        ));
    };
    let ((name, network), expected) = (wallet.info().await?, buyer.options().network);
    if let Some(network) = network.filter(|network| *network != expected) {
        return Err(anyhow!(
            "the wallet is on {network}, and invoices must be for {expected}. Give --lightning-network {network}"
        ));
    }
    Ok(((), format!("a relay answers, and {name} holds {}", wallet.balance().await?)))
}

async fn providers(
    broker: Option<&Broker>,
    router: &Router,
    findings: &mut Findings,
) -> Result<((), String)> {
    let examine = async |listing: &Listing, objection: &Option<String>| {
        if let Some(objection) = objection {
            return Err(anyhow!("{objection}"));
        }
        let took = router.probe(listing).await.map_err(|reason| anyhow!(reason))?;
        if let Some(broker) =
            broker.filter(|broker| listing.market == LEDGER && broker.user().is_ok())
        {
            broker.inference().check(listing.seller.parse()?, &listing.offer.name).await?;
        }
        Ok(took)
    };
    let listings = router.listings().await?;
    let results =
        futures::stream::iter(&listings).map(|(listing, objection)| examine(listing, objection));
    let results: Vec<_> = results.buffered(PROBED_TOGETHER).collect().await;
    for ((listing, _), result) in listings.iter().zip(&results) {
        let name = format!(
            "{} {} ({}, {})",
            listing.seller, listing.offer.name, listing.offer.model, listing.market
        );
        match result {
            Ok(took) => findings.add(
                "service",
                Status::Ok,
                format!("{name}: replies in {} ms", took.as_millis()),
            ),
            Err(error) => {
                findings.add("service", Status::Warning, format!("{name}: {}", describe(error)))
            }
        }
    }
    let usable = results.iter().filter(|result| result.is_ok()).count();
    anyhow::ensure!(
        !listings.is_empty(),
        "no service is listed. Check the ledger's address, or start a local market with `infertab dev`"
    );
    anyhow::ensure!(
        usable > 0,
        "none of the {} listed services can be used. Each says why below",
        listings.len()
    );
    Ok(((), format!("{usable} of {} listed services can be used", listings.len())))
}
