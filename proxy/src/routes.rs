//! The OpenAI routes.

use std::{collections::BTreeMap, convert::Infallible, sync::Arc, time::Duration};

use axum::{
    Extension, Json,
    body::{Body, HttpBody, to_bytes},
    extract::{Path, Request, State},
    http::{HeaderName, HeaderValue},
    middleware::{Next, from_fn_with_state},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use futures::{StreamExt, stream::BoxStream};
use infertab_broker::{
    Error, Route,
    routing::{Billing, Delivery, Listing, RouteError, Routed, Router},
};
use infertab_protocol::sse::{DONE, Event};
use serde_json::{Value, json};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tower_http::cors::{AllowHeaders, AllowMethods, AllowOrigin, CorsLayer};

use crate::{Access, refusal::Refusal};

const MAX_BODY: usize = 32 << 20;
const BODY_TIME: Duration = Duration::from_secs(60);
const MARKET: &str = "x-infertab-market";
const PROVIDER: &str = "x-infertab-provider";
const FEE: &str = "x-infertab-fee";

pub(crate) struct Counter {
    pub(crate) router: Router,
    pub(crate) access: Access,
    /// Whether other machines can connect.
    pub(crate) exposed: bool,
    /// Each purchase, until it is paid or has failed.
    pub(crate) billing: TaskTracker,
    /// Ends the requests that are still running when the time to stop is up.
    pub(crate) closing: CancellationToken,
}

#[derive(Clone)]
struct Caller(Option<String>);

pub(crate) fn all(counter: Arc<Counter>) -> axum::Router {
    let mut api =
        axum::Router::new().route("/models", get(models)).route("/models/{*id}", get(model));
    for &route in Route::ALL {
        let handler = post(move |counter, caller, body| buy(counter, caller, route, body));
        api = api.route(&format!("/{}", route.path()), handler);
    }
    // Only the allowed origins get as far as this layer.
    let cors = CorsLayer::new()
        .allow_origin(AllowOrigin::mirror_request())
        .allow_methods(AllowMethods::mirror_request())
        .allow_headers(AllowHeaders::mirror_request())
        .allow_private_network(true)
        .expose_headers([MARKET, PROVIDER, FEE, "x-should-retry"].map(HeaderName::from_static));
    // Apps differ in whether they add `/v1` to a base URL.
    api.clone()
        .nest("/v1", api)
        .fallback(no_route)
        .method_not_allowed_fallback(no_route)
        .layer(from_fn_with_state(counter.clone(), identify))
        .layer(cors)
        .layer(from_fn_with_state(counter.clone(), check_source))
        .with_state(counter)
}

async fn check_source(
    State(counter): State<Arc<Counter>>,
    request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    counter.access.check_source(request.headers(), counter.exposed)?;
    Ok(next.run(request).await)
}

async fn identify(
    State(counter): State<Arc<Counter>>,
    mut request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    let Counter { access, router, exposed, .. } = &*counter;
    let key = access.identify(request.headers(), router.journal(), *exposed).await?;
    request.extensions_mut().insert(Caller(key));
    Ok(next.run(request).await)
}

async fn no_route() -> Refusal {
    let message = "no such route. The proxy serves GET /v1/models, and POST /v1/chat/completions, /v1/completions and /v1/embeddings";
    Refusal::new(404, "not_found", message)
}

fn stopping() -> Refusal {
    Refusal::new(503, "unavailable", "the proxy is stopping")
}

async fn on_offer(counter: &Counter) -> Result<BTreeMap<String, Value>, Refusal> {
    let mut listings = counter.router.listings().await?;
    listings.retain(|(listing, objection)| {
        objection.is_none() && Route::ALL.iter().any(|route| listing.serves(*route))
    });
    let describe = |Listing { offer, market, .. }: &Listing| {
        (
            offer.model.clone(),
            json!({"id": offer.model, "object": "model", "created": 0, "owned_by": market}),
        )
    };
    Ok(listings.iter().map(|(listing, _)| describe(listing)).collect())
}

async fn models(State(counter): State<Arc<Counter>>) -> Result<Json<Value>, Refusal> {
    let data: Vec<_> = on_offer(&counter).await?.into_values().collect();
    Ok(Json(json!({"object": "list", "data": data})))
}

async fn model(
    State(counter): State<Arc<Counter>>,
    Path(id): Path<String>,
) -> Result<Json<Value>, Refusal> {
    let found = on_offer(&counter).await?.remove(&id);
    Ok(Json(found.ok_or(RouteError::UnknownModel(id))?))
}

async fn read(body: Body) -> Result<axum::body::Bytes, Refusal> {
    let too_large = || {
        Refusal::new(
            413,
            "too_large",
            format!("past the limit of {} MiB for a request", MAX_BODY >> 20),
        )
    };
    if body.size_hint().lower() > MAX_BODY as u64 {
        return Err(too_large());
    }
    let too_slow = |_| {
        Refusal::new(
            408,
            "too_slow",
            format!("past the limit of {} seconds to send a request", BODY_TIME.as_secs()),
        )
    };
    let read = tokio::time::timeout(BODY_TIME, to_bytes(body, MAX_BODY)).await.map_err(too_slow)?;
    read.map_err(|_| too_large())
}

async fn buy(
    State(counter): State<Arc<Counter>>,
    Extension(Caller(key)): Extension<Caller>,
    route: Route,
    body: Body,
) -> Result<Response, Refusal> {
    let body = read(body).await?;
    // Windows editors put a byte-order mark before the JSON that `curl -d @file` sends.
    let body = body.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&body);
    let sent =
        counter.closing.run_until_cancelled(counter.router.send(route, body, key.as_deref()));
    let Routed { listing, delivery, billing, .. } = sent.await.ok_or_else(stopping)??;
    let mut response = match delivery {
        Delivery::Whole(json) => {
            let fee = log(billing, listing.clone(), key).await;
            ([("content-type", "application/json"), (FEE, &fee.to_string())], json).into_response()
        }
        Delivery::Stream(chunks) => {
            counter.billing.spawn(log(billing, listing.clone(), key));
            let events = events(chunks, listing.clone(), counter.closing.clone());
            let body = Body::from_stream(
                events.map(|data| Ok::<_, Infallible>(Event::Data(data).encode())),
            );
            ([("content-type", "text/event-stream"), ("cache-control", "no-cache")], body)
                .into_response()
        }
    };
    for (name, value) in [(MARKET, listing.market), (PROVIDER, &listing.seller)] {
        let value = HeaderValue::from_str(value).ok();
        response.headers_mut().extend(value.map(|value| (HeaderName::from_static(name), value)));
    }
    Ok(response)
}

