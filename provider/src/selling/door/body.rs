//! Reading a request's body.

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use futures::StreamExt;
use infertab_protocol::{Fault, FaultCode};
use serde::de::DeserializeOwned;

use crate::{config::seconds, selling::gateway::Gateway};

const MAX_MESSAGE: usize = 4 << 10;

/// Reads a body within the limits on size and time. `hold` accounts for each piece of it.
pub(crate) async fn read(
    gateway: &Gateway,
    body: Body,
    limit: usize,
    mut hold: impl FnMut(usize) -> Result<(), Fault>,
) -> Result<Bytes, Fault> {
    let remedy = match limit == gateway.limits.body_bytes.get() as usize {
        true => {
            ", once inflated. Send less history or smaller pictures, or ask the provider to raise `limits.body_bytes`"
        }
        false => " on this route",
    };
    let within = |size: u64| match size <= limit as u64 {
        true => Ok(()),
        false => Err(Fault::new(
            FaultCode::TooLarge,
            format!("past the limit of {limit} bytes for a request body{remedy}"),
        )),
    };
    within(body.size_hint().lower())?;
    let reading = async {
        let (mut pieces, mut whole) = (body.into_data_stream(), Vec::new());
        while let Some(piece) = pieces.next().await {
            let piece = piece.map_err(|_| {
                Fault::new(
                    FaultCode::InvalidRequest,
                    "the request body broke off, or is not compressed as its Content-Encoding says",
                )
            })?;
            within((whole.len() + piece.len()) as u64)?;
            hold(piece.len())?;
            whole.extend_from_slice(&piece);
        }
        Ok(whole.into())
    };
    let patience = gateway.limits.slow_seconds;
    let too_slow = |_| {
        Fault::new(
            FaultCode::TooSlow,
            format!(
                "past the limit of {patience} seconds to send a request body (`limits.slow_seconds`)"
            ),
        )
    };
    tokio::time::timeout(seconds(patience), reading).await.map_err(too_slow)?
}

/// Reads a short message, which `what` names.
pub(super) async fn read_json<T: DeserializeOwned>(
    gateway: &Gateway,
    body: Body,
    what: &str,
) -> Result<T, Fault> {
    serde_json::from_slice(&read(gateway, body, MAX_MESSAGE, |_| Ok(())).await?).map_err(|error| {
        Fault::new(FaultCode::InvalidRequest, format!("the body is not {what}: {error}"))
    })
}
