use std::fmt;

use alloy_primitives::Address;
use serde::Serialize;

use crate::{
    Amount, Prices,
    chains::{KnownChain, UNNAMED},
};

const USDC: &str = "USDC";
const LONGEST_SYMBOL: usize = 11;
/// In dollars for a million tokens. The range is a million wide, so a price inside it that is
/// typed for the wrong number of tokens falls outside.
const USUAL_PRICES: std::ops::Range<Amount> =
    Amount::from_units(10u128.pow(15))..Amount::from_units(10u128.pow(21));

/// What amounts are in. The default is a coin with no name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Currency {
    id: String,
    symbol: String,
}

impl Default for Currency {
    fn default() -> Self {
        Self { id: String::new(), symbol: UNNAMED.into() }
    }
}

impl Currency {
    /// A chain's own coin.
    pub fn of_chain(chain_id: u64) -> Self {
        let symbol = KnownChain::with_id(chain_id).map_or(UNNAMED, |chain| chain.coin);
        Self { id: format!("eip155:{chain_id}"), symbol: symbol.into() }
    }

    /// An ERC-20 token that calls itself `symbol`. Anyone can name a token USDC, so all but the real
    /// one are shown with the start of their address.
    pub fn of_token(chain_id: u64, token: Address, symbol: &str) -> Self {
        let plain = symbol.chars().filter(char::is_ascii_alphanumeric).take(LONGEST_SYMBOL);
        let (plain, address): (String, _) = (plain.collect(), format!("{token:#x}"));
        let symbol = match KnownChain::with_id(chain_id).and_then(|chain| chain.usdc) {
            Some(usdc) if usdc == token => USDC.into(),
            _ => format!("{}@{}", if plain.is_empty() { "token" } else { &plain }, &address[..8]),
        };
        Self { id: format!("eip155:{chain_id}/erc20:{address}"), symbol }
    }

    /// The currency that a listing or the journal names by its [`id`](Self::id).
    pub fn with_id(id: &str) -> Self {
        let on_chain = || {
            let rest = id.strip_prefix("eip155:")?;
            Some(match rest.split_once("/erc20:") {
                Some((chain, token)) => {
                    Self::of_token(chain.parse().ok()?, token.parse().ok()?, "")
                }
                None => Self::of_chain(rest.parse().ok()?),
            })
        };
        let symbol = if id == "sat" { "sats" } else { id };
        on_chain().unwrap_or_else(|| Self { id: id.into(), symbol: symbol.into() })
    }

    /// Its name for programs: CAIP-2 for a chain's coin, CAIP-19 for a token, or `sat`.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Whether it is Circle's USDC.
    pub fn is_dollar(&self) -> bool {
        self.symbol == USDC
    }

    /// What one is worth in dollars, to within a factor of a few, where even that is known.
    pub fn rough_dollars(&self) -> Option<Amount> {
        match self.symbol.as_str() {
            USDC | "0G" | "POL" => Some(Amount::COIN),
            "ETH" => Some(Amount::COIN * 4000),
            "sats" => Some(Amount::from_units(10u128.pow(15))),
            _ => None,
        }
    }

    /// `amount` as people read it, as in `0.5 USDC`.
    pub fn show(&self, amount: Amount) -> String {
        format!("{amount} {self}")
    }

    /// Puts the symbol into an error's message, which gives each amount as `0.5 coins`.
    pub fn label(&self, message: impl fmt::Display) -> String {
        let message = message.to_string();
        let mut parts = message.split(" coins");
        let mut labelled = parts.next().unwrap_or_default().to_owned();
        for part in parts {
            let is_amount = labelled.ends_with(|last: char| last.is_ascii_digit());
            labelled.extend([" ", if is_amount { &self.symbol } else { UNNAMED }, part]);
        }
        labelled
    }

    /// Says so when a price for one token looks a million times too high or too low.
    pub fn doubt(&self, price: Amount) -> Option<String> {
        let per_million = price * Prices::MILLION;
        let dollars = per_million.at(self.rough_dollars().unwrap_or(Amount::COIN));
        let way = if dollars < USUAL_PRICES.start { "low" } else { "high" };
        (!price.is_zero() && !USUAL_PRICES.contains(&dollars)).then(|| {
            format!("{per_million} {self} per million tokens looks a million times too {way}")
        })
    }
}

/// Its symbol.
impl fmt::Display for Currency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.symbol)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chains::TEST_USDC;

    #[test]
    fn only_the_real_usdc_is_shown_as_that() {
        let real = Currency::of_token(84532, TEST_USDC, "anything");
        assert!(real.is_dollar() && real == Currency::with_id(real.id()));
        let fake = Currency::of_token(8453, TEST_USDC, "US\u{1b}D C");
        assert_eq!((fake.to_string().as_str(), fake.is_dollar()), ("USDC@0x036cbd", false));
        let symbols = ["eip155:8453", "eip155:16661", "eip155:7", "sat", fake.id()];
        assert_eq!(
            symbols.map(|id| Currency::with_id(id).to_string()),
            ["ETH", "0G", "coins", "sats", "token@0x036cbd"]
        );
    }

    #[test]
    fn a_label_names_amounts_and_leaves_other_words() {
        assert_eq!(
            Currency::of_chain(1).label("0.1 coins of 2 coins. Send coins"),
            "0.1 ETH of 2 ETH. Send coins"
        );
    }

    #[test]
    fn a_usual_price_is_doubted_only_when_it_is_typed_for_the_wrong_number_of_tokens() {
        let (usdc, eth) = (Currency::of_token(84532, TEST_USDC, ""), Currency::of_chain(1));
        for (currency, per_million) in [(&usdc, "0.02"), (&usdc, "600"), (&eth, "0.000005")] {
            let typed: Amount = per_million.parse().unwrap();
            let price = typed.per_token().unwrap();
            assert_eq!(currency.doubt(price), None);
            assert!(currency.doubt(typed).unwrap().ends_with("too high"));
            assert!(currency.doubt(price.per_token().unwrap()).unwrap().ends_with("too low"));
        }
        assert_eq!(usdc.doubt(Amount::ZERO), None);
    }
}
