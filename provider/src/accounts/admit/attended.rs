//! The requests that this gateway is seeing to.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use infertab_protocol::ChatId;
use tokio::sync::watch;

use crate::accounts::book::Allowed;

/// For each, how many tasks have it, since copies of one header can arrive together, and what its
/// customer has allowed.
type Requests = HashMap<ChatId, (usize, watch::Sender<Allowed>)>;

#[derive(Clone, Default)]
pub(super) struct Attended(Arc<Mutex<Requests>>);

impl Attended {
    fn all(&self) -> MutexGuard<'_, Requests> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn enter(&self, id: ChatId) -> watch::Sender<Allowed> {
        let mut all = self.all();
        let (count, allowed) = all.entry(id).or_default();
        *count += 1;
        allowed.clone()
    }

    pub(super) fn leave(&self, id: ChatId) {
        let mut all = self.all();
        if let Some((count, allowed)) = all.remove(&id).filter(|(count, _)| *count > 1) {
            all.insert(id, (count - 1, allowed));
        }
    }

    pub(super) fn has(&self, id: ChatId) -> bool {
        self.all().contains_key(&id)
    }

    /// Tells the request's sale, if that runs here.
    pub(super) fn allow(&self, id: ChatId, update: Allowed) {
        if let Some((_, allowed)) = self.all().get(&id) {
            allowed.send_if_modified(|allowed| allowed.merge(update));
        }
    }
}
