//! The client: it calls one worker or several, pays ahead within its caps, and compares.

use std::time::Duration;

use infertab_broker::{
    journal::Journal,
    routing::{Delivery, Listing, Market, Purchase, Rules},
};
use nostr::{
    event::{Event, EventId},
    key::PublicKey,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::{Instant, timeout_at};

use super::{
    Call, HANDLER, MARKET, NOTE, Response, VERSION, ZAPS,
    deposit::deposit,
    message::{is_known, unwrapped},
};
use crate::{
    Buyer, Error,
    buyer::{LightningPayment, Served, Terms, chat, seller_of},
    event::{Draft, Read, ago, kinds, random},
    lightning::Msat,
    relay::Subscription,
};

const STALE: u64 = 15 * 60;
/// How long a call that names no worker waits for one.
const OPEN_CALL: Duration = Duration::from_secs(30);
/// The least that a worker takes as a deposit.
const LEAST_DEPOSIT: Msat = Msat::from_sats(1);

/// The D4 market.
#[derive(Clone)]
pub struct D4(pub Buyer);

/// A model that a worker has announced.
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct Function {
    /// The event that defines it.
    pub id: EventId,
    /// Other people's functions that the same service answers.
    #[serde(default)]
    pub also: Vec<EventId>,
    /// The service's name.
    pub service: String,
    /// Its model.
    pub model: String,
    /// The price of a token.
    pub iteration_cost: Msat,
    default_max_tokens: Option<u64>,
}

/// One worker's result.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Answered {
    /// Who gave it.
    pub worker: PublicKey,
    /// The result's event, for feedback and for a continuation.
    pub event: EventId,
    /// The result.
    pub result: Value,
    /// What the worker charged.
    #[serde(rename = "costMsat")]
    pub cost: Msat,
    /// Whether a [continued](Call::continued) call would get more.
    pub more_results: bool,
}

/// What several workers made of one call.
#[derive(Debug)]
#[non_exhaustive]
pub struct Comparison {
    /// The results. The one that most workers gave comes first.
    pub answers: Vec<Answered>,
    /// How many workers gave that one.
    pub agreeing: usize,
    /// The workers that gave none.
    pub failures: Vec<(PublicKey, Error)>,
}

impl Answered {
    /// A model's answer, or else the whole result. Ids and dates play no part in a comparison.
    pub fn text(&self) -> String {
        match self.result["choices"][0]["message"]["content"].as_str() {
            Some(content) => content.into(),
            None if self.result["choices"].is_array() => chat::text_of(&self.result),
            None => self.result.to_string(),
        }
    }
}

fn listing(worker: PublicKey, terms: Terms<'_>) -> Listing {
    let mut listing = terms.listing(MARKET, worker);
    listing.public = true;
    listing
}

impl D4 {
    /// The functions of the workers that are up.
    pub async fn functions(&self) -> Result<Vec<(PublicKey, Function)>, Error> {
        let workers =
            self.0.relays.fetch(kinds([HANDLER]).identifier(MARKET).since(ago(STALE))).await?;
        let of = |worker: &Event| {
            let (key, functions) =
                (worker.pubkey, Vec::<Function>::deserialize(&worker.json()["functions"]));
            functions.into_iter().flatten().map(move |function| (key, function))
        };
        Ok(workers.iter().flat_map(of).collect())
    }

