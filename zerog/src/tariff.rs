//! What 0G's provider settles for an answer, rounded as it rounds. No I/O.

use infertab_protocol::{Amount, Prices, Usage};
use serde_json::Value;

/// A factor on a price. The product is rounded down.
#[derive(Clone, Copy, Debug)]
struct Fraction(u64, u64);

impl Fraction {
    const ONE: Self = Self(1, 1);

    fn read(numerator: &Value, denominator: &Value) -> Option<Self> {
        Some(Self(positive(numerator)?, positive(denominator).unwrap_or(1)))
    }

    fn of(self, amount: Amount) -> Amount {
        Amount::from_units((amount * self.0).units() / u128::from(self.1))
    }
}

/// Go writes a number that is not set as 0.
pub(crate) fn positive(number: &Value) -> Option<u64> {
    number.as_u64().filter(|number| *number > 0)
}

/// A field by its name in a model list, which `additionalInfo` writes in camel case.
fn field<'a>(object: &'a Value, name: &str) -> &'a Value {
    let is_it = |key: &str| key.replace('_', "").eq_ignore_ascii_case(&name.replace('_', ""));
    let found = object.as_object().into_iter().flatten().find(|(key, _)| is_it(key));
    found.map_or(&Value::Null, |(_, value)| value)
}

#[derive(Clone, Copy, Debug)]
struct Tier {
    most_input: u64,
    input: Fraction,
    output: Fraction,
}

impl Tier {
    fn read(tier: &Value) -> Self {
        let factor = |name: &str| {
            Fraction::read(field(tier, name), field(tier, &format!("{name}_denominator")))
                .unwrap_or(Fraction::ONE)
        };
        Self {
            most_input: positive(field(tier, "max_input_tokens")).unwrap_or(u64::MAX),
            input: factor("input_multiplier"),
            output: factor("output_multiplier"),
        }
    }
}

/// The factors for prompt tokens that are read from a cache, or written to one.
#[derive(Clone, Copy, Debug)]
struct Caching {
    read: Fraction,
    write: Fraction,
    write_for_an_hour: Fraction,
}

impl Caching {
    const NONE: Self =
        Self { read: Fraction::ONE, write: Fraction::ONE, write_for_an_hour: Fraction::ONE };

    fn read(billing: &Value) -> Option<Self> {
        let factor = |name: &str| {
            let part = |part: &str| field(billing, &format!("{name}_multiplier_{part}"));
            Fraction::read(part("numerator"), part("denominator"))
        };
        let write = factor("write").unwrap_or(Fraction::ONE);
        Some(Self {
            read: Fraction(1, positive(&billing["divisor"])?),
            write,
            write_for_an_hour: factor("write_1h").unwrap_or(write),
        })
    }
}

/// The counts in a response's `usage`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Counts {
    pub(crate) usage: Usage,
    /// The part of the output that was reasoning.
    pub(crate) reasoning: u64,
    cache_writes: u64,
    cache_writes_for_an_hour: u64,
}

impl Counts {
    /// `None` for a `usage` that counts nothing, which some upstreams send after the real one.
    pub(crate) fn read(usage: &Value) -> Option<Self> {
        let count = |number: &Value| number.as_u64().unwrap_or(0);
        let (input_tokens, output_tokens) =
            (count(&usage["prompt_tokens"]), count(&usage["completion_tokens"]));
        let cached_tokens =
            count(&usage["prompt_tokens_details"]["cached_tokens"]).min(input_tokens);
        (input_tokens > 0 || output_tokens > 0).then(|| Self {
            usage: Usage { input_tokens, cached_tokens, output_tokens },
            reasoning: count(&usage["completion_tokens_details"]["reasoning_tokens"]),
            cache_writes: count(&usage["cache_write_tokens"]),
            cache_writes_for_an_hour: count(&usage["cache_write_1h_tokens"]),
        })
    }
}

impl From<Usage> for Counts {
    fn from(usage: Usage) -> Self {
        Self { usage, ..Self::default() }
    }
}

/// One model's prices.
#[derive(Clone, Debug)]
pub(crate) struct Tariff {
    input: Amount,
    /// Before any tier.
    pub(crate) output: Amount,
    tiers: Vec<Tier>,
    caching: Caching,
}

impl Tariff {
    /// From a service's prices on chain, and its `additionalInfo`.
    pub(crate) fn on_chain(prices: Prices, info: &Value) -> Self {
        let tiers = info["tieredPricing"]["tiers"].as_array().into_iter().flatten();
        Self {
            input: prices.input,
            output: prices.output,
            tiers: tiers.map(Tier::read).collect(),
            caching: Caching::read(&info["cacheTokenBilling"]).unwrap_or(Caching::NONE),
        }
    }

    /// With whatever a model's `pricing` states in place of what the chain does.
    pub(crate) fn amended(&self, pricing: &Value) -> Self {
        let price = |name: &str| pricing[name].as_str()?.parse().ok().map(Amount::from_units);
        let tiers = pricing["tiered_pricing"].as_array().filter(|tiers| !tiers.is_empty());
        Self {
            input: price("prompt").unwrap_or(self.input),
            output: price("completion").unwrap_or(self.output),
            tiers: tiers
                .map_or_else(|| self.tiers.clone(), |tiers| tiers.iter().map(Tier::read).collect()),
            caching: Caching::read(&pricing["cache_token_billing"]).unwrap_or(self.caching),
        }
    }

