//! A fault in 0G's shape.

use axum::{
    Extension, Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use infertab_protocol::Fault;
use serde_json::json;

pub(super) struct Refusal(Fault);

impl<E: Into<Fault>> From<E> for Refusal {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.0.status).unwrap_or(StatusCode::BAD_GATEWAY);
        (status, Extension(self.0.clone()), Json(json!({"error": self.0.message}))).into_response()
    }
}