    /// Calls `function` on `call.results` workers: the given ones, or else the cheapest that
    /// announce it, or else the first to respond. Each may charge up to the caps. `after` is the
    /// result that it continues.
    pub async fn call(
        &self,
        function: EventId,
        call: &Call,
        workers: &[PublicKey],
        after: Option<EventId>,
        rules: &Rules,
    ) -> Result<Comparison, Error> {
        let (name, mut workers) = (function.to_hex(), workers.to_vec());
        let capped = |worker| {
            listing(
                worker,
                Terms {
                    name: &name,
                    model: &name,
                    url: "",
                    // A deposit is whole satoshis, and what the call does not use stays the client's.
                    fixed: call.max_total_cost.rounded_up(),
                    per_token: Msat::ZERO,
                    default_max_tokens: None,
                },
            )
        };
        if workers.is_empty() {
            let mut announced = self.functions().await?;
            announced.retain(|(_, known)| known.id == function || known.also.contains(&function));
            announced.sort_by_key(|(_, known)| known.iteration_cost);
            for (worker, _) in announced {
                if workers.len() < call.results
                    && !workers.contains(&worker)
                    && self.0.objection(&capped(worker), rules).await?.is_none()
                {
                    workers.push(worker);
                }
            }
        }
        let mut firsts: Vec<_> = workers.into_iter().map(|worker| (worker, None)).collect();
        if firsts.is_empty() {
            let (mut responses, deadline) = (
                self.post(function, call, None, after).await?,
                Instant::now() + OPEN_CALL.min(rules.timeout),
            );
            while firsts.len() < call.results
                && let Some(first) = next_response(&mut responses, deadline).await
            {
                if firsts.iter().all(|(worker, _)| *worker != first.0.pubkey) {
                    firsts.push((first.0.pubkey, Some(first)));
                }
            }
        }
        if firsts.is_empty() {
            return Err(Error::Peer("no worker responded to this function".into()));
        }
        let ask = async |(worker, first)| {
            let bought = async {
                self.buy_from(
                    self.0.reserve(capped(worker), None, rules).await?,
                    function,
                    call,
                    after,
                    first,
                )
                .await
            };
            bought.await.map_err(|error| (worker, error))
        };
        let (mut answers, mut failures) = (Vec::new(), Vec::new());
        for outcome in futures::future::join_all(firsts.into_iter().map(ask)).await {
            outcome
                .map(|answer| answers.push(answer))
                .unwrap_or_else(|failure| failures.push(failure));
        }
        let texts: Vec<_> = answers.iter().map(Answered::text).collect();
        let votes = |answer: &Answered| texts.iter().filter(|text| **text == answer.text()).count();
        answers.sort_by_cached_key(|answer| std::cmp::Reverse(votes(answer)));
        Ok(Comparison { agreeing: answers.first().map_or(0, votes), answers, failures })
    }

    /// Scores a result in public, from 0 for unacceptable to 9 for perfect.
    pub async fn feedback(&self, result: EventId, score: u8) -> Result<(), Error> {
        if score > 9 {
            return Err(Error::Request("a score is from 0 to 9".into()));
        }
        let found = self.0.relays.fetch(kinds([NOTE]).id(result)).await?;
        let event = found.first().ok_or(Error::Request("no relay has this result".into()))?;
        // A result names its call and its function, in either order. Of the two, the call has arguments.
        let named = event.values("e").filter_map(|id| EventId::from_hex(id).ok());
        let notes = self.0.relays.fetch(kinds([NOTE]).ids(named.chain([result]))).await?;
        let is_call = |id: &&str| {
            notes.iter().any(|note| note.id.to_hex() == *id && note.json()["args"].is_object())
        };
        let draft = Draft::new(NOTE, json!({"score": score, "version": VERSION})).tag("e", result);
        self.0
            .relays
            .publish(
                &draft
                    .each("e", event.values("e").find(|id| !is_call(id)))
                    .tag("p", event.pubkey)
                    .sign(&self.0.keys),
            )
            .await
    }

    async fn post(
        &self,
        function: EventId,
        call: &Call,
        worker: Option<PublicKey>,
        after: Option<EventId>,
    ) -> Result<Subscription, Error> {
        let draft = Draft::new(NOTE, json!(call))
            .tag("e", function)
            .each("e", after)
            .each("p", worker)
            .tag("salt", random());
        let event = draft.sign(&self.0.keys);
        let filter = worker
            .into_iter()
            .fold(kinds([NOTE]).event(event.id), |filter, worker| filter.author(worker));
        let responses = self.0.relays.watch([filter]).await?;
        self.0.relays.publish(&event).await.map(|()| responses)
    }

