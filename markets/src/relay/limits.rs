//! How much one relay takes: what it states by NIP-11, and what it has shown.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use infertab_broker::{
    Reach,
    web::{self, Method, Web},
};
use nostr::event::Event;
use serde_json::Value;
use tokio::{
    sync::Mutex,
    time::{Instant, timeout},
};
use url::Url;

/// The largest message that is read from a relay.
pub(crate) const MAX_MESSAGE: usize = 512 << 10;
/// Every relay is taken to allow a message of this size, so none is asked.
pub(super) const SMALL: usize = 4 << 10;
/// strfry refuses a larger event by default, and states only the size of a message.
pub(super) const USUAL_EVENT: usize = 64 << 10;
/// No relay is expected to hang up on a message of this size without having stated a lower limit.
const HARMLESS: usize = 16 << 10;
const PATIENCE: Duration = Duration::from_secs(3);
const KEPT: Duration = Duration::from_secs(600);

/// The `limitation` of a relay's NIP-11 document.
#[derive(Clone, Copy, Default)]
pub(super) struct Stated {
    message: Option<usize>,
    content: Option<usize>,
    tags: Option<usize>,
    pub(super) subscriptions: Option<usize>,
}

pub(super) struct Limits {
    url: Url,
    reach: Reach,
    stated: Mutex<Option<(Instant, Stated)>>,
    largest_taken: AtomicUsize,
    smallest_refused: AtomicUsize,
}

impl Limits {
    pub(super) fn of(url: Url, reach: Reach) -> Self {
        let (largest_taken, smallest_refused) = (0.into(), usize::MAX.into());
        Self { url, reach, stated: Mutex::default(), largest_taken, smallest_refused }
    }

    /// A relay with no document states nothing.
    pub(super) async fn stated(&self) -> Stated {
        let mut known = self.stated.lock().await;
        if let Some((_, stated)) = known.filter(|(at, _)| at.elapsed() < KEPT) {
            return stated;
        }
        let document = timeout(PATIENCE, self.document()).await.ok().flatten().unwrap_or_default();
        let limit = |name: &str| {
            document["limitation"][name].as_u64().filter(|limit| *limit > 0)?.try_into().ok()
        };
        let stated = Stated {
            message: limit("max_message_length"),
            content: limit("max_content_length"),
            tags: limit("max_event_tags"),
            subscriptions: limit("max_subscriptions"),
        };
        known.insert((Instant::now(), stated)).1
    }

    async fn document(&self) -> Option<Value> {
        let url = self.url.as_str().replacen("ws", "http", 1);
        let request = Web::new(self.reach, PATIENCE).ok()?.request(Method::GET, &url).ok()?;
        let response = request.header("accept", "application/nostr+json").send().await.ok()?;
        serde_json::from_slice(&web::read(response, MAX_MESSAGE).await.ok()?).ok()
    }

    /// The stated limit that `event` is past, in a message of `size` bytes.
    pub(super) async fn objection(&self, event: &Event, size: usize) -> Option<String> {
        let Stated { message, content, tags, .. } = self.stated().await;
        let measures = [
            (size, message, "bytes"),
            (event.content.chars().count(), content, "characters"),
            (event.tags.len(), tags, "tags"),
        ];
        measures.into_iter().find_map(|(count, limit, unit)| {
            let limit = limit.filter(|limit| count > *limit)?;
            Some(format!("the event has {count} {unit}, and the relay's limit is {limit}"))
        })
    }

    /// Whether the relay might hang up on a message of this size.
    pub(super) async fn is_risky(&self, size: usize) -> bool {
        size > HARMLESS.max(self.largest_taken.load(Relaxed))
            && self.stated().await.message.is_none()
    }

    /// The size to which what can be split is cut.
    pub(super) async fn piece(&self) -> usize {
        let Stated { message, content, .. } = self.stated().await;
        let shown = self.smallest_refused.load(Relaxed) / 2;
        let shown = shown.max(self.largest_taken.load(Relaxed));
        message.into_iter().chain(content).fold(USUAL_EVENT.min(shown), usize::min)
    }

    pub(super) fn took(&self, size: usize) {
        self.largest_taken.fetch_max(size, Relaxed);
    }

    /// One past the usual size says nothing about those within it.
    pub(super) fn refused(&self, size: usize) {
        if size <= USUAL_EVENT {
            self.smallest_refused.fetch_min(size, Relaxed);
        }
    }
}
