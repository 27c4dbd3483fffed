//! HTTP with a provider.

use std::time::Duration;

use infertab_bindings::{
    platform::{boxed, sleep},
    root_cause,
};
use infertab_protocol::{
    Address, ChatId, Fault, FaultCode, ModelCard, Payment, SignedReceipt, flow::Extension,
    relay::RelayFees, text::one_line,
};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::{
    Error,
    web::{self, Client, HttpError, Method, RequestBuilder, Response},
};

pub(crate) const MAX_RESPONSE: usize = 256 << 20;
const MAX_JSON: usize = 4 << 20;
const SHORT_WAIT: Duration = Duration::from_secs(30);
/// For a question that holds a request up, and can be asked again later.
const BRIEF_WAIT: Duration = Duration::from_secs(10);
const RECEIPT_POLLS: u32 = 12;

#[derive(Clone)]
pub(crate) struct Endpoint {
    pub(crate) http: Client,
    pub(crate) url: String,
}

impl Endpoint {
    pub(crate) fn post(&self, path: &str) -> RequestBuilder {
        self.request(Method::POST, path)
    }

    pub(crate) fn get(&self, path: &str) -> RequestBuilder {
        self.request(Method::GET, path).timeout(SHORT_WAIT)
    }

    pub(crate) fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, self.at(path))
    }

    pub(crate) async fn json<T: DeserializeOwned>(
        &self,
        request: RequestBuilder,
    ) -> Result<T, Error> {
        let response = request.send().await.map_err(|error| self.failure(&error))?;
        let body = self.read(self.accepted(response).await?, MAX_JSON).await?;
        serde_json::from_slice(&body).map_err(|error| self.broken(one_line(&error.to_string())))
    }

    pub(crate) async fn deliver(&self, payment: &Payment) -> Result<(), Error> {
        self.short(self.post("settle").json(payment), SHORT_WAIT).await.map(drop)
    }

    pub(crate) async fn extend(&self, id: ChatId, extension: &Extension) -> Result<(), Error> {
        self.short(self.post(&format!("flow/{id}")).json(extension), BRIEF_WAIT).await.map(drop)
    }

    /// Fails unless `provider`'s gateway is there, and says that it can serve. A listing outlives
    /// its gateway, and its URL can pass to another. One of the first release names no provider.
    pub(crate) async fn ready(&self, provider: Address) -> Result<(), Error> {
        let said: Value = self.json(self.get("ready").timeout(BRIEF_WAIT)).await?;
        let is_own = said["provider"]
            .as_str()
            .is_none_or(|named| named.parse::<Address>().ok() == Some(provider));
        match said["ready"] == true && is_own {
            true => Ok(()),
            false => Err(self.broken("what answers there is not this provider's gateway")),
        }
    }

    pub(crate) async fn relay_fees(&self) -> Result<RelayFees, Error> {
        self.json(self.get("relay").timeout(BRIEF_WAIT)).await
    }

    /// A gateway that gives none has an empty one.
    pub(crate) async fn card(&self) -> Result<ModelCard, Error> {
        Ok(ModelCard::of(&self.models().await?["data"][0]))
    }

    pub(crate) async fn models(&self) -> Result<Value, Error> {
        let list = match self.short(self.get("models"), BRIEF_WAIT).await {
            Err(Error::Refused(fault)) if !matches!(fault.status, 408 | 429 | 500..) => Vec::new(),
            list => list?,
        };
        Ok(serde_json::from_slice(&list).unwrap_or_default())
    }

    /// The receipt of a request, if the provider has one.
    pub(crate) async fn receipt_now(&self, id: ChatId) -> Result<Option<SignedReceipt>, Error> {
        match self.short(self.get(&format!("signature/{id}")), BRIEF_WAIT).await {
            Err(Error::Refused(Fault { code: FaultCode::ReceiptNotFound, .. })) => Ok(None),
            body => Ok(serde_json::from_slice(&body?).ok()),
        }
    }

    /// The same, but it waits for a receipt that is about to be written.
    pub(crate) async fn receipt(&self, id: ChatId) -> Result<Option<SignedReceipt>, Error> {
        for poll in 1..RECEIPT_POLLS {
            match self.receipt_now(id).await {
                Err(Error::Refused(Fault { code: FaultCode::ReceiptPending, .. })) => {
                    sleep(Duration::from_millis(40) * poll).await;
                }
                found => return found,
            }
        }
        self.receipt_now(id).await
    }

    pub(crate) async fn accepted(&self, response: Response) -> Result<Response, Error> {
        web::accepted(response).await.map_err(Error::Refused)
    }

    pub(crate) async fn read(&self, response: Response, limit: usize) -> Result<Vec<u8>, Error> {
        web::read(response, limit).await.map_err(|cause| self.broken(cause))
    }

    pub(crate) fn failure(&self, error: &HttpError) -> Error {
        self.broken(root_cause(error))
    }

    pub(crate) fn broken(&self, cause: impl ToString) -> Error {
        Error::Transport { url: one_line(&self.url), cause: cause.to_string() }
    }

    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    async fn short(&self, request: RequestBuilder, wait: Duration) -> Result<Vec<u8>, Error> {
        let response = request.timeout(wait).send().await.map_err(|error| self.failure(&error))?;
        self.read(self.accepted(response).await?, web::SHORT_REPLY).await
    }

    fn at(&self, path: &str) -> String {
        format!("{}/{path}", self.url.trim_end_matches('/'))
    }
}