    async fn buy_from(
        &self,
        purchase: Purchase,
        function: EventId,
        call: &Call,
        after: Option<EventId>,
        first: Option<(Event, Response)>,
    ) -> Result<Answered, Error> {
        let worker = seller_of(purchase.listing())?;
        let mut payment = LightningPayment::begin(&self.0, purchase).await?;
        let deadline = payment.deadline;
        let ask = async |after| {
            let response =
                next_response(&mut self.post(function, call, Some(worker), after).await?, deadline)
                    .await;
            response.ok_or(Error::Peer("the worker's result did not come in time".into()))
        };
        let exchange = async {
            let (mut event, mut response) = match first {
                Some(first) => first,
                None => ask(after).await?,
            };
            if is_negotiation(&response) && within(call, &response) && response.payment.is_some() {
                if response.payment.as_deref() != Some(ZAPS) {
                    return Err(Error::Peer(format!(
                        "the worker is paid in another way than `{ZAPS}`"
                    )));
                }
                deposit(
                    &self.0,
                    &mut payment,
                    &event,
                    response.needed.unwrap_or(response.total_cost),
                )
                .await?;
                (event, response) = ask(Some(event.id)).await?;
            }
            judge(call, &event, response)
        };
        let answered = exchange.await.map(|answer| {
            let served = Served {
                usage: chat::usage(&answer.result),
                evidence: json!({"result": answer.event, "costMsat": answer.cost}),
            };
            (answer, served)
        });
        payment.end(answered).await
    }
}

/// Anyone can reply to a note, so what is no response is passed over.
async fn next_response(
    responses: &mut Subscription,
    deadline: Instant,
) -> Option<(Event, Response)> {
    while Instant::now() < deadline {
        let event = timeout_at(deadline, responses.next()).await.ok()?;
        if let Ok(response) = serde_json::from_str(&event.content) {
            return Some((event, response));
        }
    }
    None
}

fn is_negotiation(response: &Response) -> bool {
    response.result.is_null() && response.err.is_null()
}

fn within(call: &Call, response: &Response) -> bool {
    is_known(&response.version)
        && response.iteration_cost <= call.max_iteration_cost
        && response.total_cost <= call.max_total_cost
}

fn judge(call: &Call, event: &Event, response: Response) -> Result<Answered, Error> {
    let (each, total) = (response.iteration_cost.0, response.total_cost.0);
    if !is_known(&response.version) {
        Err(Error::peer("the worker speaks another version", response.version))
    } else if !response.err.is_null() {
        Err(Error::peer(
            "the call failed",
            chat::error_words(&json!({"error": unwrapped(&response.err)})).unwrap_or_default(),
        ))
    } else if is_negotiation(&response) {
        Err(Error::Peer(format!(
            "the worker asks {each} msat an iteration, and {total} msat in all. To accept, call again with those caps"
        )))
    } else if !within(call, &response) {
        Err(Error::Cheated(format!(
            "it charged {each} msat an iteration and {total} msat in all, which is above the caps"
        )))
    } else {
        Ok(Answered {
            worker: event.pubkey,
            event: event.id,
            result: unwrapped(&response.result),
            cost: response.total_cost,
            more_results: response.more_results,
        })
    }
}

#[async_trait::async_trait]
impl Market for D4 {
    async fn listings(&self) -> Result<Vec<Listing>, infertab_broker::Error> {
        let listed = |(worker, function): &(PublicKey, Function)| {
            let fixed =
                if function.iteration_cost == Msat::ZERO { Msat::ZERO } else { LEAST_DEPOSIT };
            let (url, Function { service: name, model, .. }) = (&function.id.to_hex(), function);
            listing(
                *worker,
                Terms {
                    name,
                    model,
                    url,
                    fixed,
                    per_token: function.iteration_cost,
                    default_max_tokens: function.default_max_tokens,
                },
            )
        };
        Ok(self.functions().await?.iter().map(listed).collect())
    }

    /// A worker that is listed has lately said that it is up, and the protocol has no free question.
    async fn probe(&self, listing: &Listing) -> Result<(), infertab_broker::Error> {
        Ok(self.0.can_pay(listing)?)
    }

    async fn buy(&self, purchase: Purchase) -> Result<Delivery, infertab_broker::Error> {
        let ((request, stream), offer) =
            (chat::unstreamed(purchase.body())?, &purchase.listing().offer);
        let function =
            EventId::from_hex(&offer.url).map_err(|_| infertab_broker::Error::Relisted)?;
        let cap = |amount| Msat::within(amount).max(Msat(1));
        let call = Call::new(
            request.as_object().cloned().unwrap_or_default(),
            cap(offer.prices.output),
            cap(purchase.cost()),
        );
        let answered = self.buy_from(purchase, function, &call, None, None).await?;
        Ok(chat::deliver(chat::answered(answered.result)?, stream))
    }

    async fn recover(&self, _: &Journal) -> Result<(), infertab_broker::Error> {
        Ok(self.0.recover().await?)
    }
}
