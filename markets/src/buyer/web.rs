//! HTTP with a seller.

use std::time::Duration;

use futures::StreamExt;
use infertab_bindings::root_cause;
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
        self.reach.check(url).map_err(|cause| Error::peer("the seller's URL is refused", cause))?;
        Ok(self.http.request(method, url).timeout(PATIENCE))
    }

    pub(crate) async fn fetch(
        &self,
        request: RequestBuilder,
        limit: usize,
    ) -> Result<Fetched, Error> {
        let broken = |error: reqwest::Error| {
            Error::peer("no complete reply from the seller", root_cause(&error))
        };
        let response = request.send().await.map_err(broken)?;
        let mut fetched = Fetched {
            status: response.status().as_u16(),
            headers: response.headers().clone(),
            body: Vec::new(),
        };
        let mut pieces = response.bytes_stream();
        while let Some(piece) = pieces.next().await {
            fetched.body.extend(piece.map_err(broken)?);
            if fetched.body.len() > limit {
                return Err(Error::Peer(format!(
                    "the seller's reply is longer than {limit} bytes"
                )));
            }
        }
        Ok(fetched)
    }

    pub(crate) async fn get_json(&self, url: &str) -> Result<Value, Error> {
        Ok(self.fetch(self.request(Method::GET, url)?, MAX_JSON).await?.json())
    }
}
