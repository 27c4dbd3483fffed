//! What a server says about itself and its models. No I/O.

use infertab_protocol::ModelCard;
use serde_json::Value;

/// The engines whose habits the gateway knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Vllm,
    Sglang,
    LlamaCpp,
    Other,
}

impl Kind {
    pub(super) fn is_vllm_or_sglang(self) -> bool {
        matches!(self, Self::Vllm | Self::Sglang)
    }
}

pub(super) struct Facts {
    /// The entries of `/v1/models`.
    models: Vec<Value>,
    /// From llama.cpp's `/props`.
    props: ModelCard,
    /// Whether that route refused the key.
    pub(super) is_locked: bool,
}

impl Facts {
    pub(super) fn of_models(mut list: Value) -> Option<Self> {
        let models = match list.get_mut("data")?.take() {
            Value::Array(models) => models,
            // Ollama, before it has any model.
            Value::Null => Vec::new(),
            _ => return None,
        };
        Some(Self { models, props: ModelCard::default(), is_locked: false })
    }

    pub(super) fn add_props(&mut self, props: &Value) {
        let template = &props["chat_template_caps"];
        self.props.context_length = length(&props["default_generation_settings"]["n_ctx"]);
        self.props.tools = template["supports_tools"].as_bool();
        self.props.vision = props["modalities"]["vision"].as_bool();
        // A model can reason without either, so their absence says nothing.
        let signs = ["supports_reasoning_effort", "supports_preserve_reasoning"];
        self.props.reasoning = signs.iter().any(|sign| template[sign] == true).then_some(true);
    }

    pub(super) fn kind(&self) -> Kind {
        match self.models.first().and_then(|model| model["owned_by"].as_str()) {
            Some("vllm") => Kind::Vllm,
            Some("sglang") => Kind::Sglang,
            Some("llamacpp") => Kind::LlamaCpp,
            _ => Kind::Other,
        }
    }

    pub(super) fn first_model(&self) -> Option<&str> {
        self.models.first()?["id"].as_str()
    }

    pub(super) fn base_models(&self) -> impl Iterator<Item = &str> {
        let bases = self.models.iter().filter(|model| model["parent"].is_null());
        bases.filter_map(|model| model["id"].as_str())
    }

    pub(super) fn names(&self) -> Vec<String> {
        self.models.iter().filter_map(|model| Some(model["id"].as_str()?.into())).collect()
    }

    /// Ollama adds a tag to a name that has none, and llama.cpp has aliases.
    pub(super) fn lists(&self, name: &str) -> bool {
        let tagged = format!("{name}:latest");
        self.models.iter().any(|model| {
            let mut aliases = model["aliases"].as_array().into_iter().flatten();
            model["id"] == name || model["id"] == tagged || aliases.any(|alias| alias == name)
        })
    }

    /// A server with one model, adapters aside, may list it under any name.
    fn entry(&self, name: &str) -> Option<&Value> {
        let mut bases = self.models.iter().filter(|model| model["parent"].is_null());
        let only = bases.next().filter(|_| bases.next().is_none());
        self.models.iter().find(|model| model["id"] == name).or(only)
    }

    pub(super) fn card(&self, name: &str) -> ModelCard {
        // llama.cpp's `n_ctx` is that of one slot. Its `n_ctx_train` is not on offer.
        let listed = self
            .entry(name)
            .and_then(|model| length(&model["max_model_len"]).or(length(&model["meta"]["n_ctx"])));
        let mut card = self.props;
        card.context_length = card.context_length.or(listed);
        card
    }
}

fn length(value: &Value) -> Option<u64> {
    value.as_u64().filter(|length| *length > 0)
}

/// The card of a service: the largest context of its servers, and the abilities that all have.
/// `configured` fills in what a server does not say.
pub(super) fn combine(servers: &[ModelCard], configured: ModelCard) -> ModelCard {
    if servers.is_empty() {
        return configured;
    }
    let shared = |ability: fn(&ModelCard) -> Option<bool>| {
        servers.iter().filter_map(|card| ability(card).or(ability(&configured))).min()
    };
    let mut card = configured;
    card.context_length =
        servers.iter().filter_map(|card| card.context_length.or(configured.context_length)).max();
    card.tools = shared(|card| card.tools);
    card.vision = shared(|card| card.vision);
    card.reasoning = shared(|card| card.reasoning);
    card
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_context_is_that_of_the_named_model_or_of_the_only_one() {
        let context = |models: Value| {
            Facts::of_models(json!({"data": models})).unwrap().card("m").context_length
        };
        let model = |id: &str, length: u64| json!({"id": id, "max_model_len": length});
        assert_eq!(context(json!([model("a", 1), model("m", 2)])), Some(2));
        assert_eq!(context(json!([model("a", 1), {"id": "ft", "parent": "a"}])), Some(1));
        assert_eq!(context(json!([model("a", 1), model("b", 2)])), None);
        assert_eq!(context(json!([{"meta": {"n_ctx": 512, "n_ctx_train": 8192}}])), Some(512));
        assert_eq!(context(json!([{"meta": {"n_ctx_train": 8192}}])), None);
    }

    #[test]
    fn the_file_speaks_only_for_servers_that_do_not() {
        let card = |json: Value| serde_json::from_value::<ModelCard>(json).unwrap();
        let file = card(json!({"context_length": 900, "tools": true, "vision": true}));
        let small = card(json!({"context_length": 100, "tools": false}));
        let large = card(json!({"context_length": 200, "tools": true}));
        let both = card(json!({"context_length": 200, "tools": false, "vision": true}));
        assert_eq!(combine(&[small, large], file), both);
        assert_eq!(combine(&[large, ModelCard::default()], file), file);
        assert_eq!(combine(&[], file), file);
    }
}
