//! Who signs for this provider, and the proof when it runs in a TEE.

use std::{collections::HashMap, sync::Arc};

use axum::{
    Json,
    extract::{Query, State},
};
use infertab_protocol::{
    B256, Fault, FaultCode,
    attestation::{ATTESTED, Identity, SIGNED, report_data},
};

use super::refusal::Refusal;
use crate::selling::gateway::Gateway;

pub(super) async fn quote(
    State(gateway): State<Arc<Gateway>>,
    Query(query): Query<HashMap<String, String>>,
) -> Result<Json<Identity>, Refusal> {
    let nonce = query.get("nonce").map_or(Ok(B256::ZERO), |text| text.parse());
    let nonce = nonce
        .map_err(|_| Fault::new(FaultCode::InvalidRequest, "`nonce` must be 64 hex digits"))?;
    let signer = gateway.signer.address();
    let (verifiability, evidence) = match &gateway.agent {
        Some(agent) => (ATTESTED, Some(agent.evidence(report_data(signer, nonce)).await?)),
        None => (SIGNED, None),
    };
    Ok(Json(Identity { signer, verifiability: verifiability.into(), evidence }))
}
