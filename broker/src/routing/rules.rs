use std::{str::FromStr, time::Duration};

use infertab_protocol::Amount;
use serde::Deserialize;

use super::{LEDGER, Listing, ModelRules};
use crate::{Budget, shared::PROVIDER_SILENCE};

/// Which of several providers comes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Preference {
    /// The one where this request is likely to cost least.
    #[default]
    Cheapest,
    /// The one that has answered soonest. Each is tried once, to measure it.
    Fastest,
}

impl FromStr for Preference {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim().to_lowercase().as_str() {
            "cheapest" => Ok(Self::Cheapest),
            "fastest" => Ok(Self::Fastest),
            _ => Err("it is `cheapest` or `fastest`"),
        }
    }
}

/// Whom a router may buy from, and within which limits. Amounts are in the ledger's currency.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Rules {
    /// Which provider comes first.
    pub prefer: Preference,
    /// The highest price for a prompt token.
    pub max_input_price: Option<Amount>,
    /// The highest price for a generated token.
    pub max_output_price: Option<Amount>,
    /// Unless it is empty, the only sellers to use.
    pub allow: Vec<String>,
    /// Sellers never to use.
    pub deny: Vec<String>,
    /// Unless it is empty, the only markets to use.
    pub markets: Vec<String>,
    /// What a provider must state of its model, and what audits must say of it.
    pub model: ModelRules,
    /// The most that one request may cost. Default: 0.1.
    pub per_request: Amount,
    /// The most to spend in a UTC day, over all who share the journal. Default: 1.
    pub per_day: Amount,
    /// Another `per_request` for the market on the ledger.
    pub ledger_per_request: Option<Amount>,
    /// Another `per_day` for the market on the ledger, which is then counted apart from the others.
    pub ledger_per_day: Option<Amount>,
    /// The longest that an answer may take, however well it flows. Default: a day.
    pub timeout: Duration,
    /// The longest wait for an answer, or for more of it, while the provider only shows that it is
    /// at work. Default: 30 minutes.
    pub output_timeout: Duration,
    /// The longest that a stream may be silent, with no chunk and no keep-alive. Default: 2 minutes.
    pub chunk_timeout: Duration,
    /// The largest response, in bytes. Default: 64 MiB.
    pub max_response: usize,
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            prefer: Preference::default(),
            max_input_price: None,
            max_output_price: None,
            allow: Vec::new(),
            deny: Vec::new(),
            markets: Vec::new(),
            model: ModelRules::default(),
            per_request: Budget::default().per_request,
            per_day: Amount::COIN,
            ledger_per_request: None,
            ledger_per_day: None,
            timeout: Duration::from_secs(24 * 3600),
            output_timeout: PROVIDER_SILENCE,
            chunk_timeout: Duration::from_secs(120),
            max_response: 64 << 20,
        }
    }
}

impl Rules {
    /// The defaults for a ledger on a local chain, whose coin is worth nothing: 10 coins for a request
    /// and 1,000 a day. Other markets may take real money, and keep the usual limits.
    pub fn local() -> Self {
        let (per_request, per_day) = (Budget::local().per_request, Amount::COIN * 1000);
        Self {
            ledger_per_request: Some(per_request),
            ledger_per_day: Some(per_day),
            ..Self::default()
        }
    }

    /// The defaults for a ledger in USDC: 5 for a request and 20 a day. Other markets are paid in
    /// other money, and keep the usual limits.
    pub fn dollars() -> Self {
        Self {
            ledger_per_request: Some(Budget::dollars().per_request),
            ledger_per_day: Some(Amount::COIN * 20),
            ..Self::default()
        }
    }

    /// The most for one request in a market, and for a day.
    pub fn limits_in(&self, market: &str) -> (Amount, Amount) {
        let own = |limit: Option<Amount>| limit.filter(|_| market == LEDGER);
        (
            own(self.ledger_per_request).unwrap_or(self.per_request),
            own(self.ledger_per_day).unwrap_or(self.per_day),
        )
    }

    /// Why a listing is ruled out, when a unit of its currency is worth this many coins.
    pub fn objection(&self, listing: &Listing, worth: Amount) -> Option<&'static str> {
        let named = |list: &[String]| {
            list.iter().any(|seller| seller.trim().eq_ignore_ascii_case(&listing.seller))
        };
        let above =
            |price: Amount, most: Option<Amount>| most.is_some_and(|most| price.at(worth) > most);
        let prices = listing.offer.prices;
        let chosen = self.markets.iter().any(|market| market == listing.market);
        if named(&self.deny) {
            Some("it is on the deny list")
        } else if !self.allow.is_empty() && !named(&self.allow) {
            Some("it is not on the allow list")
        } else if listing.public && !chosen {
            Some("its prompts are public, so its market must be named")
        } else if !self.markets.is_empty() && !chosen {
            Some("it is in another market")
        } else if above(prices.input, self.max_input_price)
            || above(prices.output, self.max_output_price)
        {
            Some("its prices are above the ceiling")
        } else {
            None
        }
    }
}
