//! The worker: it keeps to both caps, and is paid from the client's deposit.

use infertab_protocol::Route;
use nostr::{
    event::{Event, EventId},
    filter::Filter,
};
use serde_json::{Value, json};

use super::{Call, NEGOTIATE, NOTE, Response, VERSION, ZAPS, message::is_known};
use crate::{
    Error,
    config::Offer,
    event::{Draft, Read, kinds},
    lightning::Msat,
    seller::{Job, Order, Pay, Placed, Request, Stand, Work, account_of_key, fresh},
};

/// What a chat template is taken to add to a prompt.
const TEMPLATE_TOKENS: u64 = 32;

pub(crate) fn filters(stand: &Stand) -> Vec<Filter> {
    let functions = stand.functions.offers.keys().copied();
    if functions.len() == 0 {
        Vec::new()
    } else {
        vec![kinds([NOTE]).events(functions).since(fresh())]
    }
}

/// The function that an event names, of those that this worker answers.
fn function<'a>(stand: &'a Stand, event: &Event) -> Option<(EventId, &'a Offer)> {
    let mut named = event.values("e").filter_map(|id| EventId::from_hex(id).ok());
    named.find_map(|id| Some((id, stand.functions.offers.get(&id)?)))
}

/// A call as this worker would run it.
struct Plan {
    route: Route,
    body: String,
    /// The most that it will charge.
    price: Msat,
    /// What it would cost with no cap.
    uncapped: Msat,
    /// The client's total cap.
    cap: Msat,
    /// Whether the caps leave room for any answer.
    acceptable: bool,
}

fn plan(stand: &Stand, offer: &Offer, event: &Event) -> Result<Plan, Error> {
    let version = event.json()["version"].as_str().is_some_and(is_known);
    if !version {
        return Err(Error::Request("this worker speaks version 0.1.x".into()));
    }
    let call: Call = serde_json::from_str(&event.content)
        .map_err(|error| Error::Request(format!("the call is malformed: {error}")))?;
    let mut args = call.args;
    args.retain(|name, value| !value.is_null() && !name.starts_with("stream"));
    let route = match (args.contains_key("messages"), args.contains_key("prompt")) {
        (true, false) => Route::Chat,
        (false, true) => Route::Completion,
        _ => {
            return Err(Error::Request(
                "the arguments need either `messages` or a `prompt`".into(),
            ));
        }
    };
    let request = stand.sales.check(&offer.service, route, json!(args).to_string().as_bytes())?;
    let (each, prompt) = (offer.token_msat, Offer::prompt_tokens(&request) + TEMPLATE_TOKENS);
    let affordable = call.max_total_cost.0.checked_div(each.0).unwrap_or(u64::MAX);
    let limit = request.limit.min(affordable.saturating_sub(prompt) / request.choices.max(1));
    args.retain(|name, _| !["max_completion_tokens", "n_predict"].contains(&name.as_str()));
    args.insert("max_tokens".into(), limit.into());
    Ok(Plan {
        route,
        body: json!(args).to_string(),
        price: each * prompt.saturating_add(limit.saturating_mul(request.choices)),
        uncapped: each * prompt.saturating_add(request.bounds.output),
        cap: call.max_total_cost,
        acceptable: limit > 0 && each <= call.max_iteration_cost,
    })
}

fn response_to(call: &Event, second: impl ToString, offer: &Offer, response: Response) -> Draft {
    let payment = (offer.token_msat > Msat::ZERO).then(|| ZAPS.into());
    let response =
        Response { iteration_cost: offer.token_msat, version: VERSION.into(), payment, ..response };
    Draft::new(NOTE, json!(response)).tag("e", call.id).tag("e", second).tag("p", call.pubkey)
}

fn failure(words: &str) -> Response {
    Response { err: json!({"message": words}).to_string().into(), ..Response::default() }
}

/// Whether a note is a call that this worker may answer. Results and feedback name the function
/// too, and feedback is logged here.
pub(crate) fn is_request(stand: &Stand, event: &Event) -> bool {
    let (content, Some((_, offer))) = (event.json(), function(stand, event)) else { return false };
    if let Some(score @ 0..=9) = content["score"].as_u64() {
        tracing::info!(service = offer.service, score, client = %event.pubkey, "D4 feedback");
    }
    !(content["args"].is_null() && content["max_total_cost"].is_null())
}

