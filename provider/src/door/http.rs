//! The OpenAI-compatible HTTP door.

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{
    Extension, Json, Router,
    body::{Body, HttpBody},
    extract::{Path, Request, State},
    http::{HeaderMap, HeaderName, StatusCode, header},
    middleware::{Next, from_fn_with_state},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use bytes::Bytes;
use futures::StreamExt;
use infertab_protocol::{
    BILLING_HEADER, BillingHeader, ChatId, Fault, FaultCode, RECEIPT_HEADER, Route, SignedReceipt,
    flow::{FLOW_HEADER, Flow},
    form::is_plain_encoding,
};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tower_http::{
    cors::{AllowHeaders, AllowMethods, Any, CorsLayer},
    decompression::RequestDecompressionLayer,
};

use super::{quote::quote, tuning};
use crate::{Delivery, book::Lookup, config::seconds, shop::Shop};

const MAX_HEADERS: usize = 16 << 10;
const MAX_PAYMENT: usize = 4 << 10;
/// OpenAI's SDKs obey this header. Their retry would replay a used billing header, and the error
/// about that would hide the real one.
const SHOULD_RETRY: &str = "x-should-retry";

/// The door's routes, added to `others`, whose responses have the headers `exposed`.
pub(crate) fn router(
    shop: Arc<Shop>,
    others: Router<Arc<Shop>>,
    mut exposed: Vec<&'static str>,
) -> Router {
    exposed.extend([RECEIPT_HEADER, SHOULD_RETRY]);
    // No cookie or ambient credential is involved, so any page may call. A wildcard would not
    // cover the `Authorization` header that OpenAI's SDK always sends.
    let cors = CorsLayer::new()
        .allow_origin(Any)
        .allow_methods(AllowMethods::mirror_request())
        .allow_headers(AllowHeaders::mirror_request())
        .expose_headers(exposed.into_iter().map(HeaderName::from_static).collect::<Vec<_>>())
        .max_age(Duration::from_secs(3600));
    let at = |path: &str| format!("/services/{{service}}/v1/{path}");
    let mut router = others
        .merge(tuning::routes())
        .route("/v1/quote", get(quote))
        .route(&at("quote"), get(quote))
        .route(&at("models"), get(models))
        .route(&at("ready"), get(ready))
        .route(&at("signature/{id}"), get(signature))
        .route(&at("settle"), post(settle))
        .route(&at("flow/{id}"), post(extend));
    for &route in Route::ALL {
        router = router.route(
            &at(route.path()),
            post(move |shop, service, headers, body| paid(shop, service, route, headers, body)),
        );
    }
    let router = router.fallback(no_route).method_not_allowed_fallback(no_route);
    // The guard refuses what this leaves, since the layer's own refusal has no body.
    let inflate = RequestDecompressionLayer::new().pass_through_unaccepted(true);
    router
        .layer(from_fn_with_state(shop.clone(), guard))
        .layer(inflate)
        .layer(cors)
        .with_state(shop)
}

/// Limits the headers, and counts every refusal.
async fn guard(State(shop): State<Arc<Shop>>, request: Request, next: Next) -> Response {
    let size: usize =
        request.headers().iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
    let response = if size + request.uri().path().len() > MAX_HEADERS {
        let message = format!("past the limit of {MAX_HEADERS} bytes of request headers");
        Refusal(Fault::new(FaultCode::TooLarge, message)).into_response()
    } else if let Err(fault) = check_encoding(request.headers()) {
        Refusal(fault).into_response()
    } else {
        next.run(request).await
    };
    if let Some(fault) = response.extensions().get() {
        shop.gate.till.metrics.refused(fault);
    }
    response
}

fn check_encoding(headers: &HeaderMap) -> Result<(), Fault> {
    let encoding = headers.get(header::CONTENT_ENCODING).map_or(&[][..], |name| name.as_bytes());
    if is_plain_encoding(encoding) {
        return Ok(());
    }
    let message = "the body's Content-Encoding is not supported. Use one of gzip, deflate, br and zstd, or none";
    let mut fault = Fault::new(FaultCode::InvalidRequest, message);
    fault.status = StatusCode::UNSUPPORTED_MEDIA_TYPE.as_u16();
    Err(fault)
}

/// A fault as an HTTP response, in OpenAI's shape.
pub struct Refusal(Fault);

impl<E: Into<Fault>> From<E> for Refusal {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.0.status).unwrap_or(StatusCode::BAD_GATEWAY);
        (status, [(SHOULD_RETRY, "false")], Extension(self.0.clone()), Json(self.0.body()))
            .into_response()
    }
}

