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

use crate::selling::gateway::Gateway;

pub(crate) fn health() -> Router<Arc<Gateway>> {
    Router::new()
        .route("/health", get(async || Json(json!({"alive": true}))))
        .route("/ready", get(ready))
        .route(
            "/openapi.json",
            get(async || ([(CONTENT_TYPE, "application/json")], include_str!("openapi.json"))),
        )
}

pub(crate) fn metrics() -> Router<Arc<Gateway>> {
    Router::new().route("/metrics", get(render))
}

async fn ready(State(gateway): State<Arc<Gateway>>) -> impl IntoResponse {
    let (accepting, chain) = (!gateway.running.is_closed(), !gateway.admission.chain_is_stale());
    let book = gateway.admission.accounts.book.era().await.is_ok();
    let only_tunes = gateway.services.is_empty() && gateway.tuning_service.is_some();
    let engine =
        only_tunes || gateway.services.values().any(|on_sale| on_sale.engine.healthy() > 0);
    let ready = accepting && chain && book && engine;
    let status = if ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    (
        status,
        Json(
            json!({"ready": ready, "accepting": accepting, "chain": chain, "book": book, "engine": engine}),
        ),
    )
}

async fn render(State(gateway): State<Arc<Gateway>>) -> impl IntoResponse {
    let metrics = &gateway.admission.accounts.metrics;
    metrics.in_flight.set(gateway.running.len() as i64);
    metrics.chain_age.set(gateway.admission.watch.age().as_secs_f64());
    for (name, on_sale) in &gateway.services {
        metrics
            .engines_up
            .get_or_create(&vec![("service", name.clone())])
            .set(on_sale.engine.healthy() as i64);
    }
    (
        [(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")],
        metrics.render(),
    )
}
