//! A request on its way through the router, and the room that it needs in the budgets.

use std::{sync::Arc, time::Duration};

use infertab_protocol::{Amount, Request, Route, form};
use tokio::time::{Instant, timeout};

use super::{Listing, Purchase, RouteError, Rules, candidate::Candidate, purchase::Order};
use crate::{
    Error,
    journal::{Admission, Entry, Journal},
    store::StoreError,
};

/// The output that prices are compared on, for a request that sets no limit.
const USUAL_OUTPUT: u32 = 256;
/// How long a request waits for others to leave room in a budget.
const WAIT_FOR_ROOM: Duration = Duration::from_secs(30);
/// Another process's requests end unannounced.
const POLL_FOR_ROOM: Duration = Duration::from_millis(250);

pub(super) struct Wish<'a> {
    pub(super) route: Route,
    pub(super) request: Request,
    pub(super) began: Instant,
    body: Arc<[u8]>,
    key: Option<&'a str>,
}

impl<'a> Wish<'a> {
    pub(super) fn new(route: Route, body: &[u8], key: Option<&'a str>) -> Result<Self, RouteError> {
        let request = Request::parse(route, body, USUAL_OUTPUT)?;
        Ok(Self { route, body: form::plain(body).into(), key, request, began: Instant::now() })
    }

    pub(super) async fn reserve(
        &self,
        Candidate { listing, worth, .. }: &Candidate,
        has_fallback: bool,
        rules: &Rules,
        journal: &Journal,
    ) -> Result<Purchase, RouteError> {
        let request = Request::parse(self.route, &self.body, listing.offer.default_max_tokens)?;
        let order = Order {
            listing: listing.clone(),
            route: self.route,
            body: self.body.clone(),
            cost: listing.cost(request.bounds),
            has_fallback,
            most_bytes: rules.max_response,
            timeout: rules.timeout,
        };
        let model = request.model.unwrap_or_else(|| listing.offer.model.clone());
        order.reserve(model, *worth, self.key, rules, journal).await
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
        let order = Order {
            listing: listing.into(),
            route: Route::Chat,
            body: Arc::default(),
            cost,
            has_fallback: false,
            most_bytes: rules.max_response,
            timeout: rules.timeout,
        };
        order.reserve(model, worth, key, rules, journal).await
    }
}

impl Order {
    async fn reserve(
        self,
        model: String,
        worth: Amount,
        key: Option<&str>,
        rules: &Rules,
        journal: &Journal,
    ) -> Result<Purchase, RouteError> {
        let (listing, began) = (&self.listing, Instant::now());
        let (in_coins, limit) = (self.cost.at(worth), rules.per_request);
        if in_coins > limit {
            return Err(Error::RequestTooDear { cost: in_coins, limit }.into());
        }
        let entry = Entry {
            key: key.unwrap_or_default().into(),
            market: listing.market.into(),
            seller: listing.seller.clone(),
            service: listing.offer.name.clone(),
            model,
            currency: listing.currency.clone(),
            worth,
        };
        loop {
            let released = journal.released.notified();
            let order = self.clone();
            let (journal, entry, per_day) = (journal.clone(), entry.clone(), rules.per_day);
            let patient = began.elapsed() < WAIT_FOR_ROOM;
            // In a task of its own, so that a reservation gets an owner even if the caller has left.
            let admission = tokio::spawn(async move {
                match journal.reserve(entry, in_coins, per_day).await? {
                    Admission::Reserved(row, room) => {
                        Ok(Some(Purchase::new(order, journal, row, room.per(worth))))
                    }
                    Admission::Crowded(_) if patient => Ok(None),
                    Admission::Crowded(over) | Admission::Refused(over) => {
                        Err(RouteError::from(over))
                    }
                }
            });
            match admission.await.map_err(|error| StoreError(error.to_string()))?? {
                Some(purchase) => return Ok(purchase),
                None => drop(timeout(POLL_FOR_ROOM, released).await),
            }
        }
    }
}
