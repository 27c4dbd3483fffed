//! The routes that 0G's SDK calls.

use std::{
    convert::Infallible,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use alloy::hex;
use axum::{
    Extension, Json, Router,
    body::Body,
    extract::{Path, State},
    http::{
        HeaderMap, StatusCode,
        header::{AUTHORIZATION, CONTENT_TYPE},
    },
    response::{IntoResponse, Response},
    routing::{get, post},
};
use base64::{Engine, engine::general_purpose::STANDARD};
use infertab_protocol::{
    Address, Amount, B256, ChatId, Fault, FaultCode, Prices, Request, Route, SignedReceipt, sse,
};
use infertab_provider::{Delivery, PaymentMethod};
use serde_json::{Value, json};

use super::{Stand, account::Answered};
use crate::{
    proof::Exchange,
    token::{SESSION, Token, personal, random},
};

pub(super) const BASE: &str = "/zerog";
pub(super) const RESPONSE_KEY: &str = "zg-res-key";

/// A fault in 0G's shape.
struct Refusal(Fault);

impl<E: Into<Fault>> From<E> for Refusal {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.0.status).unwrap_or(StatusCode::BAD_GATEWAY);
        (status, Extension(self.0.clone()), Json(json!({"error": self.0.message}))).into_response()
    }
}

pub(super) fn routes() -> Router<Arc<Stand>> {
    let mut routes = Router::new()
        .route("/v1/proxy/signature/{id}", get(signature))
        .route("/v1/user/{address}/unsettledfee", get(unsettled))
        .route("/v1/quote", get(quote))
        .route("/v1/models", get(models));
    for base in ["/v1/proxy", "/v1/proxy/v1"] {
        routes = routes.route(&format!("{base}/models"), get(models));
        for route in [Route::Chat, Route::Completion] {
            routes = routes.route(
                &format!("{base}/{}", route.path()),
                post(move |stand, headers, body| sell(stand, route, headers, body)),
            );
        }
    }
    Router::new().nest(BASE, routes)
}

/// One request of a customer whose token is good.
struct Customer {
    stand: Arc<Stand>,
    user: String,
    id: B256,
    /// What is free in its sub-account, and the nonce at which that was read.
    funds: (Amount, u64),
}

impl Customer {
    /// The chain is read each time, so a revocation holds from its block on.
    async fn greet(stand: Arc<Stand>, headers: &HeaderMap) -> Result<Self, Fault> {
        let (provider, refused) =
            (stand.wallet.address(), |words| Fault::new(FaultCode::InvalidApiKey, words));
        let header =
            headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()).unwrap_or_default();
        let token =
            Token::read(header, provider, stand.sales.accounts().now() * 1000).map_err(refused)?;
        let turn = stand.reads.try_acquire().map_err(|_| {
            Fault::new(FaultCode::TooManyRequests, "too many requests at once. Try again shortly")
        })?;
        let account = stand
            .till
            .chain
            .account(token.address, provider)
            .await?
            .filter(|account| account.acknowledged);
        let account = account.ok_or_else(|| {
            Fault::new(
                FaultCode::InsufficientBalance,
                "there is no sub-account with this provider. Transfer 1 0G to it",
            )
        })?;
        if account.generation.saturating_to::<u64>() != token.generation
            || (token.token_id != SESSION && account.revokedBitmap.bit(token.token_id.into()))
        {
            return Err(refused("the token is revoked"));
        }
        if !stand.acknowledged.load(Relaxed) && !stand.read_acknowledgement().await? {
            return Err(Fault::new(
                FaultCode::Unavailable,
                "0G has not acknowledged this provider's signer",
            ));
        }
        drop(turn);
        let id = random();
        Ok(Self {
            user: token.address.to_string(),
            id,
            funds: (account.free(), account.nonce.saturating_to()),
            stand,
        })
    }

    /// Stores what is to be signed, before the customer has the last byte.
    async fn record(&self, exchange: &Exchange) -> Result<(), Fault> {
        let answered = Answered { text: exchange.text(), at: self.stand.sales.accounts().now() };
        Ok(self
            .stand
            .till
            .book
            .update(&self.user, &ChatId::of_guest(self.id).to_string(), |_, order| {
                *order = Some(answered)
            })
            .await?)
    }
}

#[async_trait::async_trait]
impl PaymentMethod for Customer {
    fn id(&self) -> B256 {
        self.id
    }

    fn payer(&self) -> B256 {
        infertab_protocol::keccak256(format!("0G {}", self.user))
    }

    fn prices(&self) -> Prices {
        self.stand.till.config.prices()
    }