pub(crate) async fn turn_away(stand: &Stand, call: &Event, words: &str) -> Result<(), Error> {
    let Some((id, offer)) = function(stand, call) else { return Ok(()) };
    stand.cashier.decline(call, Job::D4 { call: call.clone().into() }).await?;
    stand.mention(response_to(call, id, offer, failure(words))).await
}

pub(crate) async fn respond(stand: &Stand, event: Event) -> Result<(), Error> {
    let Some((id, offer)) = function(stand, &event) else { return Ok(()) };
    if stand.cashier.book.order(&event.id.to_hex()).await?.is_some() {
        return Ok(());
    }
    let Plan { price, uncapped, cap, acceptable, .. } = match plan(stand, offer, &event) {
        Ok(plan) => plan,
        Err(error) => {
            return stand
                .mention(response_to(&event, id, offer, failure(&error.for_customer())))
                .await;
        }
    };
    if !acceptable {
        let price = Response { total_cost: uncapped, ..Response::default() };
        return stand.mention(response_to(&event, NEGOTIATE, offer, price)).await;
    }
    let (account, job) =
        (Some(account_of_key(event.pubkey)), Job::D4 { call: event.clone().into() });
    let request = Request::new(Some(event.id.to_hex()), account, job, price, Pay::Prepaid);
    match stand.cashier.place(request).await? {
        Placed::New(_) => see_to(stand, &event).await,
        Placed::Known => Ok(()),
        Placed::Short(needed) => {
            stand.cashier.decline(&event, Job::D4 { call: event.clone().into() }).await?;
            // A client deposits no more than its cap.
            let needed = Some(needed.rounded_up()).filter(|it| *it <= cap).or(Some(needed));
            let terms = Response { total_cost: price, needed, ..Response::default() };
            stand.say(response_to(&event, NEGOTIATE, offer, terms)).await
        }
    }
}

pub(crate) async fn see_to(stand: &Stand, call: &Event) -> Result<(), Error> {
    let function = function(stand, call);
    let work = async |order: Order| {
        let (id, offer) = function.ok_or(Error::Peer("the function is no longer served".into()))?;
        let Plan { route, body, .. } = plan(stand, offer, call)?;
        let (body, receipt) = stand.serve_whole(&order.id, &offer.service, route, body).await?;
        let mut result: Value = serde_json::from_str(&body).unwrap_or_default();
        let (mut more_results, args) = (false, call.json()["args"].take());
        let last = args["messages"].as_array().and_then(|messages| messages.last());
        let begun = last
            .filter(|last| last["role"] == "assistant" && args["continue_final_message"] == true);
        let begun = begun.and_then(|last| last["content"].as_str()).unwrap_or_default();
        for choice in result["choices"]
            .as_array_mut()
            .into_iter()
            .flatten()
            .filter(|choice| choice.is_object())
        {
            more_results |= choice["finish_reason"] == "length";
            // llama.cpp repeats the message that it continues, and vLLM does not.
            if let Some(Value::String(content)) = choice.pointer_mut("/message/content") {
                *content = content.strip_prefix(begun).unwrap_or(content).into();
            }
            // The specification's samples answer a `prompt` with a message.
            if choice["message"].is_null() {
                choice["message"] = json!({"role": "assistant", "content": choice["text"]});
            }
        }
        let usage = receipt.message.usage;
        let total_cost =
            (offer.token_msat * (usage.input_tokens + usage.output_tokens)).min(order.price);
        let result = result.to_string().into();
        let response = Response { result, total_cost, more_results, ..Response::default() };
        stand.say(response_to(call, id, offer, response)).await?;
        Ok(Work { unused: order.price - total_cost, ..Work::default() })
    };
    let closed = stand.cashier.see_to(&call.id.to_hex(), work).await?;
    match (closed.and_then(|order| order.failure()), function) {
        (Some(words), Some((id, offer))) => {
            stand.say(response_to(call, id, offer, failure(&words))).await
        }
        _ => Ok(()),
    }
}
