//! Quotes and takes the steps of customers who have no gas.

use std::sync::Arc;

use axum::{Json, body::Body, extract::State};
use infertab_protocol::{
    Fault, FaultCode,
    relay::{RelayFees, SignedAuthorization},
};
use serde_json::{Value, json};

use super::{body::read_json, refusal::Refusal};
use crate::{accounts::admit::stopping, chain::relay::Relayer, selling::gateway::Gateway};

fn relayer(gateway: &Gateway) -> Result<Arc<Relayer>, Fault> {
    if gateway.running.is_closed() {
        return Err(stopping());
    }
    let none = || Fault::new(FaultCode::NotFound, "this provider relays nothing");
    gateway.relayer.clone().ok_or_else(none)
}

pub(super) async fn fees(State(gateway): State<Arc<Gateway>>) -> Result<Json<RelayFees>, Refusal> {
    Ok(Json(relayer(&gateway)?.fees().await?))
}

pub(super) async fn relay(
    State(gateway): State<Arc<Gateway>>,
    body: Body,
) -> Result<Json<Value>, Refusal> {
    let (relayer, signed) = (
        relayer(&gateway)?,
        read_json::<SignedAuthorization>(&gateway, body, "an authorization").await?,
    );
    let grant = signed.message.grant;
    // A transaction is seen through even when its customer hangs up.
    let work = gateway.running.spawn(async move { relayer.relay(&signed).await });
    let transaction = work.await.map_err(|_| stopping())??;
    grant.iter().for_each(|grant| gateway.admission.expect(grant.id()));
    Ok(Json(json!({"transaction": transaction})))
}
