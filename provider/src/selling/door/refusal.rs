//! A fault as the doors send it.

use axum::{
    Extension, Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use infertab_protocol::Fault;

/// OpenAI's SDKs obey this header. Their retry would replay a used billing header, and the error
/// about that would hide the real one.
pub(super) const SHOULD_RETRY: &str = "x-should-retry";

/// A fault as an HTTP response, in OpenAI's shape.
pub struct Refusal(Fault);

impl<E: Into<Fault>> From<E> for Refusal {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.0.status).unwrap_or(StatusCode::BAD_GATEWAY);
        (status, [(SHOULD_RETRY, "false")], Extension(self.0.clone()), Json(self.0.body()))
            .into_response()
    }
}
