use std::{str::FromStr, time::Duration};

use infertab_protocol::Amount;
use serde::Deserialize;

use super::Listing;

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

/// Whom a router may buy from, and within which limits. Amounts are in the ledger's coin.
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
    /// The most that one request may be able to cost. Default: 0.1.
    pub per_request: Amount,
    /// The most to spend in a UTC day, over all who share the journal. Default: 1.
    pub per_day: Amount,
    /// The longest that an answer may take. Default: 15 minutes.
    pub timeout: Duration,
    /// The longest wait for each chunk of a stream, the first too. Default: 2 minutes.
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
            per_request: crate::Budget::default().per_request,
            per_day: Amount::COIN,
            timeout: Duration::from_secs(900),
            chunk_timeout: Duration::from_secs(120),
            max_response: 64 << 20,
        }
    }
}

impl Rules {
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
