//! The seller's profile, and the NIP-05 name that ties its key to its host.

use std::{collections::HashMap, sync::Arc};

use axum::{
    Json, Router,
    extract::{Query, State},
    routing::get,
};
use serde_json::{Value, json};
use url::Url;

use super::{Stand, zap};
use crate::event::Draft;

pub(super) fn profile(stand: &Stand) -> Draft {
    let base = stand.sales.public_url();
    let mut profile = json!({"name": stand.config.name, "about": stand.config.about, "bot": true});
    if let Ok(url) = Url::parse(base) {
        profile["nip05"] = json!(format!("_@{}", url.authority()));
    }
    if zap::is_taken(stand) {
        profile["lud06"] = json!(zap::lnurl(stand));
    }
    Draft::new(0, profile)
}

pub(super) fn routes() -> Router<Arc<Stand>> {
    Router::new().route("/.well-known/nostr.json", get(names))
}

async fn names(
    State(stand): State<Arc<Stand>>,
    Query(query): Query<HashMap<String, String>>,
) -> Json<Value> {
    let ours = query.get("name").is_none_or(|name| name == "_");
    Json(json!({"names": if ours { json!({"_": stand.keys.public_key()}) } else { json!({}) }}))
}