/// Returns the fee in the smallest unit.
async fn log(billing: Billing, listing: Arc<Listing>, key: Option<String>) -> u128 {
    let Some(bill) = billing.bill().await else { return 0 };
    let (input, output) = (bill.usage.input_tokens, bill.usage.output_tokens);
    tracing::info!(model = listing.offer.model, provider = listing.seller, key, input, output, fee = %bill.fee, "paid");
    bill.fee.units()
}

/// Only a verified stream ends in `[DONE]`. Any other ends in an error, which OpenAI's SDKs raise.
fn events(
    mut chunks: BoxStream<'static, Result<String, Error>>,
    listing: Arc<Listing>,
    closing: CancellationToken,
) -> impl futures::Stream<Item = String> {
    async_stream::stream! {
        let refusal = loop {
            match closing.run_until_cancelled(chunks.next()).await {
                Some(Some(Ok(chunk))) => yield chunk,
                Some(None) => {
                    yield DONE.into();
                    return;
                }
                Some(Some(Err(error @ Error::Invalid(_)))) => break Refusal::new(502, error.code(), format!("{error}. Do not rely on it")),
                Some(Some(Err(error))) => break Refusal::new(502, "stream_interrupted", format!("the answer broke off and is incomplete: {error}")),
                None => break stopping(),
            }
        };
        drop(chunks);
        tracing::warn!(provider = listing.seller, "{}", refusal.message);
        yield refusal.body().to_string();
    }
}
