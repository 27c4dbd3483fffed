//! The settings that decide whom to buy from, and how a bill is checked.

use std::{
    collections::BTreeMap,
    num::NonZeroU32,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Result, anyhow};
use clap::{Args, FromArgMatches};
use infertab_broker::{
    Audit,
    routing::{Preference, Rules},
};
use infertab_protocol::{Amount, Coins, PerMillion, parse_address, parse_weights};
use serde::Deserialize;

use super::{MARKETS, parse_key};
use crate::files;

const MAX_TOKENIZER: u64 = 256 << 20;

#[derive(Args, Default)]
#[command(next_help_heading = "Routing")]
pub(crate) struct RoutingFlags {
    /// Which provider of a model comes first: cheapest or fastest [default: cheapest]
    #[arg(long, env = "INFERTAB_PREFER", value_name = "ORDER")]
    prefer: Option<Preference>,
    /// The highest price for a million prompt tokens
    #[arg(
        long,
        env = "INFERTAB_MAX_INPUT_PRICE_PER_MILLION",
        value_name = "AMOUNT",
        allow_hyphen_values = true
    )]
    max_input_price_per_million: Option<PerMillion>,
    /// The highest price for a million generated tokens
    #[arg(
        long,
        env = "INFERTAB_MAX_OUTPUT_PRICE_PER_MILLION",
        value_name = "AMOUNT",
        allow_hyphen_values = true
    )]
    max_output_price_per_million: Option<PerMillion>,
    /// Like --max-input-price-per-million, for one token. Of the two, the lower holds
    #[arg(
        long,
        env = "INFERTAB_MAX_INPUT_PRICE",
        value_name = "AMOUNT",
        allow_hyphen_values = true
    )]
    max_input_price: Option<Amount>,
    /// Like --max-output-price-per-million, for one token
    #[arg(
        long,
        env = "INFERTAB_MAX_OUTPUT_PRICE",
        value_name = "AMOUNT",
        allow_hyphen_values = true
    )]
    max_output_price: Option<Amount>,
    /// Use only this provider. It can be repeated
    #[arg(long, env = "INFERTAB_ALLOW", value_name = "PROVIDER", value_delimiter = ',', value_parser = parse_seller)]
    allow: Vec<String>,
    /// Never use this provider. It can be repeated
    #[arg(long, env = "INFERTAB_DENY", value_name = "PROVIDER", value_delimiter = ',', value_parser = parse_seller)]
    deny: Vec<String>,
    /// Buy only in this market. It can be repeated [default: all that are set up, except d4]
    #[arg(long = "market", env = "INFERTAB_MARKETS", value_name = "NAME", value_delimiter = ',', value_parser = MARKETS, ignore_case = true)]
    markets: Vec<String>,
    /// Use only providers that state these weights: sha256:HASH or hf:OWNER/NAME@COMMIT. It can be repeated
    #[arg(long, env = "INFERTAB_WEIGHTS", value_name = "ID", value_delimiter = ',', value_parser = parse_weights)]
    weights: Vec<String>,
    /// Use only providers that state this quantization, such as bf16. It can be repeated
    #[arg(
        long = "quantization",
        env = "INFERTAB_QUANTIZATIONS",
        value_name = "NAME",
        value_delimiter = ','
    )]
    quantizations: Vec<String>,
    /// Use only providers that state a context of at least this
    #[arg(long, env = "INFERTAB_MIN_CONTEXT", value_name = "TOKENS")]
    min_context: Option<u64>,
    /// The longest that an answer may take, however well it flows [default: 86400]
    #[arg(long, env = "INFERTAB_TIMEOUT", value_name = "SECONDS")]
    timeout: Option<NonZeroU32>,
    /// The longest wait for an answer or more of it, keep-alives aside [default: 1800, or --timeout]
    #[arg(long, env = "INFERTAB_OUTPUT_TIMEOUT", value_name = "SECONDS")]
    output_timeout: Option<NonZeroU32>,
    /// The longest that a stream may send no chunk and no keep-alive [default: 120]
    #[arg(long, env = "INFERTAB_CHUNK_TIMEOUT", value_name = "SECONDS")]
    chunk_timeout: Option<NonZeroU32>,
    /// The largest response [default: 64]
    #[arg(long, env = "INFERTAB_MAX_RESPONSE_MIB", value_name = "MIB")]
    max_response_mib: Option<NonZeroU32>,
}

/// The `[routing]` table.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct RoutingFile {
    prefer: Option<Preference>,
    max_input_price_per_million: Option<PerMillion>,
    max_output_price_per_million: Option<PerMillion>,
    max_input_price: Option<Coins>,
    max_output_price: Option<Coins>,
    allow: Vec<Seller>,
    deny: Vec<Seller>,
    markets: Vec<MarketName>,
    weights: Vec<Weights>,
    quantizations: Vec<String>,
    min_context: Option<u64>,
    timeout: Option<NonZeroU32>,
    output_timeout: Option<NonZeroU32>,
    chunk_timeout: Option<NonZeroU32>,
    max_response_mib: Option<NonZeroU32>,
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Seller(String);

