//! HTTP with a seller.

use std::time::Duration;

use infertab_bindings::root_cause;
use infertab_broker::web;
use reqwest::{Method, RequestBuilder, header::HeaderMap};
use serde_json::Value;

use super::Buyer;
use crate::Error;

const PATIENCE: Duration = Duration::from_secs(20);
const MAX_JSON: usize = 1 << 20;

pub(crate) struct Fetched {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Vec<u8>,
}

impl Fetched {
    pub(crate) fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }
}

impl Buyer {
    pub(crate) fn request(&self, method: Method, url: &str) -> Result<RequestBuilder, Error> {
        let refused = |cause| Error::peer("the seller's URL is refused", cause);
        Ok(self.web.request(method, url).map_err(refused)?.timeout(PATIENCE))
    }

    pub(crate) async fn fetch(
        &self,
        request: RequestBuilder,
        limit: usize,
    ) -> Result<Fetched, Error> {
        let broken = |cause| Error::peer("no complete reply from the seller", cause);
        let response = request.send().await.map_err(|error| broken(root_cause(&error)))?;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Ok(Fetched { status, headers, body: web::read(response, limit).await.map_err(broken)? })
    }

    pub(crate) async fn get_json(&self, url: &str) -> Result<Value, Error> {
        Ok(self.fetch(self.request(Method::GET, url)?, MAX_JSON).await?.json())
    }
}
