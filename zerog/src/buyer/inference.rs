//! 0G's chat services, as a market.

use std::time::Duration;

use futures::{Stream, StreamExt};
use infertab_broker::{
    Error as BrokerError, Lag,
    journal::{Bill, Promise},
    routing::{Delivery, Listing, Market, Purchase},
};
use infertab_protocol::{Amount, Answer, Bounds, Fault, Request, Route, Usage, sse};
use reqwest::{Method, RequestBuilder, Response};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Buyer, web};
use crate::{
    Error, Proof, Service,
    proof::Exchange,
    service::{DEFAULT_MAX_TOKENS, TEE},
};

const RESPONSE_KEY: &str = "zg-res-key";
/// A provider signs after it has sent the answer.
const SIGNATURE_PAUSES: [u64; 6] = [0, 100, 300, 1000, 2000, 4000];

/// A request that the provider may bill for. If it is dropped unpaid, its whole cost is counted.
struct Sent {
    buyer: Buyer,
    service: Service,
    purchase: Purchase,
    bounds: Bounds,
    exchange: Exchange,
    id: Option<String>,
    answer: Answer,
    usage: Option<Usage>,
    counted: bool,
}

impl Sent {
    fn read(&mut self, piece: &Value) -> Result<(), Error> {
        if !piece["error"].is_null() {
            return Err(BrokerError::Refused(Fault::from_response(
                502,
                piece.to_string().as_bytes(),
            ))
            .into());
        }
        self.answer.absorb(&piece["choices"]);
        self.id = self.id.take().or(piece["id"].as_str().map(String::from));
        let count = |name: &str| piece["usage"][name].as_u64();
        if let (Some(input_tokens), Some(output_tokens)) =
            (count("prompt_tokens"), count("completion_tokens"))
        {
            self.usage = Some(Usage { input_tokens, cached_tokens: 0, output_tokens });
        }
        Ok(())
    }

    async fn proof(&self) -> Result<Proof, Error> {
        let id = self
            .id
            .as_deref()
            .ok_or(Error::Invalid("the answer has no id to ask its signature by".into()))?;
        let escaped =
            |text: &str| url::form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
        let path =
            format!("v1/proxy/signature/{}?model={}", escaped(id), escaped(&self.service.model));
        let mut reply = Ok(Value::Null);
        for pause in SIGNATURE_PAUSES {
            tokio::time::sleep(Duration::from_millis(pause)).await;
            reply = self.buyer.json(self.buyer.get(&self.service.url, &path)?).await;
            if reply.is_ok() {
                break;
            }
        }
        let unsigned = |cause: &dyn ToString| {
            Error::Invalid(format!("it gave no signature for its answer ({})", cause.to_string()))
        };
        match reply {
            Err(Error::Broker(BrokerError::Refused(fault))) if fault.status < 500 => {
                Err(unsigned(&fault))
            }
            reply => Proof::deserialize(reply?).map_err(|error| unsigned(&error)),
        }
    }

    async fn verify_and_record(mut self) -> Result<(), Error> {
        let (proof, signer) = (self.proof().await?, self.service.answer_signer());
        let most = Usage {
            input_tokens: self.bounds.input,
            cached_tokens: 0,
            output_tokens: self.bounds.output,
        };
        let usage = self.usage.unwrap_or(Usage {
            output_tokens: self.answer.most_tokens().min(most.output_tokens),
            ..most
        });
        if proof.signer() != Some(signer) {
            return Err(Error::Invalid(format!("the answer is not signed by {signer}")));
        } else if !proof.is_about(&self.exchange.text()) {
            return Err(Error::Invalid(
                "its signature is over other text than the hashes of this request and this answer"
                    .into(),
            ));
        } else if usage.input_tokens > most.input_tokens || usage.output_tokens > most.output_tokens
        {
            return Err(Error::Invalid("it bills more tokens than the request allows".into()));
        }
        let fee = self.service.fee(usage);
        self.counted = true;
        self.buyer.dealings(self.service.provider, move |dealings| dealings.fees += fee).await?;
        let proof = json!({"provider": self.service.provider, "text": proof.text, "signature": proof.signature, "signer": signer, "fee": fee});
        Ok(self.purchase.pay(Bill { fee, usage, complete: true, proof }).await?)
    }

    fn stream(mut self, mut response: Response) -> impl Stream<Item = Result<String, BrokerError>> {
        async_stream::try_stream! {
            let (mut parser, mut size, mut done, url) = (sse::Parser::default(), 0, false, self.service.url.clone());
            while let Some(bytes) = response.chunk().await.map_err(web::broken)? {
                size += bytes.len();
                self.exchange.pass(&bytes);
                let events = parser.push(&bytes).ok().filter(|_| size <= self.purchase.most_bytes());
                for event in events.ok_or_else(|| web::unreachable(&url, "its stream is past the limit on size"))? {
                    match event {
                        sse::Event::Data(data) if data == sse::DONE => done = true,
                        sse::Event::Data(data) => {
                            self.read(&serde_json::from_str(&data).unwrap_or_default())?;
                            yield data;
                        }
                        sse::Event::Comment(_) => self.purchase.keep_alive(),
                    }
                }
            }
            done.then_some(()).ok_or_else(|| web::unreachable(&url, "its stream broke off"))?;
            self.verify_and_record().await?;
        }
    }
}

