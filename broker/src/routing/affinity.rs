//! Keeps a conversation with the service that has its prompt cached.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use infertab_protocol::{B256, keccak256};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::Listing;

/// No engine keeps an idle prompt for longer.
const KEPT_FOR: Duration = Duration::from_secs(3600);
const MOST_KEPT: usize = 10_000;

/// Names a conversation by its `prompt_cache_key`, or else by its messages before the first answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Conversation {
    id: B256,
    /// False for an opening request, which goes to whoever is best now.
    continues: bool,
}

impl Conversation {
    pub(super) fn of(body: &[u8]) -> Option<Self> {
        #[derive(Deserialize)]
        struct Chat {
            model: String,
            prompt_cache_key: Option<String>,
            messages: Vec<Value>,
        }
        let Chat { model, prompt_cache_key, messages } = serde_json::from_slice(body).ok()?;
        let opening = messages.iter().take_while(|message| message["role"] != "assistant").count();
        let continues = prompt_cache_key.is_some() || opening < messages.len();
        let name = prompt_cache_key.map_or_else(|| json!(messages[..opening]), Value::from);
        Some(Self { id: keccak256(format!("{model} {name}")), continues })
    }
}

#[derive(Default)]
pub(super) struct Affinity(Mutex<HashMap<B256, (Instant, Arc<Listing>)>>);

impl Affinity {
    fn known(&self) -> MutexGuard<'_, HashMap<B256, (Instant, Arc<Listing>)>> {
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