    /// The prompt's length picks the tier, whose prices then hold for every token.
    pub(crate) fn fee(&self, counts: Counts) -> Amount {
        let Usage { input_tokens, cached_tokens, output_tokens } = counts.usage;
        let tier = self.tiers.iter().find(|tier| input_tokens <= tier.most_input);
        let (input, output) = match tier.or(self.tiers.last()) {
            Some(tier) => (tier.input.of(self.input), tier.output.of(self.output)),
            None => (self.input, self.output),
        };
        let (mut left, mut fee) = (input_tokens, output * output_tokens);
        for (count, factor) in [
            (cached_tokens, self.caching.read),
            (counts.cache_writes, self.caching.write),
            (counts.cache_writes_for_an_hour, self.caching.write_for_an_hour),
            (input_tokens, Fraction::ONE),
        ] {
            let count = count.min(left);
            (left, fee) = (left - count, fee + factor.of(input * count));
        }
        fee
    }

    /// The prices of its dearest tier. The provider says which of a prompt is written to a cache,
    /// so all of it is taken to be.
    pub(crate) fn dearest(&self) -> Prices {
        let (input, output) = self.tiers.iter().fold((self.input, self.output), |most, tier| {
            (most.0.max(tier.input.of(self.input)), most.1.max(tier.output.of(self.output)))
        });
        let Caching { read, write, write_for_an_hour } = self.caching;
        let written = write.of(input).max(write_for_an_hour.of(input));
        Prices { input: input.max(written), cached_input: read.of(input), output }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn on_chain(info: Value) -> Tariff {
        let (input, output) = (Amount::from_units(7), Amount::from_units(20));
        Tariff::on_chain(Prices { input, cached_input: input, output }, &info)
    }

    #[test]
    fn a_model_list_and_the_chain_spell_the_same_tariff() {
        let listed = on_chain(Value::Null).amended(&json!({
            "tiered_pricing": [
                {"max_input_tokens": 99, "input_multiplier": 1, "output_multiplier": 1},
                {"max_input_tokens": 0, "input_multiplier": 3, "input_multiplier_denominator": 2, "output_multiplier": 2},
            ],
            "cache_token_billing": {
                "divisor": 4, "write_multiplier_numerator": 5, "write_multiplier_denominator": 4,
                "write_1h_multiplier_numerator": 2, "write_1h_multiplier_denominator": 1,
            },
        }));
        let chained = on_chain(json!({
            "tieredPricing": {"tiers": [
                {"maxInputTokens": 99, "inputMultiplier": 1, "outputMultiplier": 1},
                {"maxInputTokens": 0, "inputMultiplier": 3, "inputMultiplierDenominator": 2, "outputMultiplier": 2},
            ]},
            "cacheTokenBilling": {
                "divisor": 4, "writeMultiplierNumerator": 5, "writeMultiplierDenominator": 4,
                "write1hMultiplierNumerator": 2, "write1hMultiplierDenominator": 1,
            },
        }));
        let usage = json!({
            "prompt_tokens": 100, "completion_tokens": 1, "prompt_tokens_details": {"cached_tokens": 51},
            "cache_write_tokens": 9, "cache_write_1h_tokens": 30,
        });
        for tariff in [listed, chained] {
            // 10.5 for a token is 10, 127.5 for the cache's reads 127, and 112.5 for its writes 112.
            let fee = 127 + 112 + 600 + 100 + 40;
            assert_eq!(tariff.fee(Counts::read(&usage).unwrap()).units(), fee);
        }
    }

    #[test]
    fn a_price_that_a_list_leaves_blank_is_the_chains() {
        let prices = on_chain(Value::Null).amended(&json!({"prompt": "", "completion": "5"}));
        assert_eq!((prices.dearest().input.units(), prices.dearest().output.units()), (7, 5));
    }

    #[test]
    fn the_listed_price_covers_a_prompt_that_is_written_to_a_cache() {
        for kind in ["write", "write_1h"] {
            let billing = json!({"divisor": 7, format!("{kind}_multiplier_numerator"): 1000});
            let tariff = on_chain(Value::Null).amended(&json!({"cache_token_billing": billing}));
            let usage = json!({"prompt_tokens": 10, format!("cache_{kind}_tokens"): 10});
            let (fee, listed) = (tariff.fee(Counts::read(&usage).unwrap()), tariff.dearest());
            assert_eq!((fee, listed.cached_input.units()), (listed.input * 10, 1), "{kind}");
        }
    }

    #[test]
    fn no_token_of_a_prompt_is_billed_twice() {
        let tariff = on_chain(json!({"cacheTokenBilling": {"divisor": 7}}));
        let usage = json!({"prompt_tokens": 10, "prompt_tokens_details": {"cached_tokens": 99}, "cache_write_tokens": 99});
        assert_eq!(tariff.fee(Counts::read(&usage).unwrap()).units(), 10);
    }
}
