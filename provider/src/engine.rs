//! Talks to the model server.

use std::time::Duration;

use indexmap::IndexMap;
use infertab_bindings::{platform, root_cause};
use infertab_protocol::{Fault, FaultCode, Request, Route};
use reqwest::{Response, header::CONTENT_TYPE};
use serde::Deserialize;
use serde_json::{
    Value, json,
    value::{RawValue, to_raw_value},
};

use crate::{Error, ServiceConfig};

const SILENCE: Duration = Duration::from_secs(600);
const MAX_RESPONSE: usize = 256 << 20;

pub(crate) struct Engine {
    http: reqwest::Client,
    url: String,
    key: Option<String>,
}

/// A JSON object whose values keep their exact text, so that what the gateway does not know passes
/// through unchanged. A repeated key keeps its last value, the one that was priced.
#[derive(Clone, Deserialize)]
pub(crate) struct Fields(IndexMap<String, Box<RawValue>>);

/// The usage that the customer asked to see in a stream.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ShownUsage {
    pub(crate) at_end: bool,
    pub(crate) continuous: bool,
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
pub(crate) fn prepare(
    body: &[u8],
    request: &Request,
    model: &str,
) -> Result<(String, ShownUsage), Fault> {
    let invalid = |reason: String| Fault::new(FaultCode::InvalidRequest, reason);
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
        // Running counts let vLLM's dropped streams be billed exactly.
        options["include_usage"] = json!(true);
        options["continuous_usage_stats"] = json!(true);
        fields.set("stream_options", &options);
    }
    Ok((fields.to_json(), shown))
}

impl Engine {
    pub(crate) fn new(service: &ServiceConfig) -> Result<Self, Error> {
        let key = service
            .engine_key_env
            .as_ref()
            .map(|name| std::env::var(name).map_err(|_| Error::EngineKey(name.clone())));
        let url = service.engine_url.as_str().trim_end_matches('/').into();
        Ok(Self { http: platform::http_client(SILENCE)?, url, key: key.transpose()? })
    }

    /// Sends a request. Dropping the future or the response hangs up, which cancels it.
    pub(crate) async fn call(&self, route: Route, body: String) -> Result<Response, Fault> {
        let mut request = self
            .http
            .post(format!("{}/{}", self.url, route.path()))
            .header(CONTENT_TYPE, "application/json");
        if let Some(key) = &self.key {
            request = request.bearer_auth(key);
        }
        let response = request.body(body).send().await.map_err(|error| unreachable(&error))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        // The engine's words can quote the prompt, so they go to the customer and not to the log.
        tracing::warn!(%status, "the engine refused a request");
        Err(match status.as_u16() {
            401 | 403 => failure("it refused the provider's key"),
            status => refusal(status, &read(response).await?),
        })
    }
}

pub(crate) fn is_stream(response: &Response) -> bool {
    response
        .headers()
        .get(CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream"))
}

pub(crate) async fn read(mut response: Response) -> Result<Vec<u8>, Fault> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(|error| unreachable(&error))? {
        body.extend_from_slice(&chunk);
        if body.len() > MAX_RESPONSE {
            return Err(failure(&format!(
                "its response is larger than {} MiB",
                MAX_RESPONSE >> 20
            )));
        }
    }
    Ok(body)
}

/// An engine's own error. One that the customer can act on keeps its status.
pub(crate) fn refusal(status: u16, body: &[u8]) -> Fault {
    let mut fault = failure(&Fault::from_response(status, body).message);
    if matches!(status, 400 | 413 | 422 | 429) {
        fault.status = status;
    }
    fault
}

pub(crate) fn unreachable(error: &reqwest::Error) -> Fault {
    tracing::error!(cause = root_cause(error), "no reply from the engine");
    failure("it did not answer")
}

pub(crate) fn failure(reason: &str) -> Fault {
    Fault::new(
        FaultCode::EngineError,
        format!("the engine failed, and nothing was charged: {reason}"),
    )
}
