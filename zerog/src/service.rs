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
    MARKET, UNSIGNED,
    abi::{Inference, Tuning},
    model::Model,
    tariff::Tariff,
};

/// What a service says when it runs in a TEE.
pub(crate) const TEE: &str = "TeeML";
const CHAT: &str = "chatbot";
pub(crate) const EMBEDDING: &str = "embedding";
/// Where a provider's OpenAI routes are, below its URL.
const PROXY: &str = "/v1/proxy";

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
        self.model_signer().filter(|_| self.is_apart()).unwrap_or(self.signer)
    }

    /// Whether it signs answers at all. A `standard` service does not, and nor does one that leaves
    /// that to a model's machine whose key it does not name.
    pub fn signs(&self) -> bool {
        let is_standard =
            self.verifiability == "standard" || self.info["ProviderType"] == "standard";
        !is_standard && (!self.is_apart() || self.model_signer().is_some())
    }

    pub(crate) fn is_apart(&self) -> bool {
        self.info["TargetSeparated"] == true && self.info["ProviderType"] != "centralized"
    }

    fn model_signer(&self) -> Option<Address> {
        self.info["TargetTeeAddress"].as_str()?.parse().ok()
    }

    pub(crate) fn is_bought(&self) -> bool {
        [CHAT, EMBEDDING].contains(&self.service_type.as_str())
    }

    /// The contract's owner accepts this flag with the signer. Nobody vets a model list, so no other
    /// service may draw requests with more names than the chain's.
    pub(crate) fn has_more_models(&self) -> bool {
        self.info["MultiModel"] == true
    }

    pub(crate) fn base(&self) -> &str {
        self.url.trim_end_matches('/')
    }

    fn tariff(&self) -> Tariff {
        Tariff::on_chain(self.prices, &self.info)
    }

    /// One of its models, by the entries of its model list. The chain's needs no entry.
    pub(crate) fn model(&self, id: &str, list: &[Value]) -> Option<Model> {
        let entry = list.iter().find(|entry| entry["id"] == id);
        let entry = match id == self.model {
            true => entry.unwrap_or(&Value::Null),
            false => entry.filter(|_| self.has_more_models())?,
        };
        Some(Model::new(id, &self.tariff(), entry))
    }

    /// All of them, the chain's first.
    pub(crate) fn models(&self, list: &[Value]) -> Vec<Model> {
        let tariff = self.tariff();
        let others = list.iter().filter_map(|entry| {
            let id =
                entry["id"].as_str().filter(|id| *id != self.model && self.has_more_models())?;
            Some(Model::new(id, &tariff, entry))
        });
        self.model(&self.model, list).into_iter().chain(others).collect()
    }

    /// What an answer costs by the chain alone. The provider's model list can state other prices.
    pub fn fee(&self, usage: Usage) -> Amount {
        self.tariff().fee(usage.into())
    }

    /// What the chain alone says, at the prices of its dearest tier. A router needs
    /// [`Buyer::listings_of`](crate::Buyer::listings_of).
    pub fn listing(&self, chain_id: u64) -> Listing {
        self.listing_of(&Model::new(&self.model, &self.tariff(), &Value::Null), chain_id)
    }

    pub(crate) fn listing_of(&self, model: &Model, chain_id: u64) -> Listing {
        let verifiability = match self.verifiability.as_str() {
            _ if !self.signs() => UNSIGNED,
            TEE => ATTESTED,
            _ => SIGNED,
        };
        let offer = Offer {
            name: match model.id == self.model {
                true => self.service_type.clone(),
                false => format!("{}:{}", self.service_type, model.id),
            },
            service_type: if self.is_bought() { &self.service_type } else { "other" }.into(),
            url: format!("{}{PROXY}", self.base()),
            model: model.id.clone(),
            verifiability: verifiability.into(),
            prices: model.tariff.dearest(),
            credit: Amount::ZERO,
            default_max_tokens: model.default_max_tokens,
        };
        let mut listing =
            Listing::new(MARKET, self.provider.to_string(), currency_of_chain(chain_id), offer);
        listing.chat_only = true;
        listing
    }
}

/// The provider's URL in one of these listings.
pub(crate) fn base_of(listing: &Listing) -> &str {
    listing.offer.url.strip_suffix(PROXY).unwrap_or_default()
}

/// Whether a listing on 0G is of the model that the chain names, which stands for its provider.
pub fn is_main_model(listing: &Listing) -> bool {
    listing.offer.name.strip_suffix(&format!(":{}", listing.offer.model)).is_none()
}

#[cfg(test)]
mod tests {
    use alloy::primitives::U256;

    use super::*;

    fn service(additional_info: &str) -> Service {
        Service::from(Inference::Service {
            provider: Address::ZERO,
            serviceType: "chatbot".into(),
            url: String::new(),
            inputPrice: U256::from(10),
            outputPrice: U256::from(20),
            updatedAt: U256::ZERO,
            model: "main".into(),
            verifiability: String::new(),
            additionalInfo: additional_info.into(),
            teeSignerAddress: Address::ZERO,
            teeSignerAcknowledged: true,
        })
    }

    #[test]
    fn only_a_service_that_says_so_on_chain_has_more_models() {
        let list = [serde_json::json!({"id": "other"})];
        for (info, ids) in [("{}", &["main"][..]), (r#"{"MultiModel": true}"#, &["main", "other"])]
        {
            let service = service(info);
            assert_eq!(service.models(&list).iter().map(|it| &it.id).collect::<Vec<_>>(), ids);
            assert_eq!(service.model("other", &list).is_some(), ids.len() > 1);
        }
    }

    #[test]
    fn a_model_apart_signs_only_if_its_key_is_named_or_the_provider_signs_for_it() {
        for (more, signs) in [
            (r#""TargetTeeAddress": """#.into(), false),
            (r#""ProviderType": "centralized""#.into(), true),
            (format!(r#""TargetTeeAddress": "{}""#, Address::repeat_byte(1)), true),
        ] {
            let info = format!(r#"{{"TargetSeparated": true, {more}}}"#);
            assert_eq!(service(&info).signs(), signs, "{info}");
        }
    }

    #[test]
    fn a_fee_is_of_the_prompts_tier_and_a_listing_of_the_dearest() {
        let tiers = r#"{"tieredPricing": {"tiers": [{"maxInputTokens": 100, "inputMultiplier": 1, "outputMultiplier": 1},
            {"maxInputTokens": 0, "inputMultiplier": 3, "inputMultiplierDenominator": 2, "outputMultiplier": 4}]}}"#;
        let service = service(tiers);
        let fee = |input_tokens| {
            service.fee(Usage { input_tokens, cached_tokens: 0, output_tokens: 1 }).units()
        };
        assert_eq!((fee(100), fee(101)), (1020, 1595));
        assert_eq!(service.listing(1).offer.prices.output.units(), 80);
    }
}
