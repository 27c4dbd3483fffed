//! The `[nostr]` table of a provider's file.

use std::{
    collections::{BTreeMap, HashSet},
    num::NonZeroU32,
};

use infertab_protocol::Request;
use infertab_provider::config::{Config as ProviderConfig, ConfigError, ServiceType};
use nostr::event::EventId;
use serde::{Deserialize, Deserializer, de};
use url::Url;

use crate::{lightning::Msat, relay::parse_url};

/// A protocol that sells chat.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Protocol {
    Nip105,
    Nip174,
    D4,
}

/// What a provider sells on Nostr.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// Where it announces itself and listens.
    #[serde(deserialize_with = "relays")]
    pub relays: Vec<Url>,
    /// Its public name.
    #[serde(default = "usual_name")]
    pub name: String,
    /// What it says of itself, in its profile and its bids.
    #[serde(default)]
    pub about: String,
    /// The topics of the asks that it bids on.
    #[serde(default = "usual_hashtags")]
    pub hashtags: Vec<String>,
    /// The requests that it takes in a minute, from everyone together.
    #[serde(default = "usual_rate")]
    pub requests_per_minute: NonZeroU32,
    /// How long an invoice can be paid.
    #[serde(default = "usual_invoice_seconds")]
    pub invoice_seconds: u32,
    /// Whether customers can take their credit back.
    #[serde(default = "yes")]
    pub withdrawals: bool,
    /// What it spends in a day on routing withdrawals that leave too little credit for their fees.
    #[serde(default = "usual_withdrawal_fees")]
    pub withdrawal_fees_msat: Msat,
    /// The services of the provider's file that it sells.
    #[serde(default, rename = "offer")]
    pub offers: Vec<Offer>,
    /// The MCP servers whose tools it sells.
    #[serde(default)]
    pub mcp: Vec<McpServer>,
}

/// One service's prices in Lightning.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "WrittenOffer")]
#[non_exhaustive]
pub struct Offer {
    /// The name of a `[[service]]`.
    pub service: String,
    /// For each request. D4 has no such price.
    pub request_msat: Msat,
    /// For each token, of the prompt or of the answer.
    pub token_msat: Msat,
    /// Where it is sold.
    pub protocols: Vec<Protocol>,
    /// The ids of other people's D4 functions that this service also answers.
    pub functions: Vec<EventId>,
    /// The file gives no prices in Lightning, so it is paid for on the ledger alone, over NIP-174.
    pub ledger_only: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenOffer {
    service: String,
    request_msat: Option<Msat>,
    token_msat: Option<Msat>,
    protocols: Option<Vec<Protocol>>,
    #[serde(default)]
    functions: Vec<EventId>,
}

impl TryFrom<WrittenOffer> for Offer {
    type Error = &'static str;

    fn try_from(written: WrittenOffer) -> Result<Self, Self::Error> {
        let WrittenOffer { service, request_msat, token_msat, protocols, functions } = written;
        let ledger_only = request_msat.is_none();
        if token_msat.is_none() != ledger_only {
            return Err(
                "give both `request_msat` and `token_msat`, or neither to be paid on the ledger alone",
            );
        }
        let usual = if ledger_only { vec![Protocol::Nip174] } else { every_protocol() };
        let protocols = protocols.unwrap_or(usual);
        if ledger_only && protocols != [Protocol::Nip174] {
            return Err(
                "only \"nip174\" can be paid on the ledger. For other `protocols`, give `request_msat` and `token_msat`",
            );
        }
        let [request_msat, token_msat] =
            [request_msat, token_msat].map(|it| it.unwrap_or(Msat::ZERO));
        Ok(Self { service, request_msat, token_msat, protocols, functions, ledger_only })
    }
}

/// An MCP server that the provider starts, and speaks to on its standard input and output.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct McpServer {
    /// The program and its arguments.
    pub command: Vec<String>,
    /// Its environment, beside `PATH`, `HOME` and the like.
    #[serde(default)]
    pub env: BTreeMap<String, String>,
    /// The tools to sell, each with its price in sats. No other is offered.
    pub tools: BTreeMap<String, u64>,
    /// The longest that a call may take.
    #[serde(default = "usual_timeout")]
    pub timeout_seconds: NonZeroU32,
    /// Where it runs: beside the provider's file.
    #[serde(skip)]
    pub(crate) folder: std::path::PathBuf,
}

fn usual_name() -> String {
    "infertab".into()
}

fn usual_hashtags() -> Vec<String> {
    vec!["llm".into()]
}

fn usual_rate() -> NonZeroU32 {
    const { NonZeroU32::new(600).expect("it is not zero") }
}

