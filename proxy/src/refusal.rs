//! Errors, in OpenAI's shape.

use axum::{
    Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use infertab_broker::{Error, FaultCode, routing::RouteError, store::StoreError};
use infertab_protocol::Fault;
use serde_json::{Value, json};

pub(crate) struct Refusal {
    status: u16,
    code: &'static str,
    pub(crate) message: String,
}

impl Refusal {
    pub(crate) fn new(status: u16, code: &'static str, message: impl Into<String>) -> Self {
        Self { status, code, message: message.into() }
    }

    pub(crate) fn body(&self) -> Value {
        let mut fault = Fault::new(FaultCode::Other, &self.message);
        fault.status = self.status;
        let mut body = fault.body();
        body["error"]["code"] = json!(self.code);
        body
    }
}

impl From<RouteError> for Refusal {
    fn from(error: RouteError) -> Self {
        let status = match (&error, error.code()) {
            (RouteError::Broker(Error::Refused(fault)), _)
                if matches!(fault.status, 400 | 413 | 422) =>
            {
                return Self::new(fault.status, "invalid_request", error.to_string());
            }
            (_, "invalid_request") => 400,
            (_, "over_budget" | "no_ledger" | "insufficient_funds" | "reverted") => 402,
            (_, "model_not_found") => 404,
            (_, "store" | "randomness" | "no_wallet") => 500,
            (_, "no_provider" | "rpc_unreachable") => 503,
            _ => 502,
        };
        Self::new(status, error.code(), error.to_string())
    }
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        RouteError::from(error).into()
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::BAD_GATEWAY);
        // OpenAI's SDKs obey this header. Only waiting for a provider to come back can help.
        let retry = (status == StatusCode::SERVICE_UNAVAILABLE).to_string();
        (status, [("x-should-retry", retry)], Json(self.body())).into_response()
    }
}
