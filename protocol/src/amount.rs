use std::{fmt, iter::Sum, ops, str::FromStr};

use alloy_primitives::U256;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::Value;

const DECIMALS: usize = 18;
const UNITS_PER_COIN: u128 = 10u128.pow(DECIMALS as u32);
pub(crate) const MILLION: u64 = 1_000_000;

/// An exact amount of a [`Currency`](crate::Currency), with 18 decimals whatever a token has itself.
///
/// People read and type coins, so [`Display`](fmt::Display) and [`FromStr`] use those. Programs
/// exchange the smallest unit, so serde uses a decimal string of that. Arithmetic saturates: a
/// stranger's huge price makes a cost that no budget covers, and never wraps to a small one.
///
/// ```
/// # use infertab_protocol::Amount;
/// let amount: Amount = "1e-3".parse()?;
/// assert_eq!(amount.units(), 1_000_000_000_000_000);
/// assert_eq!(amount.to_string(), "0.001");
/// # Ok::<(), infertab_protocol::AmountError>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Amount(u128);

/// Why some text is not an amount.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AmountError {
    /// A comma is a decimal mark to some people and a thousands separator to others.
    #[error(
        "a comma is ambiguous in an amount. Use a point for decimals and no separators, as in 1.5 or 1500"
    )]
    Comma,
    /// It starts with a minus sign.
    #[error("an amount cannot be negative")]
    Negative,
    /// It is finer than the smallest unit.
    #[error("too many decimals: an amount has at most {DECIMALS} decimal places")]
    TooPrecise,
    /// As a price for a million tokens, it leaves one token finer than the smallest unit.
    #[error("too many decimals: a price per million tokens has at most 12")]
    TooPreciseForAMillion,
    /// It is more than a sub-account can hold.
    #[error("the amount is too large: the most is {} coins", Amount::MAX)]
    TooLarge,
    /// It is not a number.
    #[error("an amount is a number with no symbol, such as 0.1, 2 or 1e-3")]
    NotANumber,
}

impl Amount {
    /// Nothing.
    pub const ZERO: Self = Self(0);
    /// One coin.
    pub const COIN: Self = Self(UNITS_PER_COIN);
    /// The most that a sub-account holds.
    pub const MAX: Self = Self((1 << 96) - 1);

    /// An amount in the smallest unit, of which a coin has 10^18.
    pub const fn from_units(units: u128) -> Self {
        Self(units)
    }

    /// The amount in the smallest unit.
    pub const fn units(self) -> u128 {
        self.0
    }

    /// What this comes to at `rate` for each whole coin of it, rounded up.
    pub fn at(self, rate: Self) -> Self {
        let product = U256::from(self.0) * U256::from(rate.0);
        Self(product.div_ceil(U256::from(UNITS_PER_COIN)).saturating_to())
    }

    /// How much this buys at `rate` for each whole coin, rounded down.
    pub fn per(self, rate: Self) -> Self {
        let scaled = U256::from(self.0) * U256::from(UNITS_PER_COIN);
        scaled
            .checked_div(U256::from(rate.0))
            .map_or(Self::MAX, |units| Self(units.saturating_to()))
    }

    /// The price of one token, when this is the price of a million.
    pub fn per_token(self) -> Result<Self, AmountError> {
        let million = u128::from(MILLION);
        let is_exact = self.0.is_multiple_of(million);
        is_exact.then_some(Self(self.0 / million)).ok_or(AmountError::TooPreciseForAMillion)
    }

    /// Rounded down to a multiple of `unit`.
    pub fn floor(self, unit: Self) -> Self {
        Self(self.0 - self.0 % unit.0.max(1))
    }

    /// Rounded up to a multiple of `unit`.
    pub fn ceil(self, unit: Self) -> Self {
        (self + (unit - Self(1))).floor(unit)
    }

    /// Whether this is nothing.
    pub const fn is_zero(self) -> bool {
        self.0 == 0
    }
}

impl FromStr for Amount {
    type Err = AmountError;