async fn paid(
    State(shop): State<Arc<Shop>>,
    Path(service): Path<String>,
    route: Route,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Refusal> {
    let stall = shop.stall(&service)?;
    let value = headers.get(BILLING_HEADER).ok_or_else(|| {
        let message = format!("the request has no {BILLING_HEADER} header. Make one with the broker, or with `infertab headers`");
        Fault::new(FaultCode::HeaderMissing, message)
    })?;
    let header =
        BillingHeader::decode(&String::from_utf8_lossy(value.as_bytes())).map_err(|error| {
            Fault::new(
                FaultCode::HeaderInvalid,
                format!("the billing header cannot be read: {error}"),
            )
        })?;
    let flow = headers
        .get(FLOW_HEADER)
        .map(|value| Flow::decode(&String::from_utf8_lossy(value.as_bytes())));
    let flow = flow.transpose().map_err(|error| {
        Fault::new(
            FaultCode::HeaderInvalid,
            format!("the {FLOW_HEADER} header cannot be read: {error}"),
        )
    })?;
    let mut order = shop.order(stall, route, header).await?;
    order.flow = flow;
    let body =
        read(&shop, body, shop.limits.body_bytes.get() as usize, |count| order.hold(count)).await?;
    Ok(match shop.sell(order, body).await? {
        Delivery::Whole(body, receipt) => (
            [
                (header::CONTENT_TYPE.as_str(), "application/json"),
                (RECEIPT_HEADER, &receipt.encode()),
            ],
            body,
        )
            .into_response(),
        Delivery::Stream(mut events) => {
            let events = futures::stream::poll_fn(move |context| events.poll_recv(context));
            let body = Body::from_stream(events.map(|event| Ok::<_, Infallible>(event.encode())));
            let headers = [
                ("content-type", "text/event-stream"),
                ("cache-control", "no-cache"),
                ("x-accel-buffering", "no"),
            ];
            (headers, body).into_response()
        }
    })
}

async fn models(
    State(shop): State<Arc<Shop>>,
    Path(service): Path<String>,
) -> Result<Json<Value>, Refusal> {
    let stall = shop.stall(&service)?;
    let card = stall.card();
    let mut model = json!(card);
    model["id"] = json!(stall.offer.model);
    model["object"] = json!("model");
    model["created"] = json!(0);
    model["owned_by"] = json!(shop.gate.till.provider);
    if let Some(length) = card.context_length {
        // vLLM's name, which apps that were made for it read.
        model["max_model_len"] = json!(length);
    }
    Ok(Json(json!({"object": "list", "data": [model]})))
}

/// Lets a customer skip a service that is down before it moves any money.
async fn ready(
    State(shop): State<Arc<Shop>>,
    Path(service): Path<String>,
) -> Result<Json<Value>, Refusal> {
    shop.ready(&*shop.stall(&service)?)?;
    if shop.gate.is_blind() {
        let message = "the provider cannot read the chain. Try again later";
        return Err(Fault::new(FaultCode::Unavailable, message).into());
    }
    Ok(Json(json!({"ready": true})))
}

// The last three routes ignore the service's name: a request can be paid for after its service is gone.

async fn signature(
    State(shop): State<Arc<Shop>>,
    Path((_, id)): Path<(String, String)>,
) -> Result<Json<Box<SignedReceipt>>, Refusal> {
    let lookup = match id.parse::<ChatId>() {
        Ok(id) => shop.gate.till.book.lookup(id).await?,
        Err(_) => Lookup::Unknown,
    };
    match lookup {
        Lookup::Ended(receipt) => Ok(Json(receipt)),
        Lookup::Running => Err(Fault::new(
            FaultCode::ReceiptPending,
            "the request is still running. Ask again when it has ended",
        )
        .into()),
        Lookup::Unknown => {
            Err(Fault::new(FaultCode::ReceiptNotFound, "no request with this id was answered")
                .into())
        }
    }
}

async fn settle(State(shop): State<Arc<Shop>>, body: Body) -> Result<Json<Value>, Refusal> {
    let payment = read_payment(&shop, body, "a payment").await?;
    Ok(Json(json!({"owed": shop.gate.settle(payment).await?})))
}

async fn extend(
    State(shop): State<Arc<Shop>>,
    Path((_, id)): Path<(String, String)>,
    body: Body,
) -> Result<Json<Value>, Refusal> {
    let id = id.parse::<ChatId>();
    let id = id.map_err(|error| Fault::new(FaultCode::InvalidRequest, error.to_string()))?;
    shop.gate.extend(id, read_payment(&shop, body, "an extension").await?).await?;
    Ok(Json(json!({})))
}

async fn read_payment<T: DeserializeOwned>(
    shop: &Shop,
    body: Body,
    what: &str,
) -> Result<T, Fault> {
    serde_json::from_slice(&read(shop, body, MAX_PAYMENT, |_| Ok(())).await?).map_err(|error| {
        Fault::new(FaultCode::InvalidRequest, format!("the body is not {what}: {error}"))
    })
}

async fn no_route() -> Refusal {
    let message =
        "no such route. The base URL is the service's endpoint, which `infertab services` lists";
    Fault::new(FaultCode::NotFound, message).into()
}

/// Reads a body within the limits on size and time. `hold` accounts for each piece of it.
pub(crate) async fn read(
    shop: &Shop,
    body: Body,
    limit: usize,
    mut hold: impl FnMut(usize) -> Result<(), Fault>,
) -> Result<Bytes, Fault> {
    let remedy = match limit == shop.limits.body_bytes.get() as usize {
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
    let patience = shop.limits.slow_seconds;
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