impl TryFrom<String> for Seller {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        parse_seller(&text).map(Self)
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Weights(String);

impl TryFrom<String> for Weights {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        parse_weights(&text).map(Self)
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
struct MarketName(String);

impl TryFrom<String> for MarketName {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        let known = MARKETS.contains(&name.to_lowercase().as_str());
        known.then_some(Self(name)).ok_or_else(|| format!("the markets are {}", MARKETS.join(", ")))
    }
}

/// A mistyped name on a deny list would deny nobody, so each must be well formed.
pub(crate) fn parse_seller(text: &str) -> Result<String, String> {
    if text.trim().starts_with('n') || text.trim().len() == 64 {
        return Ok(parse_key(text)?.to_hex());
    }
    parse_address(text).map(|address| address.to_string()).map_err(|error| error.to_string())
}

impl RoutingFlags {
    /// For a command that has none of these flags.
    pub(crate) fn from_environment() -> Result<Self> {
        let command = Self::augment_args(clap::Command::new("infertab"));
        Ok(Self::from_arg_matches(&command.try_get_matches_from(["infertab"])?)?)
    }

    pub(super) fn rules(self, file: &RoutingFile) -> Rules {
        let list = |flags: Vec<String>, stored: &[Seller]| match flags.is_empty() {
            true => stored.iter().map(|seller| seller.0.clone()).collect(),
            false => flags,
        };
        let seconds = |count: NonZeroU32| Duration::from_secs(count.get().into());
        let mut rules = Rules::default();
        rules.prefer = self.prefer.or(file.prefer).unwrap_or_default();
        let lower = |per_million: Option<PerMillion>, per_token: Option<Amount>| {
            per_million.map(|price| price.0).into_iter().chain(per_token).min()
        };
        let stored =
            |per_million, per_token: Option<Coins>| lower(per_million, per_token.map(|it| it.0));
        rules.max_input_price = lower(self.max_input_price_per_million, self.max_input_price)
            .or(stored(file.max_input_price_per_million, file.max_input_price));
        rules.max_output_price = lower(self.max_output_price_per_million, self.max_output_price)
            .or(stored(file.max_output_price_per_million, file.max_output_price));
        (rules.allow, rules.deny) = (list(self.allow, &file.allow), list(self.deny, &file.deny));
        let stored = || file.markets.iter().map(|market| market.0.clone()).collect();
        rules.markets = if self.markets.is_empty() { stored() } else { self.markets };
        rules.markets.iter_mut().for_each(|market| market.make_ascii_lowercase());
        let stored = || file.weights.iter().map(|weights| weights.0.clone()).collect();
        rules.model.weights = if self.weights.is_empty() { stored() } else { self.weights };
        let given = Some(self.quantizations).filter(|names| !names.is_empty());
        rules.model.quantizations = given.unwrap_or_else(|| file.quantizations.clone());
        rules.model.min_context = self.min_context.or(file.min_context);
        let timeout = self.timeout.or(file.timeout);
        rules.timeout = timeout.map_or(rules.timeout, seconds);
        let output_timeout = self.output_timeout.or(file.output_timeout).or(timeout);
        rules.output_timeout = output_timeout.map_or(rules.output_timeout, seconds);
        rules.chunk_timeout =
            self.chunk_timeout.or(file.chunk_timeout).map_or(rules.chunk_timeout, seconds);
        let size = self.max_response_mib.or(file.max_response_mib);
        rules.max_response =
            size.map_or(rules.max_response, |size| (size.get() as usize).saturating_mul(1 << 20));
        rules
    }
}

pub(super) fn parse_tokenizer(text: &str) -> Result<(String, PathBuf), &'static str> {
    let pair = text.split_once('=').filter(|(model, file)| !model.is_empty() && !file.is_empty());
    pair.map(|(model, file)| (model.trim().into(), file.into()))
        .ok_or("it is MODEL=FILE, as in smollm2-135m=tokenizer.json")
}

pub(super) fn audit(tokenizers: &BTreeMap<String, PathBuf>, tolerance: u8) -> Result<Audit> {
    tokenizers.iter().try_fold(Audit::new(tolerance), |audit, (model, path)| {
        let path: &Path = &if path.is_dir() { path.join("tokenizer.json") } else { path.clone() };
        let file = files::read_bytes(path, MAX_TOKENIZER)?;
        audit.tokenizer(model, &file).map_err(|error| anyhow!("{}: {error}", path.display()))
    })
}
