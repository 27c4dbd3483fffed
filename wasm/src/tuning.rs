//! Fine-tuning and attestation, which only the second, larger module has.

use std::time::Duration;

use infertab_broker::{
    Broker, ChainError, Error, FineTuning, Revert, TuningError,
    tuning::{Content, JobId, Parameters, Price, Seller},
};
use infertab_protocol::{
    parse_address,
    tuning::{archive, dataset, sealed::Opener},
};
use js_sys::{Function, Promise, Uint8Array};
use serde::Deserialize;
use serde_json::{Value, json};
use wasm_bindgen::prelude::*;

use crate::{core::Core, failure::Failure, policy::PolicyText};

#[derive(Deserialize)]
struct Target {
    provider: String,
    service: String,
}

#[derive(Deserialize)]
struct Terms {
    file: String,
    model: Option<String>,
    parameters: Parameters,
    deadline: u64,
}

/// One call. They share an entry point, so that the glue stays small.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
enum Call {
    Services(Option<String>),
    Service(Target),
    Attest(Target, PolicyText),
    Trust(Target),
    ApiKey(String),
    Check(dataset::Options),
    Upload(Target, String, dataset::Options),
    Price(Target, Terms),
    Headers(Target, Terms),
    Send(Target, Terms),
    Jobs,
    Reclaim(String),
    Job(JobId, OnJob),
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
enum OnJob {
    Read,
    Progress(u64),
    Follow,
    Cancel,
    Expire,
    Deliverable,
    Download,
    Acknowledge,
    Decrypt,
    Deploy,
    Undeploy,
}

impl From<TuningError> for Failure {
    fn from(error: TuningError) -> Self {
        match error {
            TuningError::Broker(error) => error.into(),
            other => Self::new(other.code(), other),
        }
    }
}

fn invalid(reason: impl ToString) -> Failure {
    Failure::new("invalid_request", reason)
}

#[wasm_bindgen]
impl Core {
    /// Makes a call, given as JSON, on `bytes` if it takes any. `emit` gets progress and data.
    pub fn tune(&self, call: String, bytes: Vec<u8>, emit: Function) -> Promise {
        let broker = self.0.clone();
        self.promise(
            async move { run(broker, serde_json::from_str(&call)?, &bytes, Emit(emit)).await },
        )
    }
}

struct Emit(Function);

impl Emit {
    fn send(&self, facts: Value, data: &[u8]) {
        self.0.call2(&JsValue::UNDEFINED, &facts.to_string().into(), &Uint8Array::from(data)).ok();
    }
}

async fn run(broker: Broker, call: Call, bytes: &[u8], emit: Emit) -> Result<Value, Failure> {
    let tuning = broker.fine_tuning();
    let seller = async |target: &Target| {
        Ok::<_, Failure>(tuning.seller(parse_address(&target.provider)?, &target.service).await?)
    };
    Ok(match call {
        Call::Services(model) => json!(tuning.services(model.as_deref()).await?),
        Call::Service(target) => json!(seller(&target).await?.service()),
        Call::Attest(target, policy) => {
            let policy = policy.parse()?;
            match broker
                .inference()
                .attest(parse_address(&target.provider)?, &target.service, &policy)
                .await
            {
                Err(Error::Chain(ChainError::Revert(Revert::NoService { .. }))) => {
                    json!(seller(&target).await?.attest(&policy).await?)
                }
                verdict => json!(verdict?),
            }
        }
        Call::Trust(target) => json!(seller(&target).await?.acknowledge_signer().await?),
        Call::ApiKey(provider) => json!(tuning.api_key(parse_address(&provider)?).await?),
        Call::Check(options) => {
            let report = dataset::prepare(bytes, &options).map_err(TuningError::from)?.report;
            let mut found = json!(report);
            found["examples"] = report.summary.examples.into();
            found
        }
        Call::Upload(target, name, options) => {
            let dataset = dataset::prepare(bytes, &options).map_err(TuningError::from)?;
            let progress = |held| emit.send(json!([held, dataset.bytes.len()]), &[]);
            json!(seller(&target).await?.upload_prepared(&dataset, &name, progress).await?)
        }
        Call::Price(target, terms) => json!(terms.price(&seller(&target).await?).await?),
        Call::Headers(target, terms) => {
            let seller = seller(&target).await?;
            let order = seller
                .order(&terms.price(&seller).await?, Duration::from_secs(terms.deadline))
                .await?;
            seller.request_headers(&order).await?.into_iter().collect()
        }
        Call::Send(target, terms) => {
            let seller = seller(&target).await?;
            let order = seller
                .order(&terms.price(&seller).await?, Duration::from_secs(terms.deadline))
                .await?;
            json!(tuning.job(seller.place(&order).await?).await?)
        }
        Call::Jobs => json!(tuning.jobs().await?),
        Call::Reclaim(provider) => json!(tuning.reclaim(parse_address(&provider)?).await?),
        Call::Job(id, call) => on_job(&tuning, id, call, bytes, emit).await?,
    })
}

async fn on_job(
    tuning: &FineTuning,
    id: JobId,
    call: OnJob,
    bytes: &[u8],
    emit: Emit,
) -> Result<Value, TuningError> {
    Ok(match call {
        OnJob::Read => json!(tuning.job(id).await?),
        OnJob::Progress(after) => json!(tuning.progress(id, after).await?),
        OnJob::Follow => json!(tuning.follow(id, |event| emit.send(json!(event), &[])).await?),
        OnJob::Cancel => json!(tuning.cancel(id).await?),
        OnJob::Expire => json!(tuning.expire(id).await?),
        OnJob::Deliverable => json!(tuning.deliverable(id).await?),
        OnJob::Download => {
            let mut hasher = infertab_protocol::storage::Hasher::default();
            let pass_on = |piece: &[u8]| {
                hasher.update(piece);
                emit.send(Value::Null, piece);
                Ok(())
            };
            tuning.fetch(id, 0, pass_on).await?;
            if hasher.finish() != Some(tuning.deliverable(id).await?) {
                return Err(TuningError::WrongModel);
            }
            Value::Null
        }
        OnJob::Acknowledge => {
            json!(tuning.acknowledge(id, Content::of(bytes).unwrap_or_default()).await?)
        }
        OnJob::Decrypt => {
            let secret = tuning.secret(id).await?;
            let pass_on = |name: &str, file: &mut dyn std::io::Read| {
                let mut content = Vec::new();
                file.read_to_end(&mut content).map(|_| emit.send(name.into(), &content))
            };
            let unpacked =
                Opener::new(bytes, secret).and_then(|opener| archive::unpack(opener, pass_on));
            json!(unpacked.map_err(|error| TuningError::Undecryptable(error.to_string()))?)
        }
        OnJob::Deploy => json!({"service": tuning.deploy(id).await?, "model": id.adapter()}),
        OnJob::Undeploy => json!(tuning.undeploy(id).await?),
    })
}

impl Terms {
    async fn price(&self, seller: &Seller) -> Result<Price, Failure> {
        let model = match (&self.model, &seller.service().offer.models[..]) {
            (Some(name), _) => name,
            (None, [only]) => &only.name,
            (None, _) => {
                return Err(invalid("this service tunes several models. Name one in `model`"));
            }
        };
        let file = seller.file(self.file.parse().map_err(invalid)?).await?;
        Ok(seller.price(&file, model, self.parameters).await?)
    }
}
