//! Whom to ask.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use clap::Args;
use infertab_broker::{
    Broker, Error, Route,
    routing::{Listing, NOT_ATTESTED, Router},
};
use infertab_protocol::{
    text::one_line,
    tuning::{ADAPTER_PREFIX, JobId},
};
use infertab_zerog as zerog;

use crate::{
    commands::services,
    settings::{LIGHTNING_MARKETS, MARKETS, parse_seller},
};

#[derive(Args)]
pub(super) struct Choice {
    /// The model, or a deployed adapter of yours. Among several providers, the best one that is up answers
    #[arg(long, short)]
    model: Option<String>,
    /// Whose service to use: an address or a Nostr key [env: INFERTAB_PROVIDER]
    #[arg(long, value_parser = parse_seller)]
    provider: Option<String>,
    /// The market to buy in. In d4, anyone can read the conversation
    #[arg(long, value_name = "NAME", value_parser = MARKETS)]
    pub(super) market: Option<String>,
    /// The service's name
    #[arg(long, value_name = "NAME")]
    service: Option<String>,
}

pub(super) struct Target {
    pub(super) model: String,
    /// `None` leaves each turn to the router.
    pub(super) listing: Option<Listing>,
}

fn all_ruled_out(services: &[(Arc<Listing>, String)]) -> anyhow::Error {
    if let Some((listing, _)) = services.iter().find(|(_, why)| why == NOT_ATTESTED) {
        let seller = &listing.seller;
        let message =
            format!("{seller} is not attested: it has no TEE, or its market cannot check one");
        return Error::Market { code: "not_attested", message }.into();
    }
    let line = |(listing, why): &(Arc<Listing>, String)| {
        format!("\n  {} in {}: {}", listing.seller, listing.market, one_line(why))
    };
    let lines: String = services.iter().map(line).collect();
    anyhow!("no chat service matches that may be used:{lines}")
}

/// The seller in INFERTAB_PROVIDER. An address says nothing about a market whose sellers are Nostr keys.
fn usual_provider(router: &Router) -> Result<Option<String>> {
    let usual = std::env::var("INFERTAB_PROVIDER").ok().filter(|text| !text.is_empty());
    let usual = usual
        .map(|text| parse_seller(&text).map_err(|why| anyhow!("INFERTAB_PROVIDER: {why}")))
        .transpose()?;
    let markets = &router.rules().markets;
    let by_key = !markets.is_empty()
        && markets.iter().all(|market| LIGHTNING_MARKETS.contains(&market.as_str()));
    Ok(usual.filter(|usual| !(by_key && usual.starts_with("0x"))))
}

/// Of one service's markets. A seller behind a router lists a URL, and answers only through relays.
async fn first_that_answers(mut markets: Vec<Listing>, router: &Router) -> Listing {
    for listing in &markets {
        if router.probe(listing).await.is_ok() {
            return listing.clone();
        }
    }
    markets.swap_remove(0)
}

impl Choice {
    /// Money never goes to a stranger picked by chance: the choice must come down to one service,
    /// or name a model for the routing rules to shop for.
    pub(super) async fn target(
        mut self,
        broker: Option<&Broker>,
        router: &Router,
    ) -> Result<Target> {
        let adapter = match broker {
            Some(broker) => self.find_adapter(broker).await?,
            None => None,
        };
        let mut listings = router.listings().await?;
        let is_named = self.model.is_some() || self.service.is_some();
        listings.retain(|(listing, _)| {
            listing.serves(Route::Chat)
                && (is_named || listing.market != zerog::MARKET || zerog::is_main_model(listing))
                && self.service.as_ref().is_none_or(|name| *name == listing.offer.name)
                && self.model.as_ref().is_none_or(|model| *model == listing.offer.model)
        });
        let routed = self.model.filter(|_| self.provider.is_none() && self.service.is_none());
        let sells = |seller: &String| listings.iter().any(|(listing, _)| listing.seller == *seller);
        let usual = usual_provider(router)?.filter(|usual| routed.is_none() || sells(usual));
        let provider = self.provider.or(usual);
        let (mut found, mut ruled_out) = (Vec::new(), Vec::new());
        for (listing, objection) in listings {
            match objection {
                _ if provider.as_ref().is_some_and(|seller| *seller != listing.seller) => {}
                Some(why) => ruled_out.push((listing, why)),
                None => found.push(Listing::clone(&listing)),
            }
        }
        let is_same = |one: &Listing, other: &Listing| {
            (&one.seller, &one.offer.name) == (&other.seller, &other.offer.name)
        };
        if found.len() > 1 && found.iter().all(|other| is_same(&found[0], other)) {
            found = vec![first_that_answers(found, router).await];
        }
        match (&found[..], routed.filter(|_| provider.is_none())) {
            ([], _) if !ruled_out.is_empty() => Err(all_ruled_out(&ruled_out)),
            ([], _) => bail!("no chat service matches. `infertab services` lists what is on offer"),
            ([only], _) => {
                let model = adapter.unwrap_or_else(|| only.offer.model.clone());
                Ok(Target { model, listing: found.pop() })
            }
            (_, Some(model)) => Ok(Target { model, listing: None }),
            (_, None) => bail!(
                "several services match. Name a model with -m, or choose with --provider, --service or --market.\n\n{}",
                services::table_of(&found)
            ),
        }
    }

    /// When the model is an adapter, narrows the choice to where that is deployed.
    async fn find_adapter(&mut self, broker: &Broker) -> Result<Option<String>> {
        let Some(model) = self.model.take_if(|model| model.starts_with(ADAPTER_PREFIX)) else {
            return Ok(None);
        };
        let (id, tuning) = (model.parse::<JobId>()?, broker.fine_tuning());
        let service = tuning.progress(id, u64::MAX).await?.deployed_on;
        self.service = Some(service.with_context(|| {
            format!("this adapter is not deployed. Run `infertab finetune deploy {id}`")
        })?);
        self.provider = Some(tuning.job(id).await?.provider.to_string());
        Ok(Some(id.adapter()))
    }
}
