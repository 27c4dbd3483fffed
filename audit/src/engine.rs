//! HTTP with an engine of the user's own.

use std::time::Duration;

use infertab_bindings::{platform, root_cause};
use infertab_protocol::{Route, text::one_line};
use reqwest::{Client, RequestBuilder};
use serde_json::{Value, json};
use url::Url;

use crate::Error;

const SILENCE: Duration = Duration::from_secs(600);

/// An OpenAI server that the user trusts.
#[derive(Clone)]
pub struct Engine {
    http: Client,
    origin: String,
    /// Without `/v1`.
    base: String,
    key: Option<String>,
    /// What it calls the model.
    pub(crate) model: String,
}

impl Engine {
    /// `url` may end in `/v1`. An engine that serves one model may call it anything.
    pub async fn connect(url: &Url, key: Option<String>, model: &str) -> Result<Self, Error> {
        let (origin, base) =
            (url.origin().ascii_serialization(), url.as_str().trim_end_matches('/'));
        let unusable = |error: &dyn ToString| Error::Engine {
            origin: origin.clone(),
            cause: error.to_string(),
        };
        let http = platform::http_client(SILENCE).map_err(|error| unusable(&error))?;
        let base = base.strip_suffix("/v1").unwrap_or(base).into();
        let mut engine = Self { http, origin, base, key, model: model.into() };
        let list = engine.get("v1/models").await.map_err(|error| engine.fatal(error))?;
        let names: Vec<_> =
            list["data"].as_array().into_iter().flatten().map(|it| &it["id"]).collect();
        match names[..] {
            [Value::String(only)] => engine.model.clone_from(only),
            _ if names.iter().any(|name| *name == model) => {}
            _ => {
                return Err(
                    engine.broken(format!("it does not list the model `{}`", one_line(model)))
                );
            }
        }
        Ok(engine)
    }

    /// Its answer to one prompt of a calibration, with the request that it was sent.
    pub async fn answer(&self, prompt: &str, number: u32) -> Result<(Value, Value), Error> {
        let temperature = [0.0, 0.8, 0.0, 1.0][number as usize % 4];
        let messages = json!([{"role": "user", "content": prompt}]);
        let request = json!({"model": self.model, "messages": messages, "max_tokens": 32, "temperature": temperature});
        let body = infertab_broker::evidence::with_logprobs(
            Route::Chat,
            request.to_string().as_bytes(),
            number * 2,
        );
        let request = serde_json::from_slice(&body.unwrap_or_default()).unwrap_or(request);
        let response = self.post("v1/chat/completions", &request).await?;
        Ok((request, response))
    }

    pub(crate) fn broken(&self, cause: impl Into<String>) -> Error {
        Error::Engine { origin: self.origin.clone(), cause: cause.into() }
    }

    /// For a refusal that no one answer has caused.
    pub(crate) fn fatal(&self, error: Error) -> Error {
        if let Error::Unfit(cause) = error { self.broken(cause) } else { error }
    }

    pub(crate) async fn get(&self, path: &str) -> Result<Value, Error> {
        self.send(self.http.get(format!("{}/{path}", self.base))).await
    }

    pub(crate) async fn post(&self, path: &str, body: &Value) -> Result<Value, Error> {
        self.send(self.http.post(format!("{}/{path}", self.base)).json(body)).await
    }

    async fn send(&self, request: RequestBuilder) -> Result<Value, Error> {
        let request = self.key.iter().fold(request, RequestBuilder::bearer_auth);
        let response = request.send().await.map_err(|error| self.broken(root_cause(&error)))?;
        let status = response.status();
        let reply: Value = response.json().await.unwrap_or_default();
        let words = reply["error"]["message"].as_str().or(reply["message"].as_str());
        let words: String = one_line(words.unwrap_or_default()).chars().take(200).collect();
        match status.as_u16() {
            200 => Ok(reply),
            401 | 403 => Err(self.broken("it wants an API key. Set INFERTAB_REFERENCE_KEY")),
            // llama.cpp answers some bad input with 500.
            400 | 404 | 422 | 500 => {
                Err(Error::Unfit(format!("the engine replies with {status}. {words}")))
            }
            _ => Err(self.broken(format!("it replies with {status}. {words}"))),
        }
    }
}
