//! The routes, and the layers that a request passes on its way to one.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Request, State},
    http::{HeaderMap, HeaderName, header::UPGRADE},
    middleware::{Next, from_fn, from_fn_with_state},
    response::Response,
    routing::{get, post},
};
use infertab_broker::Route;
use serde_json::json;
use tower_http::{
    cors::{AllowHeaders, AllowMethods, AllowOrigin, CorsLayer},
    decompression::RequestDecompressionLayer,
};

use crate::{
    messages, models, passthrough,
    refusal::Refusal,
    relay::{FEE, MARKET, PROVIDER, SIGNED},
    responses,
    state::{Caller, Shared},
    translate::IGNORED,
};

pub(crate) fn all(shared: Arc<Shared>) -> axum::Router {
    let mut api = axum::Router::new()
        .route("/models", get(models::list))
        .route("/models/{*id}", get(models::one))
        .route("/responses", post(responses::create).get(no_socket))
        .route("/responses/{id}", get(responses::retrieve).delete(responses::delete))
        .route("/messages", post(messages::create))
        .route("/messages/count_tokens", post(messages::count_tokens));
    for &route in Route::ALL {
        let handler =
            move |shared, caller, sent, body| passthrough::buy(shared, caller, route, sent, body);
        api = api.route(&format!("/{}", route.path()), post(handler));
    }
    let exposed = [MARKET, PROVIDER, FEE, SIGNED, IGNORED, "x-should-retry"];
    // Only the allowed origins get as far as this layer.
    let cors = CorsLayer::new()
        .allow_origin(AllowOrigin::mirror_request())
        .allow_methods(AllowMethods::mirror_request())
        .allow_headers(AllowHeaders::mirror_request())
        .allow_private_network(true)
        .expose_headers(exposed.map(HeaderName::from_static));
    let health = get(async || Json(json!({"status": "ok"})));
    // Apps differ in whether they add `/v1` to a base URL, and Anthropic's add it to one that has it.
    api.clone()
        .nest("/v1", api.clone())
        .nest("/v1/v1", api)
        .fallback(no_route)
        .method_not_allowed_fallback(no_route)
        .layer(RequestDecompressionLayer::new().pass_through_unaccepted(true))
        .layer(from_fn_with_state(shared.clone(), identify))
        .route("/health", health.clone())
        .route("/v1/health", health)
        .layer(cors)
        .layer(from_fn_with_state(shared.clone(), check_source))
        .layer(from_fn(shape_errors))
        .with_state(shared)
}

/// Gives an error from any layer Anthropic's shape, if the caller speaks that API.
async fn shape_errors(request: Request, next: Next) -> Response {
    let path = request.uri().path().trim_start_matches("/v1");
    let anthropic =
        path.starts_with("/messages") || request.headers().contains_key("anthropic-version");
    let mut response = next.run(request).await;
    if let Some(refusal) = response.extensions_mut().remove::<Refusal>().filter(|_| anthropic) {
        response.headers_mut().remove("content-length");
        *response.body_mut() = refusal.anthropic_body().to_string().into();
    }
    response
}

async fn check_source(
    State(shared): State<Arc<Shared>>,
    request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    shared.access.check_host(request.headers(), shared.exposed)?;
    shared.access.check_origin(request.headers(), shared.router.journal()).await?;
    Ok(next.run(request).await)
}

async fn identify(
    State(shared): State<Arc<Shared>>,
    mut request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    let Shared { access, router, exposed, .. } = &*shared;
    let key = access.identify(request.headers(), router.journal(), *exposed).await?;
    request.extensions_mut().insert(Caller(key));
    Ok(next.run(request).await)
}

/// Codex tries a WebSocket first, and on any other status five more times.
async fn no_socket(headers: HeaderMap) -> Refusal {
    match headers.contains_key(UPGRADE) {
        true => Refusal::new(426, "unsupported", "the proxy has no WebSockets. Send a POST"),
        false => no_route().await,
    }
}

async fn no_route() -> Refusal {
    let message = "no such route. The proxy serves GET /v1/models and /health, and POST /v1/chat/completions, /v1/responses, /v1/messages, /v1/completions and /v1/embeddings";
    Refusal::new(404, "not_found", message)
}
