//! HTTP with a provider, whose URL and replies are a stranger's.

use std::time::Duration;

use infertab_bindings::root_cause;
use infertab_broker::web;
use infertab_protocol::{Clock, SystemClock, text::one_line};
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
pub(super) async fn body(response: Response, limit: usize) -> Result<Vec<u8>, Error> {
    let origin = response.url().origin().ascii_serialization();
    web::read(response, limit).await.map_err(|cause| unreachable(&origin, cause))
}

/// Any status but success is the provider's refusal.
pub(super) async fn send(request: RequestBuilder) -> Result<Response, Error> {
    let accepted = web::accepted(request.send().await.map_err(broken)?).await;
    Ok(accepted.map_err(infertab_broker::Error::Refused)?)
}

impl Buyer {
    pub(super) fn request(
        &self,
        method: Method,
        base: &str,
        path: &str,
    ) -> Result<RequestBuilder, Error> {
        let url = format!("{}/{path}", base.trim_end_matches('/'));
        self.0.web.request(method, &url).map_err(|cause| unreachable(base, cause))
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

    /// Fails unless a provider is there. Not all of them have a list of models, but a closed tunnel
    /// or a web server's default page has no quote either.
    pub(super) async fn reach(&self, base: &str) -> Result<(), Error> {
        let models = match self.json(self.get(base, "v1/models")?).await {
            Err(Error::Broker(infertab_broker::Error::Refused(fault))) if fault.status < 500 => {
                Value::Null
            }
            reply => reply?,
        };
        if models.is_object() || self.json(self.get(base, "v1/quote")?).await?.is_object() {
            return Ok(());
        }
        let (url, cause) = (one_line(base), "what answers there is no provider".into());
        Err(infertab_broker::Error::Transport { url, cause }.into())
    }

    pub(super) async fn text(&self, request: RequestBuilder) -> Result<String, Error> {
        Ok(String::from_utf8_lossy(&body(send(request).await?, MAX_JSON).await?).into())
    }

    /// What is not JSON is null.
    pub(super) async fn json(&self, request: RequestBuilder) -> Result<Value, Error> {
        Ok(serde_json::from_str(&self.text(request).await?).unwrap_or_default())
    }
}
