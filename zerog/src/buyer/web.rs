//! HTTP with a provider, whose URL and replies are a stranger's.

use std::time::Duration;

use infertab_bindings::root_cause;
use infertab_protocol::{Clock, Fault, SystemClock, text::one_line};
use reqwest::{Method, RequestBuilder, Response};
use serde_json::Value;

use super::Buyer;
use crate::Error;

const PATIENCE: Duration = Duration::from_secs(30);
const MAX_JSON: usize = 8 << 20;

pub(super) fn now() -> u64 {
    SystemClock.now()
}

pub(super) fn unreachable(url: &str, cause: impl ToString) -> Error {
    infertab_broker::Error::Transport { url: one_line(url), cause: cause.to_string() }.into()
}

pub(super) fn broken(error: reqwest::Error) -> Error {
    unreachable(
        &error.url().map_or("the provider".into(), |url| url.origin().ascii_serialization()),
        root_cause(&error),
    )
}

/// The whole body, within `limit` bytes.
pub(super) async fn body(mut response: Response, limit: usize) -> Result<Vec<u8>, Error> {
    let mut body = Vec::new();
    while let Some(piece) = response.chunk().await.map_err(broken)? {
        body.extend(piece);
        if body.len() > limit {
            return Err(unreachable(
                response.url().as_str(),
                format!("its reply is longer than {limit} bytes"),
            ));
        }
    }
    Ok(body)
}

/// Any status but success is the provider's refusal.
pub(super) async fn send(request: RequestBuilder) -> Result<Response, Error> {
    let response = request.send().await.map_err(broken)?;
    if response.status().is_success() {
        return Ok(response);
    }
    let status = response.status().as_u16();
    Err(infertab_broker::Error::Refused(Fault::from_response(
        status,
        &body(response, MAX_JSON).await.unwrap_or_default(),
    ))
    .into())
}

impl Buyer {
    pub(super) fn request(
        &self,
        method: Method,
        base: &str,
        path: &str,
    ) -> Result<RequestBuilder, Error> {
        self.0.reach.check(base).map_err(|cause| unreachable(base, cause))?;
        Ok(self.0.http.request(method, format!("{}/{path}", base.trim_end_matches('/'))))
    }

    pub(super) fn get(&self, base: &str, path: &str) -> Result<RequestBuilder, Error> {
        Ok(self.request(Method::GET, base, path)?.timeout(PATIENCE))
    }

    pub(super) fn post(
        &self,
        base: &str,
        path: &str,
        json: &Value,
    ) -> Result<RequestBuilder, Error> {
        Ok(self.request(Method::POST, base, path)?.json(json))
    }

    pub(super) async fn text(&self, request: RequestBuilder) -> Result<String, Error> {
        Ok(String::from_utf8_lossy(&body(send(request).await?, MAX_JSON).await?).into())
    }

    /// What is not JSON is null.
    pub(super) async fn json(&self, request: RequestBuilder) -> Result<Value, Error> {
        Ok(serde_json::from_str(&self.text(request).await?).unwrap_or_default())
    }
}
