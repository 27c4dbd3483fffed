//! OpenAI's Responses API.

mod events;
mod history;
mod input;
mod output;
mod reply;
mod request;
mod tools;

use std::sync::Arc;

use axum::{
    Extension, Json,
    extract::{Path, RawQuery, State},
    http::HeaderMap,
    response::{IntoResponse, Response},
};
use infertab_broker::{Route, routing::RoutedRequest};
use serde_json::{Value, json};

use crate::{
    body::RequestBody,
    refusal::Refusal,
    relay::relay,
    state::{Caller, Shared},
    translate::Ignored,
};

pub(crate) async fn create(
    State(shared): State<Arc<Shared>>,
    Extension(Caller(key)): Extension<Caller>,
    sent: HeaderMap,
    RequestBody(body): RequestBody,
) -> Result<Response, Refusal> {
    let ignored = Ignored::default();
    let (chat, asked) = request::read(&body, &ignored, &shared, key.as_deref())?;
    let headers = ignored.report();
    let reply = reply::ResponseReply::new(asked, &chat, shared.clone(), key.clone());
    let request = RoutedRequest::new(Route::Chat, chat.into_body(), key.as_deref())?;
    Ok((headers, relay(shared, &sent, request, reply).await).into_response())
}

pub(crate) async fn retrieve(
    State(shared): State<Arc<Shared>>,
    Extension(Caller(key)): Extension<Caller>,
    Path(id): Path<String>,
    RawQuery(query): RawQuery,
) -> Result<Response, Refusal> {
    if query.is_some_and(|query| query.split('&').any(|pair| pair == "stream=true")) {
        let message = "a stored response cannot be streamed again. Leave out `stream`";
        return Err(Refusal::new(400, "unsupported", message).at("stream"));
    }
    let stored = shared.store.get(key.as_deref(), &id).ok_or_else(|| history::not_stored(&id))?;
    Ok(([("content-type", "application/json")], stored.response.clone()).into_response())
}

pub(crate) async fn delete(
    State(shared): State<Arc<Shared>>,
    Extension(Caller(key)): Extension<Caller>,
    Path(id): Path<String>,
) -> Result<Json<Value>, Refusal> {
    shared.store.remove(key.as_deref(), &id).ok_or_else(|| history::not_stored(&id))?;
    Ok(Json(json!({"id": id, "object": "response", "deleted": true})))
}
