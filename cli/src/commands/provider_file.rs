//! Writes a provider's TOML file.

use std::net::SocketAddr;

use infertab_protocol::Amount;
use toml::Value;
use url::Url;

pub(super) struct ProviderFile<'a> {
    pub(super) listen: SocketAddr,
    pub(super) public_url: Option<&'a Url>,
    pub(super) book: &'a str,
    pub(super) poll_ms: u64,
    pub(super) name: &'a str,
    pub(super) model: &'a str,
    pub(super) engine_url: &'a Url,
    pub(super) input_price: Amount,
    pub(super) output_price: Amount,
    pub(super) credit: Amount,
    pub(super) default_max_tokens: u32,
}

impl ProviderFile<'_> {
    pub(super) fn text(&self) -> String {
        let Self { listen, poll_ms, input_price, output_price, credit, default_max_tokens, .. } =
            self;
        let [book, name, model, engine_url] =
            [self.book, self.name, self.model, self.engine_url.as_str()].map(Value::from);
        let public_url = match self.public_url {
            Some(url) => format!("public_url = {}", Value::from(url.as_str())),
            None => "# public_url = \"https://gpu.example.com\"".into(),
        };
        format!(
            r#"version = 1
listen = "{listen}"
# Where customers reach this gateway. It is listed on chain.
{public_url}
# Holds vouchers that are not claimed yet, so back it up.
book = {book}

[chain]
poll_ms = {poll_ms}
# Blocks that must follow a deposit. Set it to the deepest reorganisation you expect.
confirmations = 0

[claims]
interval_seconds = 3600
# Earnings go here after routine claims. Without it they wait for `infertab provider withdraw`.
# payout_address = "0x..."

# Add a block for each service. `infertab provider serve` brings the chain in line at start.
[[service]]
name = {name}
type = "chatbot"
model = {model}
engine_url = {engine_url}
# Coins per token.
input_price = "{input_price}"
output_price = "{output_price}"
# The most that one user can leave unpaid. At "0", everything is paid ahead.
credit = "{credit}"
# The output limit of a request that sets none.
default_max_tokens = {default_max_tokens}
"#
        )
    }
}
