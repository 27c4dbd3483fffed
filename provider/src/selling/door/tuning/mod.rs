//! The fine-tuning routes: 0G's `task`, and OpenAI's `files` and `fine_tuning/jobs`, over one queue.

mod files;
mod jobs;
mod task;

use std::{collections::HashMap, str::FromStr, sync::Arc};

use axum::{
    Json, Router,
    body::Body,
    extract::{DefaultBodyLimit, FromRequestParts, State},
    http::{
        HeaderMap,
        header::{AUTHORIZATION, CONTENT_TYPE},
        request::Parts,
    },
    routing::{get, post, put},
};
use infertab_protocol::{
    Address, Fault, FaultCode,
    tuning::{ORDER_HEADER, SignedOrder},
};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{body::read, refusal::Refusal};
use crate::{accounts::admit::stopping, selling::gateway::Gateway, tuning::TuningService};

const MAX_JSON: usize = 64 << 10;

pub(super) fn routes() -> Router<Arc<Gateway>> {
    let job = |rest: &str| format!("/v1/fine_tuning/jobs/{{id}}{rest}");
    Router::new()
        .route(
            "/v1/openapi.json",
            get(async || ([(CONTENT_TYPE, "application/json")], include_str!("openapi.json"))),
        )
        .route(
            "/v1/files",
            get(files::list).post(files::upload).layer(DefaultBodyLimit::max(files::MAX_FORM)),
        )
        .route("/v1/ready", get(ready))
        .route("/v1/files/{id}", get(files::retrieve).delete(files::delete))
        .route("/v1/files/{id}/content", get(files::content))
        .route("/v1/transfers", post(files::transfer))
        .route("/v1/transfers/{id}/{part}", put(files::part))
        .route("/v1/imports", post(files::import))
        .route("/v1/estimate", post(task::estimate))
        .route("/v1/task", post(task::create))
        .route("/v1/task-progress", get(task::progress))
        .route("/v1/fine_tuning/jobs", get(jobs::list).post(jobs::create))
        .route(&job(""), get(jobs::retrieve))
        .route(&job("/events"), get(jobs::events))
        .route(&job("/cancel"), post(jobs::cancel))
        .route(&job("/model"), get(task::model))
        .route(&job("/publication"), post(task::publish))
        .route(&job("/deployment"), post(task::deploy).delete(task::undeploy))
}

pub(super) async fn ready(State(gateway): State<Arc<Gateway>>) -> Result<Json<Value>, Refusal> {
    let (features, provider) =
        (tuning_service(&gateway)?.features(), gateway.admission.accounts.provider);
    Ok(Json(serde_json::json!({"ready": true, "provider": provider, "features": features})))
}

/// A request with a genuine API key.
struct Caller {
    user: Address,
    gateway: Arc<Gateway>,
    tuning_service: Arc<TuningService>,
    query: HashMap<String, String>,
}

fn tuning_service(gateway: &Gateway) -> Result<Arc<TuningService>, Fault> {
    if gateway.running.is_closed() {
        return Err(stopping());
    }
    gateway
        .tuning_service
        .clone()
        .ok_or_else(|| Fault::new(FaultCode::NotFound, "this provider sells no fine-tuning"))
}

impl FromRequestParts<Arc<Gateway>> for Caller {
    type Rejection = Refusal;

    async fn from_request_parts(
        parts: &mut Parts,
        gateway: &Arc<Gateway>,
    ) -> Result<Self, Refusal> {
        let tuning_service = tuning_service(gateway)?;
        let value = parts.headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok());
        let user = tuning_service
            .authenticate(value.and_then(|value| value.split_once(' ')).unwrap_or_default().1)?;
        let query = url::form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes());
        Ok(Self {
            user,
            gateway: gateway.clone(),
            tuning_service,
            query: query.into_owned().collect(),
        })
    }
}

impl Caller {
    fn number<T: FromStr>(&self, name: &str, default: T) -> Result<T, Fault> {
        let number = self.query.get(name).map_or(Ok(default), |text| text.parse());
        number.map_err(|_| invalid(format!("`{name}` must be a whole number")))
    }
}

fn invalid(reason: impl Into<String>) -> Fault {
    Fault::new(FaultCode::InvalidRequest, reason)
}

async fn json<T: DeserializeOwned>(gateway: &Gateway, body: Body) -> Result<T, Fault> {
    let bytes = read(gateway, body, MAX_JSON, |_| Ok(())).await?;
    serde_json::from_slice(&bytes)
        .map_err(|error| invalid(format!("the body is not valid: {error}")))
}

fn order(headers: &HeaderMap) -> Result<SignedOrder, Fault> {
    let value = headers.get(ORDER_HEADER).ok_or_else(|| {
        let message = format!("a job needs a signed order in the {ORDER_HEADER} header. Make one with the broker, or with `infertab finetune headers`");
        Fault::new(FaultCode::HeaderMissing, message)
    })?;
    SignedOrder::decode(&String::from_utf8_lossy(value.as_bytes())).map_err(|error| {
        Fault::new(FaultCode::HeaderInvalid, format!("the order cannot be read: {error}"))
    })
}

/// A body may repeat what its order says, but only the order counts, so they must not differ.
fn agree(same: bool, name: &str) -> Result<(), Fault> {
    match same {
        true => Ok(()),
        false => Err(invalid(format!(
            "`{name}` is not what the signed order says. Make the headers for this very job"
        ))),
    }
}
