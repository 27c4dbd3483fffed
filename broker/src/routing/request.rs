//! A request on its way through the router, and the room that it needs in the budgets.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use infertab_protocol::{Amount, Bounds, ModelCard, Request, Route, flow::Flow, form};
use tokio::time::Instant;

use super::{
    Listing, Purchase, RouteError, Rules, affinity::Conversation, candidate::Candidate,
    purchase::Order,
};
use crate::{
    evidence::Hidden,
    inference::Body,
    journal::{Entry, Journal},
};

/// The output that prices are compared on, for a request that sets no limit.
const USUAL_OUTPUT: u32 = 256;
/// How long a request waits for others to leave room in a budget.
const WAIT_FOR_ROOM: Duration = Duration::from_secs(30);

/// A request that is parsed, and ready for [`Router::send_parsed`](super::Router::send_parsed).
#[derive(Clone)]
pub struct RoutedRequest {
    pub(super) began: Instant,
    pub(super) conversation: Option<Conversation>,
    body: Arc<Body>,
    key: Option<String>,
}

impl RoutedRequest {
    /// Reads the JSON `body`. `key` names the journal's key whose budgets also apply.
    pub fn new(route: Route, body: Bytes, key: Option<&str>) -> Result<Self, RouteError> {
        let json = Request::json(&body)?;
        let request = Request::of_json(route, &json, USUAL_OUTPUT)?;
        let body = match form::is_plain(&json) {
            true => Body::parsed(request, body.slice_ref(form::without_mark(&body))),
            false => {
                let plain = form::plain(&body).into_owned();
                Body::parsed(Request::parse(route, &plain, USUAL_OUTPUT)?, plain.into())
            }
        };
        let (conversation, began) = (Conversation::of(&json), Instant::now());
        Ok(Self { began, conversation, body: body.into(), key: key.map(String::from) })
    }

    /// The same with logprobs and a seed, if it can carry them.
    pub(super) fn for_audit(&self, seed: u32) -> Option<(Hidden, Self)> {
        let route = self.request().route;
        let (hidden, bytes) = Hidden::by(route, &self.body.bytes, seed)?;
        let body = Body::parsed(Request::parse(route, &bytes, USUAL_OUTPUT).ok()?, bytes.into());
        Some((hidden, Self { body: body.into(), ..self.clone() }))
    }

    pub(super) fn bytes(&self) -> Bytes {
        self.body.bytes.clone()
    }

    /// What it asks for.
    pub fn request(&self) -> &Request {
        &self.body.request
    }

    /// The name of its key.
    pub fn key(&self) -> Option<&str> {
        self.key.as_deref()
    }

    /// The request as a service reads it, and what must be reserved before it is sent there.
    fn bounds(&self, listing: &Listing, flow: Option<Flow>) -> (Request, Bounds) {
        let mut request = self.request().with_default_limit(listing.offer.default_max_tokens);
        let bounds = flow.map_or(request.bounds, |flow| flow.apply(&mut request));
        (request, bounds)
    }

    /// Says which part of the request makes most of its cost at a service.
    pub(super) fn largest_part(&self, listing: &Listing, card: ModelCard) -> String {
        let ((request, Bounds { input, output, .. }), prices) =
            (self.bounds(listing, Flow::of(&card)), listing.offer.prices);
        let text = request.bounds.likely_input * 4;
        if prices.output * output > prices.input * input {
            format!(
                "Most of the request's cost is for up to {output} output tokens, which max_tokens can lower"
            )
        } else if request.media > 0 && input > text * 2 {
            let count = request.media;
            format!(
                "Most of the request's cost is for its {count} pictures or other media, with which the prompt can be {input} tokens"
            )
        } else {
            format!("Most of the request's cost is for its prompt, which can be {input} tokens")
        }
    }

    pub(super) async fn reserve(
        &self,
        Candidate { listing, worth, .. }: &Candidate,
        card: ModelCard,
        has_fallback: bool,
        rules: &Rules,
        journal: &Journal,
    ) -> Result<Purchase, RouteError> {
        let reserve = async |flow| {
            let (request, bounds) = self.bounds(listing, flow);
            let order = Order {
                body: Some(self.body.clone()),
                flow,
                has_fallback,
                ..Order::new(listing.clone(), listing.cost(bounds), *worth, rules)
            };
            let model = request.model.unwrap_or_else(|| listing.offer.model.clone());
            order.reserve(model, self.key(), journal).await
        };
        let flow = Flow::of(&card);
        let narrow = flow.map(|flow| flow.narrowed(listing.offer.default_max_tokens));
        match reserve(flow).await {
            // With no limit, an answer runs to the end of the budget, however near that is.
            Err(error)
                if error.lifted_by().is_some() && !self.request().has_limit && narrow != flow =>
            {
                reserve(narrow).await
            }
            reserved => reserved,
        }
    }
}

impl Purchase {
    /// Reserves the flat price of something that is not routed, such as a tool call, in the same
    /// budgets. One unit of the listing's currency counts as `worth` coins.
    pub async fn reserve(
        listing: Listing,
        worth: Amount,
        key: Option<&str>,
        rules: &Rules,
        journal: &Journal,
    ) -> Result<Self, RouteError> {
        let (cost, model) = (listing.flat_price, listing.offer.model.clone());
        Order::new(listing.into(), cost, worth, rules).reserve(model, key, journal).await
    }
}

impl Order {
    async fn reserve(
        self,
        model: String,
        key: Option<&str>,
        journal: &Journal,
    ) -> Result<Purchase, RouteError> {
        let (listing, worth) = (&self.listing, self.worth);
        let in_coins = self.within_limit(self.cost)?;
        let entry = Entry {
            key: key.unwrap_or_default().into(),
            market: listing.market.into(),
            seller: listing.seller.clone(),
            service: listing.offer.name.clone(),
            model,
            currency: listing.currency.clone(),
            worth,
        };
        let reserve = || {
            let (order, own_journal) = (self.clone(), journal.clone());
            let own =
                move |row, room: Amount| Purchase::new(order, own_journal, row, room.per(worth));
            journal.reserve(entry.clone(), in_coins, self.daily, own)
        };
        Ok(journal.wait_for_room(WAIT_FOR_ROOM, reserve).await??)
    }
}
