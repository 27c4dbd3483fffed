//! The runtime's `fetch`, in the shape of the few parts of reqwest that the broker uses. reqwest's own
//! wrapper brings a URL parser with its Unicode tables, which would be a sixth of the npm package.

use std::{fmt::Display, pin::pin, time::Duration};

use bytes::Bytes;
use futures::{
    Stream,
    future::{Either, select},
};
use infertab_bindings::platform::sleep;
use js_sys::{Promise, Reflect, Uint8Array};
use reqwest::{Method, StatusCode};
use serde::Serialize;
use wasm_bindgen::prelude::*;
use wasm_bindgen_futures::JsFuture;
use web_sys::{
    AbortController, Headers, ReadableStreamDefaultReader, ReadableStreamReadResult, Request,
    RequestInit, Url,
};
use web_time::Instant;

#[wasm_bindgen]
extern "C" {
    /// The global one, which windows, workers and Node all have.
    fn fetch(request: &Request) -> Promise;
}

/// Why a request got no reply, or not all of one.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub struct Error {
    cause: String,
    is_builder: bool,
}

impl Error {
    fn new(thrown: JsValue, is_builder: bool) -> Self {
        // Fields are read by name, since an error from another realm is no instance of `Error`.
        let field = |of: &JsValue, name: &str| Reflect::get(of, &name.into()).unwrap_or_default();
        let (mut cause, mut next) = (String::from("the request failed"), thrown);
        // Node says only that the fetch failed, and why in its `cause`. For a name with several
        // addresses, that has a code and no message.
        for _ in 0..4 {
            for text in [&field(&next, "code"), &field(&next, "message"), &next] {
                // What follows the first line can be a stack.
                let text = text.as_string().unwrap_or_default();
                if let Some(line) = text.split('\n').next().filter(|line| !line.is_empty()) {
                    cause = line.into();
                }
            }
            next = field(&next, "cause");
        }
        Self { cause, is_builder }
    }

    /// Whether the request could not be made, and so never left.
    pub(crate) fn is_builder(&self) -> bool {
        self.is_builder
    }
}

#[derive(Clone)]
pub(crate) struct Client;

impl Client {
    pub(crate) fn request(&self, method: Method, url: impl Into<String>) -> RequestBuilder {
        let (url, headers, body) = (url.into(), Vec::new(), Ok(Bytes::new()));
        RequestBuilder { method, url, headers, body, timeout: None }
    }
}

/// A request that is not yet sent.
pub struct RequestBuilder {
    method: Method,
    url: String,
    headers: Vec<(&'static str, String)>,
    body: Result<Bytes, String>,
    timeout: Option<Duration>,
}

impl RequestBuilder {
    pub(crate) fn header(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.headers.push((name, value.into()));
        self
    }

    pub(crate) fn bearer_auth(self, token: impl Display) -> Self {
        self.header("authorization", format!("Bearer {token}"))
    }

    pub(crate) fn body(self, body: impl Into<Bytes>) -> Self {
        Self { body: Ok(body.into()), ..self }
    }

    pub(crate) fn json(self, value: &impl Serialize) -> Self {
        let body = serde_json::to_vec(value).map(Bytes::from).map_err(|error| error.to_string());
        Self { body, ..self.header("content-type", "application/json") }
    }

    /// For the whole reply.
    pub(crate) fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    pub(crate) async fn send(self) -> Result<Response, Error> {
        let (request, call) = self.build().map_err(|thrown| Error::new(thrown, true))?;
        Ok(Response { inner: call.wait(fetch(&request)).await?.unchecked_into(), call })
    }

    fn build(self) -> Result<(Request, Call), JsValue> {
        // A stranger chose it, and `fetch` would also take one that leads into the page's own site.
        let url = Url::new(&self.url)?;
        if !["http:", "https:"].contains(&url.protocol().as_str()) {
            return Err("it is not an HTTP URL".into());
        }
        let (init, headers, abort) = (RequestInit::new(), Headers::new()?, AbortController::new()?);
        self.headers.iter().try_for_each(|(name, value)| headers.set(name, value))?;
        init.set_method(self.method.as_str());
        init.set_headers(&headers);
        init.set_signal(Some(&abort.signal()));
        if let Some(body) = Some(self.body?).filter(|body| !body.is_empty()) {
            init.set_body(&Uint8Array::from(&body[..]));
        }
        let call = Call { abort, deadline: self.timeout.map(|timeout| Instant::now() + timeout) };
        Ok((Request::new_with_str_and_init(&url.href(), &init)?, call))
    }
}

/// Dropping it hangs up.
struct Call {
    abort: AbortController,
    deadline: Option<Instant>,
}

impl Call {
    async fn wait(&self, promise: Promise) -> Result<JsValue, Error> {
        let step = JsFuture::from(promise);
        let ended = match self.deadline.map(|at| at.saturating_duration_since(Instant::now())) {
            Some(left) => match select(step, pin!(sleep(left))).await {
                Either::Left((ended, _)) => ended,
                Either::Right(_) => Err("operation timed out".into()),
            },
            None => step.await,
        };
        ended.map_err(|thrown| Error::new(thrown, false))
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.abort.abort();
    }
}

/// A reply whose body is not yet read.
pub struct Response {
    inner: web_sys::Response,
    call: Call,
}

impl Response {
    pub(crate) fn status(&self) -> StatusCode {
        StatusCode::from_u16(self.inner.status()).unwrap_or(StatusCode::BAD_GATEWAY)
    }

    pub(crate) fn header(&self, name: &str) -> Option<String> {
        self.inner.headers().get(name).ok()?
    }

    pub(crate) fn bytes_stream(self) -> impl Stream<Item = Result<Bytes, Error>> + Unpin {
        let reader: Option<ReadableStreamDefaultReader> =
            self.inner.body().map(|body| body.get_reader().unchecked_into());
        Box::pin(futures::stream::try_unfold((reader, self.call), async |(reader, call)| {
            let Some(next) = reader.as_ref().map(|reader| reader.read()) else { return Ok(None) };
            let read: ReadableStreamReadResult = call.wait(next).await?.unchecked_into();
            let piece = read.get_value().dyn_into::<Uint8Array>().ok();
            Ok(piece.map(|piece| (piece.to_vec().into(), (reader, call))))
        }))
    }
}
