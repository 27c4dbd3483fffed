//! The routes that 0G's SDK calls.

use std::{
    convert::Infallible,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use axum::{
    Json, Router,
    body::Body,
    extract::{Path, State},
    http::{
        HeaderMap,
        header::{AUTHORIZATION, CONTENT_TYPE},
    },
    response::{IntoResponse, Response},
    routing::{get, post},
};
use infertab_protocol::{
    Address, Amount, B256, ChatId, Fault, FaultCode, Prices, Request, Route, SignedReceipt, sse,
};
use infertab_provider::{Delivery, PaymentMethod};
use serde_json::{Value, json};

use super::{
    SellerState,
    about::{models, quote},
    account::Answered,
    body::with_usage,
    refusal::Refusal,
};
use crate::{
    proof::{Exchange, RESPONSE_KEY},
    token::{SESSION, Token, personal, random},
};

pub(super) const BASE: &str = "/zerog";

pub(super) fn routes() -> Router<Arc<SellerState>> {
    let mut routes = Router::new()
        .route("/v1/proxy/signature/{id}", get(signature))
        .route("/v1/user/{address}/unsettledfee", get(unsettled))
        .route("/v1/quote", get(quote))
        .route("/v1/models", get(models));
    for base in ["/v1/proxy", "/v1/proxy/v1"] {
        routes = routes.route(&format!("{base}/models"), get(models));
        for route in Route::ALL.iter().copied() {
            routes = routes.route(
                &format!("{base}/{}", route.path()),
                post(move |state, headers, body| sell(state, route, headers, body)),
            );
        }
    }
    Router::new().nest(BASE, routes)
}

/// One request of a customer whose token is good.
struct Customer {
    state: Arc<SellerState>,
    user: String,
    id: B256,
    /// What is free in its sub-account, and the nonce at which that was read.
    funds: (Amount, u64),
}

impl Customer {
    /// The chain is read each time, so a revocation holds from its block on.
    async fn authenticate(state: Arc<SellerState>, headers: &HeaderMap) -> Result<Self, Fault> {
        let (provider, refused) =
            (state.wallet.address(), |words| Fault::new(FaultCode::InvalidApiKey, words));
        let header =
            headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()).unwrap_or_default();
        let token =
            Token::read(header, provider, state.sales.accounts().now() * 1000).map_err(refused)?;
        let turn = state.reads.try_acquire().map_err(|_| {
            Fault::new(FaultCode::TooManyRequests, "too many requests at once. Try again shortly")
        })?;
        let account = state
            .book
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
        if !state.acknowledged.load(Relaxed) && !state.read_acknowledgement().await? {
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
            state,
        })
    }

    /// Stores what is to be signed, before the customer has the last byte.
    async fn record(&self, exchange: &Exchange) -> Result<(), Fault> {
        let answered = Answered { text: exchange.text(), at: self.state.sales.accounts().now() };
        Ok(self
            .state
            .book
            .records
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
        self.state.book.config.prices()
    }

    async fn admit(&self, request: &Request) -> Result<(), Fault> {
        let (id, cost, funds, now) = (
            self.id,
            request.bounds.cost(&self.prices()),
            self.funds,
            self.state.sales.accounts().now(),
        );
        let admitted = self
            .state
            .book
            .records
            .update(&self.user, "", move |account, _| account.admit(id, cost, funds, now))
            .await?;
        admitted.map_err(|needed| Fault::new(FaultCode::InsufficientBalance, format!("insufficient balance: the sub-account has {} 0G, and needs {needed} for this request and unsettled fees", funds.0)))
    }

    async fn finish(&self, receipt: &SignedReceipt) -> Result<(), Fault> {
        let (id, fee) = (self.id, receipt.message.fee);
        Ok(self
            .state
            .book
            .records
            .update(&self.user, "", move |account, _| account.bill(id, fee))
            .await?)
    }
}

async fn sell(
    State(state): State<Arc<SellerState>>,
    route: Route,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Refusal> {
    let customer = Arc::new(Customer::authenticate(state.clone(), &headers).await?);
    let body = state.sales.read(body, usize::MAX).await?;
    let (mut exchange, key) = (Exchange::new(&body), ChatId::of_guest(customer.id).to_string());
    let body = with_usage(body)?;
    let headers = |content_type| {
        [
            (CONTENT_TYPE.as_str(), content_type),
            (RESPONSE_KEY, key.as_str()),
            ("x-accel-buffering", "no"),
        ]
    };
    match state.sales.sell(&state.book.config.service, route, body, customer.clone()).await? {
        Delivery::Whole(body, _) => {
            exchange.pass(body.as_bytes());
            customer.record(&exchange).await?;
            Ok((headers("application/json"), body).into_response())
        }
        Delivery::Stream(mut events) => {
            let stream = async_stream::stream! {
                let mut is_recorded = false;
                while let Some(event) = events.recv().await {
                    // A comment keeps the connection alive. The ledger's receipt in it means nothing here.
                    let text = if let sse::Event::Comment(_) = event { ":\n\n".into() } else { event.encode() };
                    exchange.pass(text.as_bytes());
                    if matches!(&event, sse::Event::Data(data) if data == sse::DONE) {
                        is_recorded = customer.record(&exchange).await.is_ok();
                    }
                    yield Ok::<_, Infallible>(text);
                }
                // What is billed is signed, however it ended.
                if !is_recorded {
                    customer.record(&exchange).await.ok();
                }
            };
            Ok((headers("text/event-stream"), Body::from_stream(stream)).into_response())
        }
    }
}

async fn signature(
    State(state): State<Arc<SellerState>>,
    Path(id): Path<String>,
) -> Result<Json<Value>, Refusal> {
    let answered = state.book.records.order(&id).await?;
    let Answered { text, .. } = answered.ok_or_else(|| {
        Fault::new(FaultCode::ReceiptNotFound, "no answer of the last day has this id")
    })?;
    Ok(Json(
        json!({"signature": personal(&state.signer, &text), "text": text, "signing_address": state.signer.address(), "signing_algo": "ecdsa"}),
    ))
}

async fn unsettled(
    State(state): State<Arc<SellerState>>,
    Path(address): Path<String>,
    headers: HeaderMap,
) -> Result<Json<Value>, Refusal> {
    let Customer { user, funds: (_, nonce), .. } =
        Customer::authenticate(state.clone(), &headers).await?;
    if address.parse::<Address>().ok() != user.parse().ok() {
        return Err(Fault::new(FaultCode::InvalidApiKey, "the token is another address's").into());
    }
    let mut account = state.book.records.account(&user).await?;
    account.conclude(nonce);
    Ok(Json(json!({"unsettledFee": account.owed.units().to_string()})))
}
