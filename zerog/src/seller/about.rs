//! What the seller says of itself: its quote and its model.

use std::{collections::HashMap, sync::Arc};

use alloy::hex;
use axum::{
    Json,
    extract::{Query, State},
};
use base64::{Engine, engine::general_purpose::STANDARD};
use infertab_protocol::{Amount, form};
use serde_json::{Value, json};

use super::{SellerState, refusal::Refusal};
use crate::{report_data, service::EMBEDDING};

pub(super) async fn quote(
    State(state): State<Arc<SellerState>>,
    Query(query): Query<HashMap<String, String>>,
) -> Result<Json<Value>, Refusal> {
    let data = match form::flag(&json!(query.get("legacy"))) {
        Some(false) => report_data::versioned(state.signer.address()),
        _ => report_data::legacy(state.signer.address()),
    };
    let mut report = json!({"report_data": STANDARD.encode(data)});
    if let Some(evidence) = state.sales.quote(data).await? {
        let info = state.sales.tee_info().await;
        report["quote"] = json!(hex::encode(evidence.quote));
        report["event_log"] = json!(evidence.event_log);
        report["collateral"] = json!(evidence.collateral);
        // dstack's verifier works out the expected measurements from `vm_config`.
        for name in ["tcb_info", "vm_config"] {
            report[name] = info[name].clone();
        }
    }
    Ok(Json(report))
}

pub(super) async fn models(State(state): State<Arc<SellerState>>) -> Result<Json<Value>, Refusal> {
    let (service, prices) = (&state.book.config.service, state.book.config.prices());
    state.sales.ready(service)?;
    let offer = state.sales.offer(service);
    let output = match offer.is_some_and(|offer| offer.service_type == EMBEDDING) {
        true => Amount::ZERO,
        false => prices.output,
    };
    let mut model = json!({
        "id": offer.map(|offer| &offer.model), "object": "model",
        "type": offer.map(|offer| &offer.service_type),
        "pricing": {"prompt": prices.input, "completion": output},
    });
    if let Some(length) = state.sales.card(service).context_length {
        model["context_length"] = json!(length);
    }
    Ok(Json(json!({"object": "list", "data": [model]})))
}
