//! HTTP with strangers, whose URLs may lead anywhere and whose replies may never end.

use futures::StreamExt;
use infertab_bindings::root_cause;
use infertab_protocol::Fault;
#[cfg(not(target_arch = "wasm32"))]
pub(crate) use reqwest::Client;
pub use reqwest::Method;
#[cfg(not(target_arch = "wasm32"))]
pub use reqwest::{Error as HttpError, RequestBuilder, Response};

#[cfg(target_arch = "wasm32")]
pub(crate) use crate::fetch::Client;
#[cfg(target_arch = "wasm32")]
pub use crate::fetch::{Error as HttpError, RequestBuilder, Response};
#[cfg(not(target_arch = "wasm32"))]
use crate::{Error, Reach};

/// The most that is read of a reply that is an error, or a few fields.
pub(crate) const SHORT_REPLY: usize = 64 << 10;

/// A client that goes only where its reach allows. In wasm32, the runtime's `fetch` decides that.
#[derive(Clone)]
pub struct Web {
    pub(crate) http: Client,
    #[cfg(not(target_arch = "wasm32"))]
    reach: Reach,
}

impl Web {
    /// It follows no redirect, and gives up on a peer after `silence`.
    #[cfg(not(target_arch = "wasm32"))]
    pub fn new(reach: Reach, silence: std::time::Duration) -> Result<Self, Error> {
        Ok(Self { http: reach.client(silence)?, reach })
    }

    /// A request to `url`, or why it may not be sent there.
    pub fn request(&self, method: Method, url: &str) -> Result<RequestBuilder, String> {
        self.check(url).map(|()| self.http.request(method, url))
    }

    #[cfg(not(target_arch = "wasm32"))]
    pub(crate) fn check(&self, url: &str) -> Result<(), String> {
        self.reach.check(url)
    }

    #[cfg(target_arch = "wasm32")]
    pub(crate) fn check(&self, _: &str) -> Result<(), String> {
        Ok(())
    }
}

#[cfg(not(target_arch = "wasm32"))]
pub(crate) fn header(response: &Response, name: &str) -> Option<String> {
    response.headers().get(name)?.to_str().ok().map(String::from)
}

#[cfg(target_arch = "wasm32")]
pub(crate) fn header(response: &Response, name: &str) -> Option<String> {
    response.header(name)
}

/// The whole body, or why there is none within `limit` bytes.
pub async fn read(response: Response, limit: usize) -> Result<Vec<u8>, String> {
    let (mut body, mut pieces) = (Vec::new(), response.bytes_stream());
    while let Some(piece) = pieces.next().await {
        let piece = piece.map_err(|error| root_cause(&error))?;
        if body.len() + piece.len() > limit {
            return Err(format!("it is longer than {limit} bytes"));
        }
        body.extend_from_slice(&piece);
    }
    Ok(body)
}

/// Passes a successful response on, and turns any other into its fault.
pub async fn accepted(response: Response) -> Result<Response, Fault> {
    let status = response.status();
    if status.is_success() {
        return Ok(response);
    }
    let body = read(response, SHORT_REPLY).await.unwrap_or_default();
    Err(Fault::from_response(status.as_u16(), &body))
}
