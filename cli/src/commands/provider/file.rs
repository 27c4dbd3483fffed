//! Writes a provider's TOML file.

use std::net::SocketAddr;

use infertab_protocol::{Amount, Prices};
use toml::Value;
use url::Url;

use super::engines::Model;

/// A buyer who does not pay as the answer flows reserves or prepays the default limit whole.
const MOST_TOKENS: u64 = 4096;
/// A quarter of the 0.1 coins to which such buyers hold one request unless told otherwise.
const MOST_COST: Amount = Amount::from_units(25 * 10u128.pow(15));
/// However dear tokens are, fewer than this would cut ordinary answers.
const FEWEST_TOKENS: u64 = 512;
const TOKENS_WITHOUT_CONTEXT: u64 = 1024;

pub(crate) struct ProviderFile<'a> {
    pub(crate) listen: SocketAddr,
    pub(crate) public_url: Option<&'a Url>,
    pub(crate) book: &'a str,
    pub(crate) poll_ms: u64,
    pub(crate) gas_multiple: u64,
    pub(crate) coin_price: Option<Amount>,
    pub(crate) services: &'a [Service],
}

pub(crate) struct Service {
    pub(crate) name: String,
    pub(crate) model: Model,
    pub(crate) input_price: Amount,
    pub(crate) output_price: Amount,
    pub(crate) credit: Amount,
}

impl Service {
    /// It leaves three quarters of the context to the prompt.
    fn default_max_tokens(&self) -> u64 {
        let affordable = MOST_COST.units().checked_div(self.output_price.units());
        let affordable = affordable.and_then(|tokens| tokens.try_into().ok()).unwrap_or(u64::MAX);
        let share = self.model.context_length.map_or(TOKENS_WITHOUT_CONTEXT, |all| all.div_ceil(4));
        share.min(affordable.clamp(FEWEST_TOKENS, MOST_TOKENS))
    }

    fn text(&self) -> String {
        let (default_max_tokens, credit) = (self.default_max_tokens(), self.credit);
        let context = match self.model.context_length {
            Some(length) => format!("# The engine states a context of {length} tokens, and the gateway follows it."),
            None => "# The engine did not state its context. Give it here, unless it will.\n# context_length = 32768".into(),
        };
        let [name, model, engine_url] =
            [&self.name, &self.model.name, self.model.engine.as_str()].map(Value::from);
        let kind = if self.model.is_embedder() { "embedding" } else { "chatbot" };
        let [input_price, output_price] =
            [self.input_price, self.output_price].map(|price| price * Prices::MILLION);
        format!(
            r#"[[service]]
name = {name}
type = "{kind}"
model = {model}
engine_url = {engine_url}
# In the ledger's currency, for a million tokens.
input_price_per_million = "{input_price}"
output_price_per_million = "{output_price}"
# The most that one user can leave unpaid. At "0", everything is paid ahead.
credit = "{credit}"
# The output limit of a request that sets none and is not paid for as it flows.
# Its buyer signs ahead for whatever of that the credit does not cover.
default_max_tokens = {default_max_tokens}
{context}
"#
        )
    }
}

impl ProviderFile<'_> {
    pub(crate) fn text(&self) -> String {
        let (Self { listen, poll_ms, gas_multiple, .. }, book) = (self, Value::from(self.book));
        let public_url = match self.public_url {
            Some(url) => format!("public_url = {}", Value::from(url.as_str())),
            None => "# public_url = \"https://gpu.example.com\"".into(),
        };
        let coin_price = self
            .coin_price
            .map_or("# coin_price = \"4000\"".into(), |price| format!("coin_price = \"{price}\""));
        let services = self.services.iter().map(Service::text).collect::<Vec<_>>().join("\n");
        format!(
            r#"version = 1
listen = "{listen}"
# Where customers reach this gateway. It is listed on chain.
{public_url}
# Holds vouchers that are not claimed yet, so back it up with `infertab provider backup`.
book = {book}

[chain]
poll_ms = {poll_ms}
# Blocks that must follow a deposit. Set it to the deepest reorganisation you expect.
confirmations = 0
# Unless the chain idles, this shows up a node that has stopped.
# max_block_age_seconds = 300

[claims]
interval_seconds = 3600
# A routine claim must bring in this many times its gas.
gas_multiple = {gas_multiple}
# On a token ledger: what one of the coins that pay for gas is worth in the token.
{coin_price}
# Earnings go here after routine claims. Without it they wait for `infertab provider withdraw`.
# payout_address = "0x..."

# Add a block for each service. `infertab provider serve` brings the chain in line at start.
{services}"#
        )
    }
}