impl Drop for Sent {
    fn drop(&mut self) {
        if let (false, Ok(runtime)) = (self.counted, tokio::runtime::Handle::try_current()) {
            let (buyer, provider, purchase) =
                (self.buyer.clone(), self.service.provider, self.purchase.clone());
            let cost: Amount = purchase.cost();
            purchase.lose();
            runtime.spawn(async move {
                buyer
                    .dealings(provider, move |dealings| dealings.fees += cost)
                    .await
                    .map(|()| purchase)
            });
        }
    }
}

/// The body to send, and whether the caller wants the usage in its stream. 0G's provider would add
/// the usage option itself, and then sign the hash of a body that the buyer never saw.
fn prepare(body: &[u8], request: &Request) -> (Vec<u8>, bool) {
    let mut json: Value = serde_json::from_slice(body).unwrap_or_else(|_| json!({}));
    let shown = json["stream_options"]["include_usage"] == true;
    if request.stream {
        json["stream_options"] = json!({"include_usage": true});
    }
    if json["max_tokens"].is_null() && json["max_completion_tokens"].is_null() {
        json["max_tokens"] = json!(request.limit);
    }
    (json.to_string().into_bytes(), shown)
}

/// 0G's refusals have no codes.
fn is_unfunded(fault: &Fault) -> bool {
    let message = fault.message.to_ascii_lowercase();
    fault.status < 429
        && ["account", "balance", "acknowledg"].iter().any(|word| message.contains(word))
}

impl Buyer {
    /// The service as it is now, unless it has changed since it was listed.
    async fn listed(&self, listing: &Listing) -> Result<Service, Error> {
        let service = self
            .0
            .chain
            .service(listing.seller.parse().map_err(|_| BrokerError::Relisted)?)
            .await?;
        if !service.acknowledged || service.listing(self.0.chain.rpc.chain_id()) != *listing {
            return Err(BrokerError::Relisted.into());
        }
        self.vet(service.provider, &service.url, service.signer, service.verifiability == TEE)
            .await
            .map(|()| service)
    }

    /// Sends a request again while the provider's node may lack the top-up that pays for it.
    async fn send_funded(&self, request: RequestBuilder) -> Result<Response, Error> {
        let mut lag = Lag::default();
        while let Some(copy) = request.try_clone() {
            match web::send(copy).await {
                Err(Error::Broker(BrokerError::Refused(fault)))
                    if is_unfunded(&fault) && lag.wait_after_write(&self.0.chain.rpc).await => {}
                response => return response,
            }
        }
        web::send(request).await
    }

    async fn chat(&self, purchase: Purchase) -> Result<Delivery, Error> {
        let service = self.listed(purchase.listing()).await?;
        let request = Request::parse(Route::Chat, purchase.body(), DEFAULT_MAX_TOKENS)
            .map_err(BrokerError::from)?;
        let (body, usage_shown) = prepare(purchase.body(), &request);
        let post = self.request(Method::POST, &service.url, "v1/proxy/chat/completions")?;
        let token = self.fund(&service, purchase.cost()).await?;
        purchase.promise(Promise::default()).await?;
        let (exchange, limit) = (Exchange::new(&body), purchase.most_bytes());
        let mut sent = Sent {
            buyer: self.clone(),
            service,
            purchase,
            bounds: request.bounds,
            exchange,
            id: None,
            answer: Answer::default(),
            usage: None,
            counted: false,
        };
        let post = post.bearer_auth(token).header("content-type", "application/json").body(body);
        let response = self.send_funded(post).await;
        let response = response.inspect_err(|error| {
            sent.counted = matches!(error, Error::Broker(BrokerError::Refused(_)))
        })?;
        // From here on the provider bills, so the request goes to no other.
        sent.purchase.commit(true);
        sent.id = response
            .headers()
            .get(RESPONSE_KEY)
            .and_then(|key| key.to_str().ok())
            .map(String::from);
        if request.stream {
            let is_usage = |chunk: &str| {
                serde_json::from_str::<Value>(chunk)
                    .is_ok_and(|chunk| chunk["choices"][0].is_null())
            };
            let wanted = move |chunk: &Result<String, _>| {
                std::future::ready(usage_shown || !chunk.as_deref().is_ok_and(is_usage))
            };
            return Ok(Delivery::Stream(sent.stream(response).filter(wanted).boxed()));
        }
        let body = web::body(response, limit).await?;
        sent.exchange.pass(&body);
        sent.read(&serde_json::from_slice(&body).unwrap_or_default())?;
        sent.verify_and_record().await.map(|()| Delivery::Whole(body))
    }
}

#[async_trait::async_trait]
impl Market for Buyer {
    async fn listings(&self) -> Result<Vec<Listing>, BrokerError> {
        Ok(self
            .0
            .chain
            .services()
            .await?
            .iter()
            .map(|service| service.listing(self.0.chain.rpc.chain_id()))
            .collect())
    }

    async fn probe(&self, listing: &Listing) -> Result<(), BrokerError> {
        let base = listing.offer.url.strip_suffix("/v1/proxy").unwrap_or_default();
        Ok(self.reach(base).await?)
    }

    async fn buy(&self, purchase: Purchase) -> Result<Delivery, BrokerError> {
        // The router's own limit on time ends once the provider bills.
        let (patience, url) =
            (purchase.timeout() + Duration::from_secs(200), purchase.listing().offer.url.clone());
        let bought = tokio::time::timeout(patience, self.chat(purchase)).await;
        Ok(bought.map_err(|_| web::unreachable(&url, "the answer ran past the time limit"))??)
    }

    fn requires_attestation(&self) -> bool {
        self.0.options.require_attestation
    }
}
