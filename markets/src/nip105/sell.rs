//! The seller's routes: 402 with an invoice, then 202, then 200.

use std::sync::Arc;

use axum::{
    Json, Router,
    body::Body,
    extract::{Path, State},
    http::{HeaderMap, HeaderValue, StatusCode, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use infertab_protocol::{Fault, FaultCode, RECEIPT_HEADER, Route};
use infertab_provider::Refusal;
use serde_json::{Value, json};

use super::{CREDIT, OFFER, ZAP_RECEIPT, ZAP_REQUEST, header_json, offer};
use crate::{
    Error,
    config::Protocol,
    event::{Read, random},
    lightning::Msat,
    schema,
    seller::{Job, Order, Pay, Request, Stage, Stand, Work, account_of, zap},
};

/// A body is stored before it is paid for.
const MAX_BODY: usize = 1 << 20;

pub(crate) fn routes() -> Router<Arc<Stand>> {
    Router::new()
        .route("/nostr/{service}", post(order))
        .route("/nostr/{service}/", post(order))
        .route("/nostr/{service}/{hash}/get_result", get(result))
        .route("/nostr/{service}/{hash}/check_payment", get(check_payment))
}

fn fault(error: Error) -> Fault {
    let code = if matches!(error, Error::Request(_)) {
        FaultCode::InvalidRequest
    } else {
        FaultCode::Unavailable
    };
    Fault::new(code, error.for_customer())
}

async fn order(
    State(stand): State<Arc<Stand>>,
    Path(service): Path<String>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Refusal> {
    let offer = stand.config.offers_in(Protocol::Nip105).find(|offer| offer.service == service);
    let offer = offer.ok_or_else(|| {
        Fault::new(FaultCode::NotFound, "this seller has no such NIP-105 service")
    })?;
    let place = stand.admit()?;
    let body = stand.sales.read(body, MAX_BODY).await?;
    let checked = stand.sales.check(&service, Route::Chat, &body)?;
    let (price, ceiling) = (offer.price(&checked), offer.ceiling(&checked));
    let (body, (model, default_limit)) =
        (String::from_utf8_lossy(&body).into_owned(), stand.model(offer));
    let parsed = serde_json::from_str(&body).unwrap_or_default();
    schema::check(&offer::input_schema(model, default_limit), &parsed, "the request")
        .map_err(fault)?;
    if price == Msat::ZERO {
        let (body, receipt) =
            stand.serve_whole(&random().to_string(), &service, Route::Chat, body).await?;
        return Ok(answer(body, &receipt.encode()));
    }

    let header = |name| {
        headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned())
    };
    let account = header(CREDIT).map(|secret| account_of(&secret)).transpose().map_err(fault)?;
    let (zap, mut amount) = (header(ZAP_REQUEST), None);
    if let Some(text) = &zap {
        let request;
        (request, amount) = zap::read(&stand, text).map_err(fault)?;
        if amount.is_some_and(|amount| !(price..=ceiling.rounded_up()).contains(&amount)) {
            let asked = price.rounded_up().0;
            let rule = format!("the zap request states another amount than {asked} msat");
            return Err(Fault::new(FaultCode::InvalidRequest, rule).into());
        }
        let address = format!("{OFFER}:{}:{service}", stand.keys.public_key());
        if request.json() != parsed || !request.has("a", &address) {
            let rule =
                format!("the zap request needs the body as its content, and the `a` tag {address}");
            return Err(Fault::new(FaultCode::InvalidRequest, rule).into());
        }
    }
    // A zap's invoice must ask the whole amount that its receipt will show.
    let pay = if zap.is_some() { Pay::Fresh } else { Pay::Held };
    let job = Job::Nip105 { service: service.clone(), body, zap: zap.clone() };
    let request = Request { zap, amount, ceiling, ..Request::new(None, account, job, price, pay) };
    let placed = stand.cashier.place_by_hash(request).await;
    let order =
        placed.map_err(|error| fault(zap::in_whole_sats(error, amount.unwrap_or_default())))?;
    let id = order.id.clone();
    stand.spawn(move |stand| async move { see_to(&stand, &id).await.inspect(|()| drop(place)) });
    Ok(pending(&stand, &service, &order))
}

pub(crate) async fn see_to(stand: &Stand, id: &str) -> Result<(), Error> {
    let work = async |order: Order| {
        let Job::Nip105 { service, body, .. } = order.job else { return Ok(Work::default()) };
        let (body, receipt) = stand.serve_whole(id, &service, Route::Chat, body).await?;
        Ok(Work { result: json!({"body": body, "receipt": receipt.encode()}), ..Work::default() })
    };
    stand.cashier.see_to(id, work).await.map(drop)
}

fn answer(body: String, receipt: &str) -> Response {
    ([(CONTENT_TYPE.as_str(), "application/json"), (RECEIPT_HEADER, receipt)], body).into_response()
}

fn pending(stand: &Stand, service: &str, order: &Order) -> Response {
    let url = format!("{}/{}/get_result", offer::endpoint(stand, service), order.id);
    let action = json!({"tag": "url", "url": url, "description": "Open to get the result of your purchase."});
    let mut body = json!({"paymentHash": order.id, "successAction": action, "isPaid": order.stage != Stage::Quoted});
    if order.stage != Stage::Quoted {
        body["state"] = json!("WORKING");
        return (StatusCode::ACCEPTED, Json(body)).into_response();
    }
    (body["pr"], body["routes"]) = (json!(order.invoice), json!([]));
    body["changeMsat"] = json!(order.change);
    (StatusCode::PAYMENT_REQUIRED, Json(body)).into_response()
}

async fn find(stand: &Stand, service: &str, hash: &str) -> Result<Order, Fault> {
    let found = stand.cashier.book.order(&hash.to_lowercase()).await?.filter(|order| {
        order.stage != Stage::Expired
            && matches!(&order.job, Job::Nip105 { service: sold, .. } if sold == service)
    });
    let order = found.ok_or_else(|| {
        Fault::new(
            FaultCode::NotFound,
            "no such order. An unpaid one expires, and a result is kept for a day",
        )
    })?;
    stand.cashier.nudge(&order.id);
    Ok(order)
}

async fn result(
    State(stand): State<Arc<Stand>>,
    Path((service, hash)): Path<(String, String)>,
) -> Result<Response, Refusal> {
    let order = find(&stand, &service, &hash).await?;
    let Job::Nip105 { zap, .. } = &order.job else {
        return Ok(StatusCode::NOT_FOUND.into_response());
    };
    let mut response = match (&order.stage, order.failure()) {
        // A zap receipt is dated when the order closes.
        _ if order.closed_at.is_none() && zap.is_some() => {
            return Ok(pending(&stand, &service, &order));
        }
        (Stage::Done(Work { result, .. }), _) => answer(
            result["body"].as_str().unwrap_or_default().into(),
            result["receipt"].as_str().unwrap_or_default(),
        ),
        (_, Some(mut words)) => {
            if order.account == order.id && !order.held {
                words +=
                    &format!(". To use them, send this payment's preimage in the header {CREDIT}");
            }
            Json(Fault::new(FaultCode::EngineError, words).body()).into_response()
        }
        _ => return Ok(pending(&stand, &service, &order)),
    };
    let receipt = zap.as_ref().and_then(|text| zap::receipt(&stand, &order, text));
    if let Some(Ok(value)) = receipt.map(|receipt| HeaderValue::try_from(header_json(&receipt))) {
        response.headers_mut().insert(ZAP_RECEIPT, value);
    }
    Ok(response)
}

async fn check_payment(
    State(stand): State<Arc<Stand>>,
    Path((service, hash)): Path<(String, String)>,
) -> Result<Json<Value>, Refusal> {
    let order = find(&stand, &service, &hash).await?;
    Ok(Json(
        json!({"invoice": {"pr": order.invoice, "paymentHash": order.id}, "isPaid": order.stage != Stage::Quoted}),
    ))
}
