//! The OpenAI-compatible HTTP door.

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{
    Json, Router,
    body::Body,
    extract::{Path, Request, State},
    http::{HeaderMap, HeaderName, StatusCode, header},
    middleware::{Next, from_fn_with_state},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use futures::StreamExt;
use infertab_protocol::{
    BILLING_HEADER, BillingHeader, ChatId, Fault, FaultCode, ModelStatement, RECEIPT_HEADER, Route,
    SignedReceipt,
    flow::{FLOW_HEADER, Flow},
    form::is_plain_encoding,
};
use serde_json::{Value, json};
use tower_http::{
    cors::{AllowHeaders, AllowMethods, Any, CorsLayer},
    decompression::RequestDecompressionLayer,
};

use super::{
    body::{read, read_json},
    quote::quote,
    refusal::{Refusal, SHOULD_RETRY},
    relay, tuning,
};
use crate::{Delivery, accounts::book::Lookup, selling::gateway::Gateway};

const MAX_HEADERS: usize = 16 << 10;
/// Events that are ready together leave as one piece, which costs every later hop less.
const EVENTS_TOGETHER: usize = 16;

/// The door's routes, added to `others`, whose responses have the headers `exposed`.
pub(crate) fn router(
    gateway: Arc<Gateway>,
    others: Router<Arc<Gateway>>,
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
        .route(&at("relay"), get(relay::fees).post(relay::relay))
        .route(&at("settle"), post(settle))
        .route(&at("flow/{id}"), post(extend));
    for &route in Route::ALL {
        router = router.route(
            &at(route.path()),
            post(move |gateway, service, headers, body| {
                paid(gateway, service, route, headers, body)
            }),
        );
    }
    let router = router.fallback(no_route).method_not_allowed_fallback(no_route);
    // The guard refuses what this leaves, since the layer's own refusal has no body.
    let inflate = RequestDecompressionLayer::new().pass_through_unaccepted(true);
    router
        .layer(from_fn_with_state(gateway.clone(), guard))
        .layer(inflate)
        .layer(cors)
        .with_state(gateway)
}

/// For a gateway that visits its own URL before it sells anything.
pub(crate) fn readiness(gateway: Arc<Gateway>) -> Router {
    let starting = async || {
        Refusal::from(Fault::new(FaultCode::Unavailable, "the provider is starting. Try again"))
    };
    Router::new()
        .route("/services/{service}/v1/ready", get(ready))
        .route("/v1/ready", get(tuning::ready))
        .fallback(starting)
        .with_state(gateway)
}

/// Limits the headers, counts every refusal, and names the currency of its amounts.
async fn guard(State(gateway): State<Arc<Gateway>>, request: Request, next: Next) -> Response {
    let size: usize =
        request.headers().iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
    let response = if size + request.uri().path().len() > MAX_HEADERS {
        let message = format!("past the limit of {MAX_HEADERS} bytes of request headers");
        Refusal::from(Fault::new(FaultCode::TooLarge, message)).into_response()
    } else if let Err(fault) = check_encoding(request.headers()) {
        Refusal::from(fault).into_response()
    } else {
        next.run(request).await
    };
    let (accounts, fault) = (&gateway.admission.accounts, response.extensions().get::<Fault>());
    let Some(mut fault) = fault.cloned() else { return response };
    accounts.metrics.refused(&fault);
    let labelled = accounts.chain.currency().label(&fault.message);
    // Other markets' refusals, which have bodies of their own, give no amount in coins.
    if labelled == fault.message {
        return response;
    }
    fault.message = labelled;
    response.map(|_| fault.body().to_string().into())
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

async fn paid(
    State(gateway): State<Arc<Gateway>>,
    Path(service): Path<String>,
    route: Route,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Refusal> {
    let on_sale = gateway.service(&service)?;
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
    let mut order = gateway.order(on_sale, route, header).await?;
    order.flow = flow;
    let body =
        read(&gateway, body, gateway.limits.body_bytes.get() as usize, |count| order.hold(count))
            .await?;
    Ok(match gateway.sell(order, body).await? {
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
            let texts = events.map(|event| event.encode()).ready_chunks(EVENTS_TOGETHER);
            let body = Body::from_stream(texts.map(|texts| Ok::<_, Infallible>(texts.concat())));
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
    State(gateway): State<Arc<Gateway>>,
    Path(service): Path<String>,
) -> Result<Json<Value>, Refusal> {
    let on_sale = gateway.service(&service)?;
    let card = on_sale.card();
    let mut model = json!(card);
    model["id"] = json!(on_sale.offer.model);
    model["object"] = json!("model");
    model["created"] = json!(0);
    model["owned_by"] = json!(gateway.admission.accounts.provider);
    if let Some(length) = card.context_length {
        // vLLM's name, which apps that were made for it read.
        model["max_model_len"] = json!(length);
    }
    if let Some((weights, quantization)) = on_sale.stated.clone() {
        let accounts = &gateway.admission.accounts;
        let statement = ModelStatement {
            provider: accounts.provider,
            service,
            model: on_sale.offer.model.clone(),
            weights,
            quantization,
            context_length: card.context_length.unwrap_or(0),
            issued_at: accounts.clock.now(),
        };
        model["statement"] = json!(statement.sign(accounts.chain.domain(), &gateway.signer));
    }
    Ok(Json(json!({"object": "list", "data": [model]})))
}

/// Lets a customer skip a service that is down before it moves any money.
async fn ready(
    State(gateway): State<Arc<Gateway>>,
    Path(service): Path<String>,
) -> Result<Json<Value>, Refusal> {
    gateway.ready(&*gateway.service(&service)?)?;
    if gateway.admission.chain_is_stale() {
        let message = "the provider cannot read the chain. Try again later";
        return Err(Fault::new(FaultCode::Unavailable, message).into());
    }
    Ok(Json(json!({"ready": true, "provider": gateway.admission.accounts.provider})))
}

// The last three routes ignore the service's name: a request can be paid for after its service is gone.

async fn signature(
    State(gateway): State<Arc<Gateway>>,
    Path((_, id)): Path<(String, String)>,
) -> Result<Json<Box<SignedReceipt>>, Refusal> {
    let lookup = match id.parse::<ChatId>() {
        Ok(id) => gateway.admission.accounts.book.lookup(id).await?,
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

async fn settle(State(gateway): State<Arc<Gateway>>, body: Body) -> Result<Json<Value>, Refusal> {
    let payment = read_json(&gateway, body, "a payment").await?;
    Ok(Json(json!({"owed": gateway.admission.settle(payment).await?})))
}

async fn extend(
    State(gateway): State<Arc<Gateway>>,
    Path((_, id)): Path<(String, String)>,
    body: Body,
) -> Result<Json<Value>, Refusal> {
    let id = id.parse::<ChatId>();
    let id = id.map_err(|error| Fault::new(FaultCode::InvalidRequest, error.to_string()))?;
    gateway.admission.extend(id, read_json(&gateway, body, "an extension").await?).await?;
    Ok(Json(json!({})))
}

async fn no_route() -> Refusal {
    let message =
        "no such route. The base URL is the service's endpoint, which `infertab services` lists";
    Fault::new(FaultCode::NotFound, message).into()
}