    async fn admit(&self, request: &Request) -> Result<(), Fault> {
        let (id, cost, funds, now) = (
            self.id,
            request.bounds.cost(&self.prices()),
            self.funds,
            self.stand.sales.accounts().now(),
        );
        let admitted = self
            .stand
            .till
            .book
            .update(&self.user, "", move |account, _| account.admit(id, cost, funds, now))
            .await?;
        admitted.map_err(|needed| Fault::new(FaultCode::InsufficientBalance, format!("insufficient balance: the sub-account has {} 0G, and needs {needed} for this request and unsettled fees", funds.0)))
    }

    async fn finish(&self, receipt: &SignedReceipt) -> Result<(), Fault> {
        let (id, fee) = (self.id, receipt.message.fee);
        Ok(self
            .stand
            .till
            .book
            .update(&self.user, "", move |account, _| account.bill(id, fee))
            .await?)
    }
}

async fn sell(
    State(stand): State<Arc<Stand>>,
    route: Route,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Refusal> {
    let customer = Arc::new(Customer::greet(stand.clone(), &headers).await?);
    let body = stand.sales.read(body, usize::MAX).await?;
    let (mut exchange, key) = (Exchange::new(&body), ChatId::of_guest(customer.id).to_string());
    let headers = |content_type| {
        [
            (CONTENT_TYPE.as_str(), content_type),
            (RESPONSE_KEY, key.as_str()),
            ("x-accel-buffering", "no"),
        ]
    };
    match stand.sales.sell(&stand.till.config.service, route, body, customer.clone()).await? {
        Delivery::Whole(body, _) => {
            exchange.pass(body.as_bytes());
            customer.record(&exchange).await?;
            Ok((headers("application/json"), body).into_response())
        }
        Delivery::Stream(mut events) => {
            let stream = async_stream::stream! {
                while let Some(event) = events.recv().await {
                    // A comment keeps the connection alive. The ledger's receipt in it means nothing here.
                    let text = if let sse::Event::Comment(_) = event { ":\n\n".into() } else { event.encode() };
                    exchange.pass(text.as_bytes());
                    if matches!(&event, sse::Event::Data(data) if data == sse::DONE) {
                        customer.record(&exchange).await.ok();
                    }
                    yield Ok::<_, Infallible>(text);
                }
            };
            Ok((headers("text/event-stream"), Body::from_stream(stream)).into_response())
        }
    }
}

async fn signature(
    State(stand): State<Arc<Stand>>,
    Path(id): Path<String>,
) -> Result<Json<Value>, Refusal> {
    let answered = stand.till.book.order(&id).await?;
    let Answered { text, .. } = answered.ok_or_else(|| {
        Fault::new(FaultCode::ReceiptNotFound, "no answer of the last day has this id")
    })?;
    Ok(Json(
        json!({"signature": personal(&stand.signer, &text), "text": text, "signing_address": stand.signer.address(), "signing_algo": "ecdsa"}),
    ))
}

async fn unsettled(
    State(stand): State<Arc<Stand>>,
    Path(address): Path<String>,
    headers: HeaderMap,
) -> Result<Json<Value>, Refusal> {
    let Customer { user, funds: (_, nonce), .. } = Customer::greet(stand.clone(), &headers).await?;
    if address.parse::<Address>().ok() != user.parse().ok() {
        return Err(Fault::new(FaultCode::InvalidApiKey, "the token is another address's").into());
    }
    let mut account = stand.till.book.account(&user).await?;
    account.conclude(nonce);
    Ok(Json(json!({"unsettledFee": account.owed.units().to_string()})))
}

async fn quote(State(stand): State<Arc<Stand>>) -> Result<Json<Value>, Refusal> {
    let (address, mut data) = (stand.signer.address().to_string(), [0; 64]);
    data[..address.len()].copy_from_slice(address.as_bytes());
    let mut report = json!({"report_data": STANDARD.encode(data)});
    if let Some(evidence) = stand.sales.quote(data).await? {
        (report["quote"], report["event_log"]) =
            (json!(hex::encode(evidence.quote)), json!(evidence.event_log));
        (report["collateral"], report["tcb_info"]) =
            (json!(evidence.collateral), stand.sales.tee_info().await["tcb_info"].clone());
    }
    Ok(Json(report))
}

async fn models(State(stand): State<Arc<Stand>>) -> Result<Json<Value>, Refusal> {
    let (service, prices) = (&stand.till.config.service, stand.till.config.prices());
    stand.sales.ready(service)?;
    let pricing = json!({"prompt": prices.input, "completion": prices.output});
    let model = json!({"id": stand.sales.offer(service).map(|offer| &offer.model), "object": "model", "pricing": pricing});
    Ok(Json(json!({"object": "list", "data": [model]})))
}
