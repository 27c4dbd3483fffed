//! The few changes that the gateway makes to a request.

use indexmap::IndexMap;
use infertab_protocol::{Fault, FaultCode, Request};
use serde::Deserialize;
use serde_json::{
    Value, json,
    value::{RawValue, to_raw_value},
};

/// A JSON object whose values keep their exact text, so that what the gateway does not know passes
/// through unchanged. A repeated key keeps its last value, the one that was priced.
#[derive(Clone, Deserialize)]
pub(crate) struct Fields(IndexMap<String, Box<RawValue>>);

/// The usage that the customer asked to see in a stream.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ShownUsage {
    pub(crate) at_end: bool,
    pub(crate) continuous: bool,
    /// llama.cpp's running counts, when the gateway and not the customer asked for them.
    pub(crate) hide_timings: bool,
}

impl Fields {
    pub(crate) fn get(&self, name: &str) -> Value {
        self.0.get(name).and_then(|raw| serde_json::from_str(raw.get()).ok()).unwrap_or_default()
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub(crate) fn set(&mut self, name: &str, value: &Value) {
        self.0.extend(to_raw_value(value).map(|raw| (name.into(), raw)));
    }

    pub(crate) fn remove(&mut self, name: &str) {
        self.0.shift_remove(name);
    }

    pub(crate) fn to_json(&self) -> String {
        serde_json::to_string(&self.0).expect("raw JSON values under string keys always serialise")
    }
}

/// The body for the engine: the customer's, with the model, an output limit and usage reports.
pub(super) fn prepare(
    body: &[u8],
    request: &Request,
    model: &str,
    llama_cpp: bool,
) -> Result<(String, ShownUsage), Fault> {
    let invalid = |reason: String| Fault::new(FaultCode::InvalidRequest, reason);
    if llama_cpp && request.choices > 1 && (!request.stream || request.prompts > 1) {
        return Err(unmeterable());
    }
    let mut fields: Fields =
        serde_json::from_slice(body).map_err(|error| invalid(error.to_string()))?;
    fields.set("model", &json!(model));
    // Engines differ in which names they honour, but all honour this one.
    if request.choices > 0 && fields.get("max_tokens").is_null() {
        fields.set("max_tokens", &json!(request.limit));
    }
    let mut shown = ShownUsage::default();
    if request.stream {
        let mut options = fields.get("stream_options");
        if !options.is_null() && !options.is_object() {
            return Err(invalid("`stream_options` must be an object".into()));
        }
        shown.at_end = options["include_usage"] == true;
        shown.continuous = shown.at_end && options["continuous_usage_stats"] == true;
        // Running counts let dropped streams be billed exactly.
        options["include_usage"] = json!(true);
        options["continuous_usage_stats"] = json!(true);
        fields.set("stream_options", &options);
        if llama_cpp {
            shown.hide_timings = fields.get("timings_per_token") != true;
            fields.set("timings_per_token", &json!(true));
        }
    }
    Ok((fields.to_json(), shown))
}

/// llama.cpp counts only the first choice of a whole response, and the first prompt of a batch.
pub(crate) fn unmeterable() -> Fault {
    let message = "this service's engine cannot count the tokens of several answers in one response. Send one prompt for each request, and stream it when `n` is above 1";
    Fault::new(FaultCode::InvalidRequest, message)
}
