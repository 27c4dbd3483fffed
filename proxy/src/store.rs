//! Responses that later requests may name. They stay in memory, and those unused longest go first.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use hashlink::LinkedHashMap;
use serde_json::value::RawValue;

/// What an allocation and its pointer take, roughly.
const OVERHEAD: usize = 48;

/// One turn. It holds only what it added, so a conversation takes room in proportion to its length.
pub(crate) struct Stored {
    pub(crate) previous: Option<String>,
    pub(crate) input: Vec<Box<RawValue>>,
    pub(crate) output: Vec<Box<RawValue>>,
    pub(crate) response: String,
}

impl Stored {
    pub(crate) fn items(&self) -> impl Iterator<Item = &RawValue> {
        self.input.iter().chain(&self.output).map(|item| &**item)
    }

    fn bytes(&self) -> usize {
        self.response.len() + self.items().map(|item| item.get().len() + OVERHEAD).sum::<usize>()
    }
}

/// The name of an API key, and the id of a response.
type Name = (Option<String>, String);

#[derive(Default)]
struct Held {
    responses: LinkedHashMap<Name, Arc<Stored>>,
    bytes: usize,
}

pub(crate) struct ResponseStore {
    most_bytes: usize,
    held: Mutex<Held>,
}

fn name(key: Option<&str>, id: &str) -> Name {
    (key.map(String::from), id.into())
}

impl ResponseStore {
    pub(crate) fn new(most_bytes: usize) -> Self {
        Self { most_bytes, held: Mutex::default() }
    }

    fn held(&self) -> MutexGuard<'_, Held> {
        self.held.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns whether it fits.
    pub(crate) fn put(&self, key: Option<&str>, id: &str, stored: Stored) -> bool {
        let bytes = stored.bytes();
        if bytes > self.most_bytes {
            return false;
        }
        let mut held = self.held();
        held.bytes += bytes;
        while held.bytes > self.most_bytes
            && let Some((_, oldest)) = held.responses.pop_front()
        {
            held.bytes -= oldest.bytes();
        }
        held.responses.insert(name(key, id), Arc::new(stored));
        true
    }

    pub(crate) fn get(&self, key: Option<&str>, id: &str) -> Option<Arc<Stored>> {
        self.held().responses.to_back(&name(key, id)).cloned()
    }

    pub(crate) fn remove(&self, key: Option<&str>, id: &str) -> Option<Arc<Stored>> {
        let mut held = self.held();
        held.responses.remove(&name(key, id)).inspect(|removed| held.bytes -= removed.bytes())
    }
}

#[test]
fn the_response_unused_longest_makes_room() {
    let store = ResponseStore::new(300);
    let put = |id, bytes| {
        let response = "x".repeat(bytes);
        store.put(None, id, Stored { previous: None, input: vec![], output: vec![], response })
    };
    assert!(put("a", 100) && put("b", 100) && put("c", 100) && !put("huge", 301));
    store.get(None, "a").unwrap();
    put("d", 100);
    store.remove(None, "c").unwrap();
    put("e", 100);
    let kept = ["a", "b", "c", "d", "e"].map(|id| store.get(None, id).is_some());
    assert_eq!(kept, [true, false, false, true, true]);
}