fn yes() -> bool {
    true
}

fn usual_invoice_seconds() -> u32 {
    300
}

fn usual_withdrawal_fees() -> Msat {
    Msat::from_sats(100)
}

fn usual_timeout() -> NonZeroU32 {
    const { NonZeroU32::new(60).expect("it is not zero") }
}

fn every_protocol() -> Vec<Protocol> {
    vec![Protocol::Nip105, Protocol::Nip174, Protocol::D4]
}

/// Reads a list of relays' URLs.
pub fn relays<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Url>, D::Error> {
    Vec::<String>::deserialize(deserializer)?
        .iter()
        .map(|url| parse_url(url).map_err(de::Error::custom))
        .collect()
}

impl Config {
    /// Reads and checks the table, if the file has one.
    pub fn of(file: &ProviderConfig) -> Result<Option<Self>, ConfigError> {
        #[derive(Deserialize)]
        struct File {
            nostr: Option<Config>,
        }
        let Some(mut config) = file.read::<File>()?.nostr else { return Ok(None) };
        file.require(!config.relays.is_empty(), "nostr.relays", "must name a relay")?;
        let is_sensible = (10..=3600).contains(&config.invoice_seconds);
        file.require(is_sensible, "nostr.invoice_seconds", "must be from 10 to 3600")?;
        let (mut services, mut tools) = (HashSet::new(), HashSet::new());
        for (index, offer) in config.offers.iter().enumerate() {
            let at = format!("nostr.offer.{index}.service");
            let sold = file.services.iter().any(|service| {
                service.name == offer.service && service.service_type == ServiceType::Chatbot
            });
            file.require(sold, &at, "must name a chatbot [[service]] of this file")?;
            file.require(services.insert(&offer.service), &at, "is also that of an earlier offer")?;
            let priced = offer.token_msat > Msat::ZERO
                || offer.request_msat == Msat::ZERO
                || !offer.protocols.contains(&Protocol::D4);
            let rule = "must be above 0, or else D4 gives the service away. Leave \"d4\" out of `protocols` to sell by the request alone";
            file.require(priced, &format!("nostr.offer.{index}.token_msat"), rule)?;
        }
        for (index, server) in config.mcp.iter().enumerate() {
            file.require(
                !server.command.is_empty(),
                &format!("nostr.mcp.{index}.command"),
                "must name a program",
            )?;
            let distinct = server.tools.keys().all(|name| tools.insert(name));
            file.require(
                distinct,
                &format!("nostr.mcp.{index}.tools"),
                "has a tool of an earlier server",
            )?;
        }
        config.mcp.iter_mut().for_each(|server| server.folder = file.folder().into());
        Ok(Some(config))
    }

    /// Whether a buyer on the ledger can reach `service` through the relays, with no URL.
    pub fn carries(&self, service: &str) -> bool {
        self.offers_in(Protocol::Nip174).any(|offer| offer.service == service)
    }

    pub(crate) fn offers_in(&self, protocol: Protocol) -> impl Iterator<Item = &Offer> {
        self.offers.iter().filter(move |offer| offer.protocols.contains(&protocol))
    }

    pub(crate) fn charges(&self) -> bool {
        self.offers.iter().any(|offer| !offer.is_free()) || self.charges_for_tools()
    }

    pub(crate) fn charges_for_tools(&self) -> bool {
        self.mcp.iter().any(|server| server.tools.values().any(|price| *price > 0))
    }
}

impl Offer {
    pub(crate) fn is_free(&self) -> bool {
        self.request_msat + self.token_msat == Msat::ZERO
    }

    /// It is paid ahead, so the prompt is guessed and the answer counts at its limit.
    pub(crate) fn price(&self, request: &Request) -> Msat {
        self.request_msat
            + self.token_msat * Self::prompt_tokens(request).saturating_add(request.bounds.output)
    }

    /// The flat price that is listed. With it, the least invoice is within the listed prices.
    pub(crate) fn listed_request_msat(&self) -> Msat {
        if self.is_free() { Msat::ZERO } else { self.request_msat.max(Msat(1)).rounded_up() }
    }

    /// The most that a buyer sets aside for a request, going by the listed prices.
    pub(crate) fn ceiling(&self, request: &Request) -> Msat {
        let tokens = request.bounds.input.saturating_add(request.bounds.output);
        self.listed_request_msat() + self.token_msat * tokens
    }

    /// A quarter of what the text and the media of a prompt can come to.
    pub(crate) fn prompt_tokens(request: &Request) -> u64 {
        request.bounds.likely_input + request.media * Request::MEDIA_TOKENS / 4
    }
}
