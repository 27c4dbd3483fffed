//! Providers' model lists, which hold the models, prices and limits that the chain does not.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use futures::StreamExt;
use infertab_broker::{Error as BrokerError, routing::Listing};
use serde_json::Value;
use tokio::time::{Instant, timeout};

use super::Buyer;
use crate::{Error, Service};

const FRESH_FOR: Duration = Duration::from_secs(60);
const KEPT_FOR: Duration = Duration::from_secs(3600);
/// How long the listings wait for all providers together.
const ASKING_TIME: Duration = Duration::from_secs(5);
/// For a provider of one model. The chain names that, and a purchase asks again for its prices.
const BRIEFLY: Duration = Duration::from_secs(2);
const ASKED_TOGETHER: usize = 64;
const MOST_MODELS: usize = 1000;
const LONGEST_ID: usize = 256;

type Entries = Arc<[Value]>;

/// The last list from each URL, and when it was read.
#[derive(Default)]
pub(super) struct ModelLists(Mutex<HashMap<String, (Instant, Entries)>>);

impl ModelLists {
    fn all(&self) -> MutexGuard<'_, HashMap<String, (Instant, Entries)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn last(&self, base: &str) -> Option<(Instant, Entries)> {
        self.all().get(base).cloned()
    }

    fn keep(&self, base: &str, list: Entries) {
        let mut all = self.all();
        all.retain(|_, (at, _)| at.elapsed() < KEPT_FOR);
        all.insert(base.into(), (Instant::now(), list));
    }

    pub(super) fn forget(&self, base: &str) {
        self.all().remove(base);
    }
}

/// A model that several upstreams serve is listed once for each, and billed as the first.
fn entries(mut list: Value) -> Entries {
    let Some(Value::Array(all)) = list.get_mut("data").map(Value::take) else {
        return Entries::default();
    };
    let mut seen = HashSet::new();
    let is_new = |entry: &Value| {
        let id = entry["id"].as_str().filter(|id| (1..=LONGEST_ID).contains(&id.len()));
        id.is_some_and(|id| seen.insert(id.to_owned()))
    };
    all.into_iter().filter(is_new).take(MOST_MODELS).collect()
}

impl Buyer {
    /// It is empty where a provider has no such route. One that fails keeps its last list.
    pub(super) async fn model_list(&self, base: &str) -> Result<Entries, Error> {
        let last = match self.0.model_lists.last(base) {
            Some((at, fresh)) if at.elapsed() < FRESH_FOR => return Ok(fresh),
            last => last,
        };
        let read = match (self.json(self.get(base, "v1/models")?).await, last) {
            (Ok(list), _) => entries(list),
            (Err(_), Some((_, last))) => return Ok(last),
            (Err(Error::Broker(BrokerError::Refused(fault))), None) if fault.status < 429 => {
                Entries::default()
            }
            (Err(error), None) => return Err(error),
        };
        self.0.model_lists.keep(base, read.clone());
        Ok(read)
    }

    /// A listing for each model of these services. It asks their providers, and of one that does
    /// not reply within a few seconds gives what the chain says.
    pub async fn listings_of(&self, services: &[Service]) -> Vec<Listing> {
        let asking = futures::stream::iter(services.iter().filter(|service| service.is_bought()))
            .for_each_concurrent(ASKED_TOGETHER, |service| async {
                let patience = if service.has_more_models() { ASKING_TIME } else { BRIEFLY };
                timeout(patience, self.model_list(service.base())).await.ok();
            });
        timeout(ASKING_TIME, asking).await.ok();
        let chain_id = self.0.chain.rpc.chain_id();
        let listings = services.iter().flat_map(|service| {
            let list = self.0.model_lists.last(service.base()).map(|(_, list)| list);
            let models = service.models(&list.unwrap_or_default());
            models.into_iter().map(move |model| service.listing_of(&model, chain_id))
        });
        listings.collect()
    }
}

#[test]
fn a_list_gives_each_model_once_and_no_more_than_the_limit() {
    use serde_json::json;

    let odd =
        json!([{"id": "a", "n": 1}, {"id": "a", "n": 2}, {"id": ""}, {"id": "b".repeat(257)}, 7]);
    assert_eq!(entries(json!({"data": odd}))[..], [json!({"id": "a", "n": 1})]);
    let many: Vec<_> = (0..2000).map(|id| json!({"id": id.to_string()})).collect();
    assert_eq!(entries(json!({"data": many})).len(), MOST_MODELS);
    assert!(entries(json!("<html>")).is_empty());
}
