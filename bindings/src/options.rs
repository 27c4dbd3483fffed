use std::str::FromStr;

use infertab_protocol::Amount;
use serde::Deserialize;
use url::Url;

const WEI_PER_GWEI: u128 = 1_000_000_000;

/// How a chain is used, beyond its first RPC URL.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RpcOptions {
    /// More nodes of the same chain, each asked when the one before it fails.
    pub fallback_urls: Vec<Url>,
    /// The validator's share of the gas price, in place of what the node suggests.
    pub priority_fee: Option<Gwei>,
    /// The most that a unit of gas may cost. While gas is dearer, no transaction is sent.
    pub max_fee: Option<Gwei>,
}

impl RpcOptions {
    /// Refuses fees with which nothing could ever be sent.
    pub fn new(
        fallback_urls: Vec<Url>,
        priority_fee: Option<Gwei>,
        max_fee: Option<Gwei>,
    ) -> Result<Self, String> {
        match priority_fee.zip(max_fee).filter(|(tip, most)| tip > most) {
            Some((tip, most)) => Err(format!(
                "the priority fee of {tip} is part of the max fee, which is only {most}"
            )),
            None => Ok(Self { fallback_urls, priority_fee, max_fee }),
        }
    }
}

/// A price for a unit of gas. It is written in gwei, as in `2` or `0.001`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "Written")]
pub struct Gwei(pub(crate) u128);

impl Gwei {
    /// The price in the coin's smallest unit.
    pub fn wei(self) -> u128 {
        self.0
    }
}

impl FromStr for Gwei {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // Read as coins, a gwei's nine decimals are the first nine of eighteen.
        let units = text.trim().trim_end_matches("gwei").trim().parse().map(Amount::units).ok();
        match units.filter(|units| units % WEI_PER_GWEI == 0).map(|units| units / WEI_PER_GWEI) {
            Some(wei) if wei <= 1_000_000 * WEI_PER_GWEI => Ok(Self(wei)),
            _ => Err("a gas price is in gwei, as in 2 or 0.001, and at most a million".into()),
        }
    }
}

impl std::fmt::Display for Gwei {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} gwei", Amount::from_units(self.0.saturating_mul(WEI_PER_GWEI)))
    }
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a gas price in gwei, as in \"2\" or \"0.001\"")]
enum Written {
    Text(String),
    Number(serde_json::Number),
}

impl TryFrom<Written> for Gwei {
    type Error = String;

    fn try_from(written: Written) -> Result<Self, String> {
        match written {
            Written::Text(text) => text.parse(),
            Written::Number(number) => number.to_string().parse(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gas_price_is_exact_and_one_typed_in_wei_is_refused() {
        let wei = |text: &str| text.parse::<Gwei>().map(Gwei::wei).ok();
        assert_eq!((wei("2"), wei(" 0.000000001 gwei")), (Some(2_000_000_000), Some(1)));
        assert_eq!([wei("2000000000"), wei("0.0000000001"), wei("-1"), wei("")], [None; 4]);
        assert_eq!(serde_json::from_str::<Gwei>("0.5").unwrap().to_string(), "0.5 gwei");
    }
}
