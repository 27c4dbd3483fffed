//! Errors, with the status, code and shape that each API's apps act on.

use axum::{
    Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use infertab_broker::{Error, FaultCode, routing::RouteError, store::StoreError};
use infertab_protocol::Fault;
use serde_json::{Value, json};

pub(crate) const CONTEXT_OVERFLOW: &str = "context_length_exceeded";

#[derive(Clone, Debug)]
pub(crate) struct Refusal {
    pub(crate) status: u16,
    pub(crate) code: &'static str,
    pub(crate) message: String,
    /// The field at fault.
    pub(crate) param: Option<String>,
}

impl Refusal {
    pub(crate) fn new(status: u16, code: &'static str, message: impl Into<String>) -> Self {
        Self { status, code, message: message.into(), param: None }
    }

    pub(crate) fn at(self, param: impl Into<String>) -> Self {
        Self { param: Some(param.into()), ..self }
    }

    pub(crate) fn stopping() -> Self {
        Self::new(503, "unavailable", "the proxy is stopping")
    }

    /// With what lifts the limit, and the request's `largest_part`.
    pub(crate) fn over_budget(error: RouteError, largest_part: Option<String>) -> Self {
        let lift = error.lifted_by().map(|lift| format!(" ({lift})")).unwrap_or_default();
        let part = largest_part.map(|part| format!(". {part}")).unwrap_or_default();
        Self::new(402, error.code(), format!("{error}{lift}{part}"))
    }

    /// For an answer that had begun.
    pub(crate) fn broken_off(error: &Error) -> Self {
        let message = format!("the answer broke off and is incomplete: {error}");
        match error {
            Error::Invalid(_) | Error::Market { code: "verification_failed" | "unproven", .. } => {
                Self::new(502, error.code(), format!("{error}. Do not rely on it"))
            }
            Error::Refused(fault) if fault.is_context_overflow() => {
                Self::new(400, CONTEXT_OVERFLOW, message)
            }
            _ => Self::new(502, "stream_interrupted", message),
        }
    }

    /// In OpenAI's shape.
    pub(crate) fn body(&self) -> Value {
        let mut fault = Fault::new(FaultCode::Other, &self.message);
        fault.status = self.status;
        let mut body = fault.body();
        body["error"]["code"] = json!(self.code);
        body["error"]["param"] = json!(self.param);
        if self.status == 429 {
            body["error"]["type"] = json!("rate_limit_error");
        }
        body
    }

    pub(crate) fn anthropic_body(&self) -> Value {
        let kind = match self.status {
            401 => "authentication_error",
            402 => "billing_error",
            403 => "permission_error",
            404 => "not_found_error",
            413 => "request_too_large",
            429 => "rate_limit_error",
            503 => "overloaded_error",
            500.. => "api_error",
            _ => "invalid_request_error",
        };
        // That API has no code for it, so its apps look for these words.
        let words = if self.code == CONTEXT_OVERFLOW { "prompt is too long: " } else { "" };
        let message = format!("{words}{}", self.message);
        let mut body = json!({"type": "error", "error": {"type": kind, "code": self.code, "message": message}});
        // On reading this, Anthropic's SDK sends whole conversations in place of a thread.
        if self.param.as_deref() == Some("thread") {
            body["error"]["details"] =
                json!({"error_code": "thread_unsupported_request", "unsupported": ["thread"]});
        }
        body
    }
}

impl From<RouteError> for Refusal {
    fn from(error: RouteError) -> Self {
        let relayed;
        let fault = match &error {
            RouteError::Broker(Error::Refused(fault)) => Some(fault),
            // Other markets pass on only the engine's words.
            RouteError::PaidFor(Error::Market { message, .. }) => {
                relayed = Fault::new(FaultCode::Other, message);
                Some(&relayed)
            }
            _ => None,
        };
        let (status, code) = match (fault, error.code()) {
            (Some(Fault { status: 429, .. }), _) => (429, "rate_limit_exceeded"),
            (Some(fault), _) if fault.is_context_overflow() => (400, CONTEXT_OVERFLOW),
            (Some(Fault { status: status @ (400 | 413 | 422), .. }), _) => {
                (*status, "invalid_request")
            }
            (Some(Fault { code: FaultCode::EngineError, .. }), _) => (502, "engine_error"),
            (_, code @ "invalid_request") => (400, code),
            (_, code @ ("over_budget" | "no_ledger" | "insufficient_funds" | "reverted")) => {
                (402, code)
            }
            (_, code @ "model_not_found") => (404, code),
            (_, code @ ("store" | "randomness" | "no_wallet")) => (500, code),
            (_, code @ ("no_provider" | "rpc_unreachable")) => (503, code),
            (_, code) => (502, code),
        };
        Self::new(status, code, error.to_string())
    }
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        RouteError::from(error).into()
    }
}

impl IntoResponse for Refusal {
    /// The response carries the refusal, so that a layer can give it Anthropic's shape.
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::BAD_GATEWAY);
        // Both companies' SDKs obey this header. Only waiting for a provider can help.
        let retry = matches!(self.status, 429 | 503).to_string();
        let mut response = (status, [("x-should-retry", retry)], Json(self.body())).into_response();
        response.extensions_mut().insert(self);
        response
    }
}

#[test]
fn only_a_busy_provider_is_worth_another_try() {
    for (fault, status, code, retry) in [
        (FaultCode::TooManyRequests, 429, "rate_limit_exceeded", "true"),
        (FaultCode::EngineError, 502, "engine_error", "false"),
    ] {
        let refusal = Refusal::from(RouteError::Broker(Error::Refused(Fault::new(fault, "no"))));
        assert_eq!((refusal.status, refusal.code), (status, code));
        assert_eq!(refusal.into_response().headers()["x-should-retry"], retry);
    }
}
