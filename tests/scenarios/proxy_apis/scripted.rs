//! A proxy whose only market answers as a test tells it to.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use futures::StreamExt;
use infertab_broker::{
    Error,
    journal::{Bill, Journal, Promise},
    routing::{Delivery, Listing, Market, Purchase, Router, Rules},
};
use infertab_protocol::{Amount, Fault, ModelCard, Offer, Prices, Usage};
use infertab_proxy::{Access, Options, Proxy};
use serde_json::{Value, json};

use crate::support::Response;

pub(super) const BILLED: Usage = Usage { input_tokens: 70, cached_tokens: 20, output_tokens: 7 };

#[derive(Clone)]
pub(super) enum Act {
    Chunk(Value),
    Whole(Value),
    Wait(Duration),
    Refuse(Fault),
    FailVerification,
}

pub(super) fn delta(delta: Value) -> Act {
    Act::Chunk(json!({"id": "chat-1", "choices": [{"index": 0, "delta": delta}]}))
}

pub(super) fn says(text: &str) -> Act {
    delta(json!({"content": text}))
}

pub(super) fn calls(index: u64, id: &str, name: &str, arguments: &str) -> Act {
    let function = json!({"name": name, "arguments": arguments});
    delta(json!({"tool_calls": [{"index": index, "id": id, "function": function}]}))
}

pub(super) fn refuses(status: u16, code: &str, message: &str) -> Act {
    let body = json!({"error": {"code": code, "message": message}}).to_string();
    Act::Refuse(Fault::from_response(status, body.as_bytes()))
}

pub(super) fn listing(seller: &str, model: &str, price: u128) -> Listing {
    let [cached_input, input, output] = [1, 2, 4].map(|times| Amount::from_units(price * times));
    let offer = Offer {
        name: model.into(),
        service_type: "chatbot".into(),
        url: String::new(),
        model: model.into(),
        verifiability: "signed".into(),
        prices: Prices { input, cached_input, output },
        credit: Amount::ZERO,
        default_max_tokens: 100,
    };
    Listing::new("scripted", seller.into(), "eip155:31337".into(), offer)
}

#[derive(Default)]
pub(super) struct Script {
    pub(super) acts: Vec<Act>,
    pub(super) bodies: Vec<String>,
    /// Each with its card. One without a card is slow to say so.
    pub(super) listings: Vec<(Listing, Option<ModelCard>)>,
    pub(super) cards_asked: usize,
    /// Has one more holder for each purchase that is running.
    pub(super) running: Arc<()>,
}

struct Scripted(Arc<Mutex<Script>>);

#[async_trait::async_trait]
impl Market for Scripted {
    async fn listings(&self) -> Result<Vec<Listing>, Error> {
        Ok(self.0.lock().unwrap().listings.iter().map(|(listing, _)| listing.clone()).collect())
    }

    async fn probe(&self, _: &Listing) -> Result<(), Error> {
        Ok(())
    }

    async fn card(&self, listing: &Listing) -> Result<ModelCard, Error> {
        let card = {
            let mut script = self.0.lock().unwrap();
            script.cards_asked += 1;
            script.listings.iter().find(|(listed, _)| listed == listing).unwrap().1
        };
        if card.is_none() {
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
        Ok(card.unwrap_or_default())
    }

    async fn buy(&self, purchase: Purchase) -> Result<Delivery, Error> {
        let (acts, running) = {
            let mut script = self.0.lock().unwrap();
            script.bodies.push(String::from_utf8(purchase.body().into()).unwrap());
            (script.acts.clone(), script.running.clone())
        };
        purchase.promise(Promise::default()).await?;
        let whole = matches!(acts.last(), Some(Act::Whole(_)));
        let mut played = async_stream::try_stream! {
            let (_running, mut last) = (running, None);
            for act in acts {
                match act {
                    Act::Chunk(json) => yield json.to_string(),
                    Act::Whole(json) => last = Some(json.to_string()),
                    Act::Wait(time) => tokio::time::sleep(time).await,
                    Act::Refuse(fault) => Err(Error::Refused(fault))?,
                    Act::FailVerification => Err(Error::Invalid(infertab_broker::Invalid::Model))?,
                }
            }
            let fee = purchase.listing().offer.prices.fee(BILLED);
            purchase.pay(Bill { fee, usage: BILLED, complete: true, proof: json!({}) }).await?;
            if let Some(json) = last {
                yield json;
            }
        }
        .boxed();
        let first: Result<String, Error> = played.next().await.unwrap();
        Ok(match (whole, first?) {
            (true, json) => Delivery::Whole(json.into()),
            (false, first) => {
                Delivery::Stream(futures::stream::iter([Ok(first)]).chain(played).boxed())
            }
        })
    }
}

pub(super) struct Stage {
    pub(super) url: String,
    pub(super) journal: Journal,
    pub(super) script: Arc<Mutex<Script>>,
    pub(super) http: reqwest::Client,
}

impl Stage {
    pub(super) async fn new() -> Self {
        Self::with(|_, _| {}).await
    }

    pub(super) async fn with(set: impl FnOnce(&mut Options, &mut Access)) -> Self {
        let (mut options, mut access) = Default::default();
        set(&mut options, &mut access);
        let listings = vec![(listing("seller", "test", 1), Some(ModelCard::default()))];
        let script =
            Arc::new(Mutex::new(Script { acts: vec![says("Hi.")], listings, ..Script::default() }));
        let journal = Journal::in_memory().await.unwrap();
        let router =
            Router::builder(journal.clone(), Rules::default()).market(Scripted(script.clone()));
        let proxy = Proxy::bind(([127, 0, 0, 1], 0).into(), router.build(), access).await.unwrap();
        let url = format!("http://{}", proxy.address());
        tokio::spawn(proxy.with_options(options).serve(std::future::pending()));
        Self { url, journal, script, http: reqwest::Client::new() }
    }

    pub(super) fn play(&self, acts: impl Into<Vec<Act>>) {
        self.script.lock().unwrap().acts = acts.into();
    }

    pub(super) async fn key(&self, name: &str) -> String {
        self.journal.add_key(name, None, None).await.unwrap()
    }

    pub(super) fn at(&self, method: reqwest::Method, path: &str) -> reqwest::RequestBuilder {
        self.http.request(method, format!("{}/v1/{path}", self.url))
    }

    pub(super) async fn get(&self, path: &str) -> Response {
        Response::of(self.at(reqwest::Method::GET, path)).await
    }

    pub(super) fn request(&self, path: &str, fields: Value) -> reqwest::RequestBuilder {
        self.at(reqwest::Method::POST, path).json(&greeting(path, fields))
    }

    pub(super) async fn post(&self, path: &str, fields: Value) -> Response {
        Response::of(self.request(path, fields)).await
    }

    pub(super) fn bodies(&self) -> Vec<String> {
        self.script.lock().unwrap().bodies.clone()
    }

    /// The chat request that a request became.
    pub(super) async fn chat_for(&self, path: &str, fields: Value) -> Value {
        let response = self.post(path, fields).await;
        assert_eq!(response.status, 200, "{}", response.text);
        self.last_chat()
    }

    pub(super) fn last_chat(&self) -> Value {
        serde_json::from_str(self.bodies().last().unwrap()).unwrap()
    }
}

/// A request that says "hi" in the API at `path`, with `fields` on top.
pub(super) fn greeting(path: &str, fields: Value) -> Value {
    let mut body = match path {
        "responses" => json!({"model": "test", "input": "hi"}),
        _ => json!({"model": "test", "messages": [{"role": "user", "content": "hi"}]}),
    };
    body.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    body
}
