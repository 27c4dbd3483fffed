//! The broker's own routes: a price, 0G's `task`, the model and its deployment.

use std::sync::Arc;

use axum::{
    Json,
    body::Body,
    extract::{Path, State},
    http::HeaderMap,
    response::Response,
};
use infertab_protocol::{
    Address, B256, Fault, FaultCode,
    tuning::{Estimate, EstimateRequest, Parameters, Progress},
};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Caller, Refusal, agree, files, invalid, json, order, tuning_service};
use crate::{selling::gateway::Gateway, tuning::Object};

const EVENTS_AT_ONCE: u64 = 500;

/// 0G's task. The order says all of this too, so each field may be left out.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Task {
    #[serde(alias = "CustomerAddress")]
    customer_address: Option<Address>,
    #[serde(alias = "DatasetHash")]
    dataset_hash: Option<B256>,
    #[serde(alias = "PreTrainedModelHash")]
    pre_trained_model_hash: Option<B256>,
    #[serde(alias = "TrainingParams")]
    training_params: Option<String>,
}

pub(super) async fn estimate(caller: Caller, body: Body) -> Result<Json<Estimate>, Refusal> {
    let EstimateRequest { file, model, parameters } = json(&caller.gateway, body).await?;
    let model = caller.tuning_service.model(&model)?;
    Ok(Json(
        caller.tuning_service.estimate(caller.user, &file.to_string(), model, parameters).await?,
    ))
}

/// The order's signature is its authority, so this needs no API key.
pub(super) async fn create(
    State(gateway): State<Arc<Gateway>>,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Value>, Refusal> {
    let (tuning_service, signed) = (tuning_service(&gateway)?, order(&headers)?);
    let (parameters, order) = (tuning_service.check_order(&signed)?, &signed.message);
    let task: Task = json(&gateway, body).await?;
    agree(task.customer_address.is_none_or(|user| user == order.user), "customerAddress")?;
    agree(task.dataset_hash.is_none_or(|root| root == order.dataset.root), "datasetHash")?;
    agree(
        task.pre_trained_model_hash.is_none_or(|root| root == order.model),
        "preTrainedModelHash",
    )?;
    if let Some(text) = &task.training_params {
        agree(
            Parameters::parse(text).map_err(|error| invalid(error.to_string()))? == parameters,
            "trainingParams",
        )?;
    }
    Ok(Json(json!({"id": tuning_service.take(signed).await?.id()})))
}

pub(super) async fn progress(caller: Caller) -> Result<Json<Progress>, Refusal> {
    let id = caller.query.get("id").ok_or_else(|| invalid("give the job's `id` in the query"))?;
    let job = caller.tuning_service.job(caller.user, id).await?;
    let events = caller
        .tuning_service
        .accounts
        .book
        .events_after(job.id(), caller.number("after", 0)?, EVENTS_AT_ONCE)
        .await?;
    Ok(Json(Progress {
        id: job.id(),
        status: job.status,
        error: job.error,
        latest: job.latest,
        deployed_on: job.deployed_on,
        events,
    }))
}

pub(super) async fn model(caller: Caller, Path(id): Path<String>) -> Result<Response, Refusal> {
    let job = caller.tuning_service.job(caller.user, &id).await?;
    let content = job.deliverable.filter(|_| job.error.is_none());
    let content = content
        .ok_or_else(|| Fault::new(FaultCode::Conflict, "the job has no model to download"))?;
    files::download(&caller, Object::Model(job.id(), content), content.size).await
}

pub(super) async fn publish(
    caller: Caller,
    Path(id): Path<String>,
) -> Result<Json<Value>, Refusal> {
    let job = caller.tuning_service.job(caller.user, &id).await?;
    Ok(Json(json!({"stored": caller.tuning_service.publish(&job).await?})))
}

pub(super) async fn deploy(caller: Caller, Path(id): Path<String>) -> Result<Json<Value>, Refusal> {
    let job = caller.tuning_service.job(caller.user, &id).await?;
    let service = caller.tuning_service.serving_service(&job)?;
    caller.tuning_service.deploy(&job, service, &caller.gateway.service(service)?.engine).await?;
    Ok(Json(json!({"service": service, "model": job.id().adapter()})))
}

pub(super) async fn undeploy(
    caller: Caller,
    Path(id): Path<String>,
) -> Result<Json<Value>, Refusal> {
    let job = caller.tuning_service.job(caller.user, &id).await?;
    let on_sale = job.deployed_on.as_ref().and_then(|service| caller.gateway.services.get(service));
    caller.tuning_service.undeploy(&job, on_sale.map(|on_sale| &on_sale.engine)).await?;
    Ok(Json(json!({"service": null, "model": job.id().adapter()})))
}
