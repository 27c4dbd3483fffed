//! Anthropic's Messages API.

mod blocks;
mod reply;
mod request;

use std::sync::Arc;

use axum::{
    Extension, Json,
    extract::State,
    http::HeaderMap,
    response::{IntoResponse, Response},
};
use infertab_broker::{
    Route,
    routing::{RouteError, RoutedRequest},
};
use infertab_protocol::Request;
use serde_json::json;

use crate::{
    body::RequestBody,
    models,
    refusal::Refusal,
    relay::relay,
    state::{Caller, Shared},
    translate::Ignored,
};

/// A guess: models take from a few hundred to a few thousand.
const TOKENS_IN_A_PICTURE: u64 = 1600;

pub(crate) async fn create(
    State(shared): State<Arc<Shared>>,
    Extension(Caller(key)): Extension<Caller>,
    sent: HeaderMap,
    RequestBody(body): RequestBody,
) -> Result<Response, Refusal> {
    let ignored = Ignored::default();
    let chat = request::read(&body, &ignored, &shared.options)?;
    let (headers, reply) = (ignored.report(), reply::MessageReply::new(&chat)?);
    let request = RoutedRequest::new(Route::Chat, chat.into_body(), key.as_deref())?;
    Ok((headers, relay(shared, &sent, request, reply).await).into_response())
}

/// An estimate, since no market counts for free and the prompt would have to leave the machine.
pub(crate) async fn count_tokens(
    State(shared): State<Arc<Shared>>,
    RequestBody(body): RequestBody,
) -> Result<Response, Refusal> {
    let ignored = Ignored::default();
    let mut chat = request::read(&body, &ignored, &shared.options)?;
    let headers = ignored.report();
    models::providers(&shared, &chat.model).await?;
    let pictures = chat.conversation.remove_pictures();
    let text = Request::parse(Route::Chat, &chat.into_body(), 1).map_err(RouteError::from)?;
    let tokens = text.bounds.likely_input + pictures * TOKENS_IN_A_PICTURE;
    Ok((headers, Json(json!({"input_tokens": tokens, "infertab_estimate": true}))).into_response())
}