    // alloy's `parse_units` drops extra decimals silently and reads no exponents.
    fn from_str(text: &str) -> Result<Self, AmountError> {
        let text = text.trim();
        if text.starts_with(['-', '\u{2212}']) {
            return Err(AmountError::Negative);
        }
        if text.contains(',') {
            return Err(AmountError::Comma);
        }
        let text = text.strip_prefix('+').unwrap_or(text);
        let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let exponent: i32 = exponent.parse().map_err(|_| AmountError::NotANumber)?;
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let digits = format!("{whole}{fraction}");
        if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(AmountError::NotANumber);
        }
        let significant = digits.trim_end_matches('0');
        if significant.is_empty() {
            return Ok(Self::ZERO);
        }
        let zeros =
            (DECIMALS + whole.len()) as i64 - significant.len() as i64 + i64::from(exponent);
        let zeros = u32::try_from(zeros).map_err(|_| AmountError::TooPrecise)?;
        let units = significant.parse::<u128>().ok().zip(10u128.checked_pow(zeros));
        units
            .and_then(|(significant, scale)| significant.checked_mul(scale))
            .map(Self)
            .filter(|amount| *amount <= Self::MAX)
            .ok_or(AmountError::TooLarge)
    }
}

impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = format!("{}.{:0DECIMALS$}", self.0 / UNITS_PER_COIN, self.0 % UNITS_PER_COIN);
        f.pad(text.trim_end_matches('0').trim_end_matches('.'))
    }
}

impl Serialize for Amount {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

impl<'de> Deserialize<'de> for Amount {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map(Self).map_err(de::Error::custom)
    }
}

/// An amount in a file that people write: a string of coins, or a whole number of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Coins(pub Amount);

impl<'de> Deserialize<'de> for Coins {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = match Value::deserialize(deserializer)? {
            Value::String(text) => text,
            Value::Number(number) if !number.is_f64() => number.to_string(),
            _ => {
                return Err(de::Error::custom(
                    "put the amount in quotes, as in \"0.001\", so that it stays exact",
                ));
            }
        };
        text.parse().map(Self).map_err(de::Error::custom)
    }
}

/// A price that is typed for a million tokens. It holds the price of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "Coins")]
pub struct PerMillion(pub Amount);

impl TryFrom<Coins> for PerMillion {
    type Error = AmountError;

    fn try_from(typed: Coins) -> Result<Self, AmountError> {
        typed.0.per_token().map(Self)
    }
}

impl FromStr for PerMillion {
    type Err = AmountError;

    fn from_str(text: &str) -> Result<Self, AmountError> {
        Coins(text.parse()?).try_into()
    }
}

impl ops::Add for Amount {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl ops::Sub for Amount {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl ops::Mul<u64> for Amount {
    type Output = Self;
    fn mul(self, count: u64) -> Self {
        Self(self.0.saturating_mul(count.into()))
    }
}

impl ops::AddAssign for Amount {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl ops::SubAssign for Amount {
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

impl Sum for Amount {
    fn sum<I: Iterator<Item = Self>>(amounts: I) -> Self {
        amounts.fold(Self::ZERO, ops::Add::add)
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn typed_amounts_are_exact() {
        for (text, units) in [
            ("0.1", 100_000_000_000_000_000),
            (" 1.50", 1_500_000_000_000_000_000),
            ("1e-3", 1_000_000_000_000_000),
            (".5", 500_000_000_000_000_000),
            ("2.", 2_000_000_000_000_000_000),
            ("+1.5E+2\n", 150_000_000_000_000_000_000),
            ("0.000000000000000001", 1),
            ("0.0000000000000000010000", 1),
            ("1000e-21", 1),
            ("0e999", 0),
        ] {
            assert_eq!(text.parse(), Ok(Amount(units)), "{text}");
        }
    }

    #[test]
    fn bad_amounts_name_their_cause() {
        for (text, cause) in [
            ("1,5", AmountError::Comma),
            ("-1", AmountError::Negative),
            ("0.0000000000000000001", AmountError::TooPrecise),
            ("1e-19", AmountError::TooPrecise),
            ("1e11", AmountError::TooLarge),
            ("1e2147483647", AmountError::TooLarge),
            ("", AmountError::NotANumber),
            (".", AmountError::NotANumber),
            ("1.2.3", AmountError::NotANumber),
            ("0x10", AmountError::NotANumber),
            ("1 ETH", AmountError::NotANumber),
        ] {
            assert_eq!(text.parse::<Amount>(), Err(cause), "{text}");
        }
    }

    #[test]
    fn whole_coins_keep_their_zeros() {
        assert_eq!(Amount(100 * UNITS_PER_COIN).to_string(), "100");
        assert_eq!(Amount::ZERO.to_string(), "0");
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn text_and_json_round_trip(units in 0..=Amount::MAX.0) {
            let amount = Amount(units);
            prop_assert_eq!(amount.to_string().parse(), Ok(amount));
            prop_assert_eq!(format!("{units}e-18").parse(), Ok(amount));
            prop_assert_eq!(serde_json::to_string(&amount).unwrap(), format!("\"{units}\""));
        }
    }
}
