//! Reading a request's body, within the limits.

use std::sync::Arc;

use axum::{
    body::{Bytes, HttpBody},
    extract::{FromRequest, Request},
    http::header::CONTENT_ENCODING,
};
use futures::StreamExt;
use infertab_protocol::{
    form::{is_plain_encoding, without_mark},
    text::one_line,
};

use crate::{Options, refusal::Refusal, state::Shared};

/// A body, inflated if it came compressed.
pub(crate) struct RequestBody(pub(crate) Bytes);

pub(crate) fn check_size(bytes: usize, options: &Options) -> Result<(), Refusal> {
    if bytes <= options.max_request_bytes {
        return Ok(());
    }
    let message = format!(
        "past the limit of {} MiB for a request. Start the proxy with a higher --max-request-mib",
        options.max_request_bytes >> 20
    );
    Err(Refusal::new(413, "too_large", message))
}

async fn read(request: Request, options: &Options) -> Result<Bytes, Refusal> {
    // The layer that inflates removes the header of an encoding that it knows.
    if let Some(name) =
        request.headers().get(CONTENT_ENCODING).filter(|name| !is_plain_encoding(name.as_bytes()))
    {
        let message = format!(
            "the Content-Encoding `{}` is not supported. Compress with gzip, deflate, br or zstd, or not at all",
            one_line(&String::from_utf8_lossy(name.as_bytes()))
        );
        return Err(Refusal::new(415, "unsupported_encoding", message));
    }
    check_size(request.body().size_hint().lower().try_into().unwrap_or(usize::MAX), options)?;
    let (mut pieces, mut body) = (request.into_body().into_data_stream(), Vec::new());
    while let Some(piece) = pieces.next().await {
        let piece = piece.map_err(|error| {
            let message = format!(
                "the request's body is cut short, or not compressed as its Content-Encoding says: {error}"
            );
            Refusal::new(400, "invalid_request", message)
        })?;
        check_size(body.len() + piece.len(), options)?;
        body.extend_from_slice(&piece);
    }
    let start = body.len() - without_mark(&body).len();
    Ok(Bytes::from(body).slice(start..))
}

impl FromRequest<Arc<Shared>> for RequestBody {
    type Rejection = Refusal;

    async fn from_request(request: Request, shared: &Arc<Shared>) -> Result<Self, Refusal> {
        let limit = shared.options.upload_timeout;
        let too_slow = |_| {
            let message = format!(
                "past the limit of {} seconds to send a request. Start the proxy with a higher --upload-timeout",
                limit.as_secs()
            );
            Refusal::new(408, "too_slow", message)
        };
        let read = tokio::time::timeout(limit, read(request, &shared.options)).await;
        read.map_err(too_slow)?.map(Self)
    }
}
