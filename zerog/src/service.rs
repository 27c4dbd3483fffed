//! Services as 0G lists them. All their text is a stranger's.

use infertab_bindings::abi::amount;
use infertab_broker::routing::{Listing, currency_of_chain};
use infertab_protocol::{
    Address, Amount, Offer, Prices, Usage,
    attestation::{ATTESTED, SIGNED},
};
use serde::Serialize;
use serde_json::Value;

use crate::{
    MARKET,
    abi::{Inference, Tuning},
};

/// What a service says when it runs in a TEE.
pub(crate) const TEE: &str = "TeeML";
/// 0G lists no output limit, so a request that has none is sent with this one.
pub(crate) const DEFAULT_MAX_TOKENS: u32 = 2048;

/// An inference service. A provider has one at most.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Service {
    /// Who sells it.
    pub provider: Address,
    /// Such as `chatbot`.
    pub service_type: String,
    /// Where its routes are.
    pub url: String,
    /// Its model.
    pub model: String,
    /// The prices of a token, before any tier.
    #[serde(flatten)]
    pub prices: Prices,
    /// `TeeML` when it says that it runs in a TEE.
    pub verifiability: String,
    /// The key that signs its settlements.
    pub signer: Address,
    /// Whether the contract's owner has accepted that key.
    pub acknowledged: bool,
    /// Its `additionalInfo`.
    pub info: Value,
}

/// A fine-tuning service.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct TuningService {
    /// Who sells it.
    pub provider: Address,
    /// Where its routes are.
    pub url: String,
    /// For each token of the dataset, in each epoch.
    pub price_per_token: Amount,
    /// Whether it is training now.
    pub occupied: bool,
    /// Its models beside 0G's own.
    pub models: Vec<String>,
    /// The key that signs its models.
    pub signer: Address,
    /// Whether the contract's owner has accepted that key.
    pub acknowledged: bool,
}

impl From<Inference::Service> for Service {
    fn from(listed: Inference::Service) -> Self {
        let input = amount(listed.inputPrice);
        Self {
            provider: listed.provider,
            service_type: listed.serviceType,
            url: listed.url,
            model: listed.model,
            prices: Prices { input, cached_input: input, output: amount(listed.outputPrice) },
            verifiability: listed.verifiability,
            signer: listed.teeSignerAddress,
            acknowledged: listed.teeSignerAcknowledged,
            info: serde_json::from_str(&listed.additionalInfo).unwrap_or_default(),
        }
    }
}

impl From<Tuning::Service> for TuningService {
    fn from(listed: Tuning::Service) -> Self {
        Self {
            provider: listed.provider,
            url: listed.url,
            price_per_token: amount(listed.pricePerToken),
            occupied: listed.occupied,
            models: listed.models,
            signer: listed.teeSignerAddress,
            acknowledged: listed.teeSignerAcknowledged,
        }
    }
}

impl Service {
    /// The key that signs its answers. A model in a machine of its own has another.
    pub fn answer_signer(&self) -> Address {
        let apart =
            self.info["TargetSeparated"] == true && self.info["ProviderType"] != "centralized";
        self.info["TargetTeeAddress"]
            .as_str()
            .filter(|_| apart)
            .and_then(|text| text.parse().ok())
            .unwrap_or(self.signer)
    }

    fn tiers(&self) -> impl Iterator<Item = (u64, Prices)> {
        self.info["tieredPricing"]["tiers"].as_array().into_iter().flatten().map(|tier| {
            let scaled = |price: Amount, name: &str| {
                let number =
                    |name: &str| tier[name].as_u64().filter(|number| *number > 0).unwrap_or(1);
                Amount::from_units(
                    (price * number(name))
                        .units()
                        .div_ceil(number(&format!("{name}Denominator")).into()),
                )
            };
            let input = scaled(self.prices.input, "inputMultiplier");
            let most = tier["maxInputTokens"].as_u64().filter(|most| *most > 0).unwrap_or(u64::MAX);
            (
                most,
                Prices {
                    input,
                    cached_input: input,
                    output: scaled(self.prices.output, "outputMultiplier"),
                },
            )
        })
    }

    /// What an answer costs, with no discount for cached tokens.
    pub fn fee(&self, usage: Usage) -> Amount {
        let tier =
            self.tiers().find(|(most, _)| usage.input_tokens <= *most).or(self.tiers().last());
        tier.map_or(self.prices, |(_, prices)| prices).fee(usage)
    }

    /// For a router, at the prices of its dearest tier.
    pub fn listing(&self, chain_id: u64) -> Listing {
        let dearest = self.tiers().fold(self.prices, |most, (_, tier)| {
            let input = most.input.max(tier.input);
            Prices { input, cached_input: input, output: most.output.max(tier.output) }
        });
        let offer = Offer {
            name: self.service_type.clone(),
            service_type: self.service_type.clone(),
            url: format!("{}/v1/proxy", self.url.trim_end_matches('/')),
            model: self.model.clone(),
            verifiability: if self.verifiability == TEE { ATTESTED } else { SIGNED }.into(),
            prices: dearest,
            credit: Amount::ZERO,
            default_max_tokens: DEFAULT_MAX_TOKENS,
        };
        let mut listing =
            Listing::new(MARKET, self.provider.to_string(), currency_of_chain(chain_id), offer);
        listing.chat_only = true;
        if self.service_type != "chatbot" {
            listing.offer.service_type = "other".into();
        }
        listing
    }
}

#[cfg(test)]
mod tests {
    use alloy::primitives::U256;

    use super::*;

    #[test]
    fn a_fee_is_of_the_prompts_tier_and_a_listing_of_the_dearest() {
        let tiers = r#"{"tieredPricing": {"tiers": [{"maxInputTokens": 100, "inputMultiplier": 1, "outputMultiplier": 1},
            {"maxInputTokens": 0, "inputMultiplier": 3, "inputMultiplierDenominator": 2, "outputMultiplier": 4}]}}"#;
        let service = Service::from(Inference::Service {
            provider: Address::ZERO,
            serviceType: "chatbot".into(),
            url: String::new(),
            inputPrice: U256::from(10),
            outputPrice: U256::from(20),
            updatedAt: U256::ZERO,
            model: String::new(),
            verifiability: String::new(),
            additionalInfo: tiers.into(),
            teeSignerAddress: Address::ZERO,
            teeSignerAcknowledged: true,
        });
        let fee = |input_tokens| {
            service.fee(Usage { input_tokens, cached_tokens: 0, output_tokens: 1 }).units()
        };
        assert_eq!((fee(100), fee(101)), (1020, 1595));
        assert_eq!(service.listing(1).offer.prices.output.units(), 80);
    }
}
