//! OpenAI's `fine_tuning/jobs`.

use axum::{Json, body::Body, extract::Path, http::HeaderMap};
use infertab_protocol::{
    Fault,
    tuning::{Event, FileId, Parameters, Status},
};
use serde_json::{Value, json};

use super::{Caller, Refusal, agree, invalid, json, order};
use crate::accounts::book::JobRecord;

const EVENT_PREFIX: &str = "ftevent-";

fn hyperparameters(parameters: &Parameters) -> Value {
    json!({
        "n_epochs": parameters.num_train_epochs,
        "batch_size": parameters.per_device_train_batch_size,
        "learning_rate_multiplier": parameters.learning_rate / Parameters::default().learning_rate,
    })
}

fn object(job: &JobRecord) -> Value {
    let (succeeded, hyperparameters) =
        (job.status == Status::Succeeded, hyperparameters(&job.parameters));
    json!({
        "id": job.id(),
        "object": "fine_tuning.job",
        "created_at": job.created_at,
        "finished_at": job.finished_at,
        "status": job.status,
        "error": job.error.as_ref().map(|message| json!({"code": "job_failed", "message": message, "param": null})),
        "model": job.model,
        "fine_tuned_model": succeeded.then(|| job.id().adapter()),
        "organization_id": job.order.user,
        "training_file": job.file(),
        "validation_file": null,
        "result_files": [],
        "trained_tokens": succeeded.then(|| job.tokens * u64::from(job.parameters.num_train_epochs)),
        "seed": job.parameters.seed,
        "hyperparameters": hyperparameters,
        "method": {"type": "supervised", "supervised": {"hyperparameters": hyperparameters}},
        "fee": job.order.fee,
    })
}

fn event_object(event: &Event) -> Value {
    json!({
        "id": format!("{EVENT_PREFIX}{}", event.number),
        "object": "fine_tuning.job.event",
        "created_at": event.created_at,
        "level": "info",
        "message": event.message,
        "type": if event.metrics.is_some() { "metrics" } else { "message" },
        "data": event.metrics.map_or_else(|| json!({}), |step| json!({"step": step.step, "total_steps": step.steps, "train_loss": step.loss})),
    })
}

fn page(mut items: Vec<Value>, limit: usize) -> Json<Value> {
    let has_more = items.len() > limit;
    items.truncate(limit);
    Json(json!({"object": "list", "data": items, "has_more": has_more}))
}

fn limit(caller: &Caller) -> Result<usize, Fault> {
    Ok(caller.number("limit", 20)?.clamp(1, 100))
}

pub(super) async fn create(
    caller: Caller,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Value>, Refusal> {
    let (tuning_service, signed) = (&caller.tuning_service, order(&headers)?);
    let (parameters, order) = (tuning_service.check_order(&signed)?, &signed.message);
    let request: Value = json(&caller.gateway, body).await?;
    if !request["validation_file"].is_null()
        || request["method"]["type"].as_str().is_some_and(|kind| kind != "supervised")
    {
        return Err(invalid("only supervised jobs without a `validation_file` are offered. The parameter `validation_split` holds examples out").into());
    }
    agree(caller.user == order.user, "the API key's wallet")?;
    agree(
        tuning_service.model(request["model"].as_str().unwrap_or_default())?.root == order.model,
        "model",
    )?;
    agree(
        request["training_file"] == FileId::of(order.user, order.dataset).to_string(),
        "training_file",
    )?;
    agree(request["seed"].is_null() || request["seed"] == parameters.seed, "seed")?;
    let signed_for = hyperparameters(&parameters);
    for given in [&request["hyperparameters"], &request["method"]["supervised"]["hyperparameters"]]
    {
        for (name, value) in given.as_object().into_iter().flatten() {
            let close = value
                .as_f64()
                .zip(signed_for[name].as_f64())
                .is_some_and(|(a, b)| (a - b).abs() <= b * 1e-9);
            agree(close || value == "auto" || value.is_null(), name)?;
        }
    }
    Ok(Json(object(&tuning_service.take(signed).await?)))
}

pub(super) async fn list(caller: Caller) -> Result<Json<Value>, Refusal> {
    let (jobs, limit) =
        (caller.tuning_service.accounts.book.jobs_of(caller.user).await?, limit(&caller)?);
    let skipped = match caller.query.get("after") {
        Some(after) => jobs
            .iter()
            .position(|job| job.id().to_string() == *after)
            .map_or(jobs.len(), |at| at + 1),
        None => 0,
    };
    Ok(page(jobs[skipped..].iter().take(limit + 1).map(object).collect(), limit))
}

pub(super) async fn retrieve(
    caller: Caller,
    Path(id): Path<String>,
) -> Result<Json<Value>, Refusal> {
    Ok(Json(object(&caller.tuning_service.job(caller.user, &id).await?)))
}

pub(super) async fn events(caller: Caller, Path(id): Path<String>) -> Result<Json<Value>, Refusal> {
    let (job, limit) = (caller.tuning_service.job(caller.user, &id).await?, limit(&caller)?);
    let before = caller
        .query
        .get("after")
        .map_or(Ok(u64::MAX), |after| after.trim_start_matches(EVENT_PREFIX).parse());
    let before = before.map_err(|_| invalid("`after` must be an event's id"))?;
    let events = caller
        .tuning_service
        .accounts
        .book
        .events_before(job.id(), before, limit as u64 + 1)
        .await?;
    Ok(page(events.iter().map(event_object).collect(), limit))
}

pub(super) async fn cancel(caller: Caller, Path(id): Path<String>) -> Result<Json<Value>, Refusal> {
    Ok(Json(object(&caller.tuning_service.cancel(caller.user, &id).await?)))
}
