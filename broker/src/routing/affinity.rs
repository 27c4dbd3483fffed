//! Keeps a conversation with the service that has its prompt cached.

use std::{
    collections::HashMap,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use serde_json::Value;
use tokio::time::Instant;

use super::Listing;

/// No engine keeps an idle prompt for longer.
const KEPT_FOR: Duration = Duration::from_secs(3600);
const MOST_KEPT: usize = 10_000;

/// Names a conversation by its `prompt_cache_key`, or else by its messages before the first answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Conversation {
    id: u64,
    /// False for an opening request, which goes to whoever is best now.
    continues: bool,
}

impl Conversation {
    pub(super) fn of(request: &Value) -> Option<Self> {
        let (model, messages) = (request["model"].as_str()?, request["messages"].as_array()?);
        let key = request["prompt_cache_key"].as_str();
        let opening = messages.iter().take_while(|message| message["role"] != "assistant").count();
        let name = key.ok_or(&messages[..opening]);
        // Two that share an id would only share a provider, so a quick hash will do.
        let id = BuildHasherDefault::<DefaultHasher>::default().hash_one((model, name));
        Some(Self { id, continues: key.is_some() || opening < messages.len() })
    }
}

#[derive(Default)]
pub(super) struct Affinity(Mutex<HashMap<u64, (Instant, Arc<Listing>)>>);

impl Affinity {
    fn known(&self) -> MutexGuard<'_, HashMap<u64, (Instant, Arc<Listing>)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Who gave the conversation's last answer.
    pub(super) fn last(&self, conversation: Conversation) -> Option<Arc<Listing>> {
        let (at, listing) = self.known().get(&conversation.id)?.clone();
        (conversation.continues && at.elapsed() < KEPT_FOR).then_some(listing)
    }

    pub(super) fn remember(&self, conversation: Conversation, listing: Arc<Listing>) {
        let mut known = self.known();
        if known.len() >= MOST_KEPT {
            let mut times: Vec<_> = known.values().map(|(at, _)| *at).collect();
            let median = *times.select_nth_unstable(MOST_KEPT / 2).1;
            known.retain(|_, (at, _)| *at > median);
        }
        known.insert(conversation.id, (Instant::now(), listing));
    }
}
