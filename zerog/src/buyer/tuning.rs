//! Ordering and watching fine-tuning, over the provider's own routes.

use alloy::{hex, primitives::U256, sol_types::SolValue};
use infertab_protocol::{Address, Amount, B256, keccak256};
use reqwest::{
    Method,
    multipart::{Form, Part},
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{
    Buyer,
    web::{self, now},
};
use crate::{Error, Kind, token::personal};

const BUILT_IN_MODELS: [(&str, &str); 2] = [
    ("Qwen2.5-0.5B-Instruct", "0xb4f76a886b8655c92bb021922d60b5e4d9271a5c9da98b6cb10937a06c2c75a7"),
    ("Qwen3-32B", "0x2e6f9620c35bdcb2b753cc7aa34e78077a8ed133e36fa36008fd6bdfd29af3a5"),
];

/// A task to order.
#[derive(Clone, Debug)]
pub struct NewTask {
    /// One of 0G's models, or of the provider's.
    pub model: String,
    /// The dataset, as JSON Lines.
    pub dataset: Vec<u8>,
    /// The training parameters.
    pub parameters: Value,
    /// The provider sets the fee afterwards, and can take the whole sub-account. So the task is not
    /// ordered while that holds more than this.
    pub most: Amount,
}

/// A task, in its provider's words.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[non_exhaustive]
pub struct Task {
    /// A UUID.
    pub id: String,
    /// From `Init` through `Delivered` to `Finished`, or `Failed`.
    pub progress: String,
    /// In the smallest unit.
    pub fee: String,
    /// When it was ordered.
    pub created_at: Value,
}

/// An id goes into paths and signatures, so it must be a UUID and nothing else.
fn uuid(id: &str) -> Result<[u8; 16], Error> {
    hex::decode_to_array(id.replace('-', ""))
        .map_err(|_| Error::Request("a task's id is a UUID".into()))
}

fn shaped<T: for<'a> Deserialize<'a>>(reply: Value) -> Result<T, Error> {
    serde_json::from_value(reply)
        .map_err(|_| web::unreachable("the provider", "its reply is not one of 0G's"))
}

impl Buyer {
    pub(super) fn sign(&self, message: impl AsRef<[u8]>) -> String {
        personal(&self.0.wallet.0, keccak256(message))
    }

    pub(super) async fn task_route(
        &self,
        provider: Address,
        id: &str,
        rest: &str,
    ) -> Result<(String, String), Error> {
        uuid(id)?;
        Ok((
            self.0.chain.tuning_service(provider).await?.url,
            format!("v1/user/{}/task/{id}{rest}", self.user()),
        ))
    }

    /// Verifies the provider's quote, uploads the dataset and orders the task. Returns its id.
    pub async fn create_task(&self, provider: Address, task: NewTask) -> Result<String, Error> {
        let (url, model) = self.check_task(provider, &task).await?;
        let (user, time) = (self.user(), now());
        let form = Form::new().part("file", Part::bytes(task.dataset).file_name("dataset.jsonl"));
        let form = form
            .text("signature", self.sign(format!("{user}{time}")))
            .text("timestamp", time.to_string());
        let upload = self.request(Method::POST, &url, &format!("v1/user/{user}/dataset"))?;
        let dataset = shaped(self.json(upload.multipart(form)).await?["datasetHash"].take())?;
        self.order_task(&url, model, dataset, &task.parameters).await
    }

    /// The same, with a dataset that the provider fetches from 0G Storage. `store` is called once
    /// the task is known to be possible, and returns the root of the dataset in the clear.
    pub async fn create_stored_task<E: From<Error>>(
        &self,
        provider: Address,
        task: NewTask,
        store: impl AsyncFnOnce(&[u8]) -> Result<B256, E>,
    ) -> Result<String, E> {
        let (url, model) = self.check_task(provider, &task).await?;
        let root = store(&task.dataset).await?;
        Ok(self.order_task(&url, model, root.to_string(), &task.parameters).await?)
    }

    /// The provider's URL, and its name for the model.
    async fn check_task(
        &self,
        provider: Address,
        task: &NewTask,
    ) -> Result<(String, String), Error> {
        let (service, user) = (self.0.chain.tuning_service(provider).await?, self.user());
        let held = match self.0.chain.sub_account(user, provider, Kind::FineTuning).await {
            Err(Error::NoAccount(_)) => Amount::ZERO,
            account => account?.balance,
        };
        if held.is_zero() {
            return Err(Error::Request(format!(
                "the fee comes from a sub-account. Fill it with `infertab zerog transfer {provider} 1 --fine-tuning`"
            )));
        } else if held > task.most {
            return Err(Error::Request(format!(
                "the provider can charge all {held} of its sub-account, and the limit for a job is {}. Raise it with --job-limit",
                task.most
            )));
        }
        self.vet(provider, &service.url, service.signer, true).await?;
        let model = match BUILT_IN_MODELS.iter().find(|(name, _)| *name == task.model) {
            Some((_, hash)) => hash.to_string(),
            None => {
                let models = self.json(self.get(&service.url, "v1/model")?).await?;
                let found = models
                    .as_array()
                    .into_iter()
                    .flatten()
                    .find(|model| model["name"] == *task.model)
                    .and_then(|model| model["hash"].as_str());
                found.ok_or(Error::Request("the provider has no such model. `infertab zerog finetune providers` lists them".into()))?.into()
            }
        };
        Ok((service.url, model))
    }

    async fn order_task(
        &self,
        url: &str,
        model: String,
        dataset: String,
        parameters: &Value,
    ) -> Result<String, Error> {
        let user = self.user();
        let millis = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis();
        let nonce = U256::from(millis * 10_000 + 40);
        let order = json!({
            "userAddress": user.to_string(), "datasetHash": dataset, "trainingParams": parameters.to_string(), "preTrainedModelHash": model,
            "fee": "0", "nonce": nonce.to_string(), "signature": self.sign((user, nonce, dataset.clone()).abi_encode_packed()), "wait": true,
        });
        let Task { id, .. } =
            shaped(self.json(self.post(url, &format!("v1/user/{user}/task"), &order)?).await?)?;
        uuid(&id).map(|_| id)
    }

    /// The wallet's tasks with a provider.
    pub async fn tasks(&self, provider: Address) -> Result<Vec<Task>, Error> {
        let url = self.0.chain.tuning_service(provider).await?.url;
        shaped::<Option<_>>(
            self.json(self.get(&url, &format!("v1/user/{}/task", self.user()))?).await?,
        )
        .map(Option::unwrap_or_default)
    }

    /// One task.
    pub async fn task(&self, provider: Address, id: &str) -> Result<Task, Error> {
        let (url, path) = self.task_route(provider, id, "").await?;
        shaped(self.json(self.get(&url, &path)?).await?)
    }

    /// Its log.
    pub async fn task_log(&self, provider: Address, id: &str) -> Result<String, Error> {
        let (url, path) = self.task_route(provider, id, "/log").await?;
        self.text(self.get(&url, &path)?).await
    }

    /// Cancels a task that has not begun.
    pub async fn cancel_task(&self, provider: Address, id: &str) -> Result<(), Error> {
        let (url, path) = self.task_route(provider, id, "/cancel").await?;
        self.text(self.post(&url, &path, &json!({"signature": self.sign(uuid(id)?)}))?)
            .await
            .map(drop)
    }
}
