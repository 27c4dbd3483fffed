//! Routes for operators and load balancers.

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::State,
    http::{StatusCode, header::CONTENT_TYPE},
    response::IntoResponse,
    routing::get,
};
use serde_json::json;

use crate::shop::Shop;

pub(crate) fn health() -> Router<Arc<Shop>> {
    Router::new()
        .route("/health", get(async || Json(json!({"alive": true}))))
        .route("/ready", get(ready))
        .route(
            "/openapi.json",
            get(async || ([(CONTENT_TYPE, "application/json")], include_str!("openapi.json"))),
        )
}

pub(crate) fn metrics() -> Router<Arc<Shop>> {
    Router::new().route("/metrics", get(render))
}

async fn ready(State(shop): State<Arc<Shop>>) -> impl IntoResponse {
    let (accepting, chain) = (!shop.sales.is_closed(), !shop.gate.is_blind());
    let book = shop.gate.till.book.era().await.is_ok();
    let only_tunes = shop.stalls.is_empty() && shop.workshop.is_some();
    let engine = only_tunes || shop.stalls.values().any(|stall| stall.engine.healthy() > 0);
    let ready = accepting && chain && book && engine;
    let status = if ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    (
        status,
        Json(
            json!({"ready": ready, "accepting": accepting, "chain": chain, "book": book, "engine": engine}),
        ),
    )
}

async fn render(State(shop): State<Arc<Shop>>) -> impl IntoResponse {
    let metrics = &shop.gate.till.metrics;
    metrics.in_flight.set(shop.sales.len() as i64);
    metrics.chain_age.set(shop.gate.watch.age().as_secs_f64());
    for (name, stall) in &shop.stalls {
        metrics
            .engines_up
            .get_or_create(&vec![("service", name.clone())])
            .set(stall.engine.healthy() as i64);
    }
    (
        [(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")],
        metrics.render(),
    )
}
