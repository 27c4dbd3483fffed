//! Several relays as one: reconnected, with each event once and its signature checked.

mod connection;
mod limits;
mod queue;
mod refusal;
mod session;

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError, Weak, atomic::Ordering::Relaxed},
    time::Duration,
};

use indexmap::IndexSet;
use infertab_broker::Reach;
use nostr::{
    event::{Event, EventId},
    filter::{Filter, MatchEventOptions},
    key::Keys,
};
use serde_json::json;
use tokio::{
    sync::mpsc,
    time::{Instant, timeout_at},
};
use url::Url;

use self::{
    connection::{Command, Connection},
    limits::{Limits, SMALL, USUAL_EVENT},
    queue::{Outgoing, PUBLISH_TIME, Standing},
    session::{Relay, Sink},
};
pub(crate) use self::{limits::MAX_MESSAGE, session::AUTH};
use crate::{Error, event::random};

/// How many relays a stranger can send us to.
const MOST_RELAYS: usize = 8;
/// The events that a subscription holds unread. More are dropped.
const QUEUE: usize = 1024;
const REMEMBERED: usize = 8192;
const FETCHED: usize = 500;
/// How long the first relay may take to answer a subscription, and the others after it.
const FIRST_ANSWER: Duration = Duration::from_secs(10);
const LATER_ANSWERS: Duration = Duration::from_secs(1);
/// How many bytes can be encrypted into one event on most relays.
pub(crate) const USUAL_ROOM: usize = room_in(USUAL_EVENT);

/// A set of relays. Clones, and sets made by [`Relays::named_by_stranger`], share connections.
#[derive(Clone)]
pub struct Relays {
    connections: Vec<Arc<Connection>>,
    open: Arc<Mutex<HashMap<Url, Weak<Connection>>>>,
}

/// The events that match some filters, from now until it is dropped.
pub struct Subscription {
    id: String,
    relays: Relays,
    filters: Vec<Filter>,
    events: mpsc::Receiver<Event>,
    seen: IndexSet<EventId>,
}

/// A relay's URL, as people write it.
pub fn parse_url(text: &str) -> Result<Url, &'static str> {
    let url = Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "ws" | "wss"));
    url.ok_or("a relay's URL starts with wss:// or ws://")
}

/// NIP-44 pads by up to a quarter and then writes base64, and the event has tags and a signature.
const fn room_in(event: usize) -> usize {
    (event - 1024) * 3 / 5
}

impl Relays {
    /// Starts connecting to relays that the user has chosen. One that asks who is there is given
    /// a throw-away key.
    pub fn new(urls: impl IntoIterator<Item = Url>) -> Self {
        Self::known_as(urls, &Keys::generate())
    }

    /// The same, but a relay that requires NIP-42 is shown `keys`.
    pub fn known_as(urls: impl IntoIterator<Item = Url>, keys: &Keys) -> Self {
        Self { connections: Vec::new(), open: Arc::default() }.others(urls, Reach::Anywhere, keys)
    }

    /// The relays that a stranger names. Unless the user has chosen them too, `reach` applies.
    pub fn named_by_stranger<'a>(
        &self,
        urls: impl IntoIterator<Item = &'a str>,
        reach: Reach,
    ) -> Self {
        let urls = urls.into_iter().filter_map(|url| parse_url(url).ok());
        self.others(urls.take(MOST_RELAYS), reach, &Keys::generate())
    }

    fn others(&self, urls: impl IntoIterator<Item = Url>, reach: Reach, keys: &Keys) -> Self {
        let mut open = self.open.lock().unwrap_or_else(PoisonError::into_inner);
        open.retain(|_, connection| connection.strong_count() > 0);
        let connect = |url: Url| {
            let connection = open.get(&url).and_then(Weak::upgrade);
            let connection = connection.unwrap_or_else(|| {
                let (limits, keys) = (Limits::of(url.clone(), reach), keys.clone());
                let relay = Relay { url: url.clone(), reach, keys, limits, keeps_up: false.into() };
                Connection::start(relay).into()
            });
            open.insert(url, Arc::downgrade(&connection));
            connection
        };
        let urls: IndexSet<Url> = urls.into_iter().collect();
        Self { connections: urls.into_iter().map(connect).collect(), open: self.open.clone() }
    }

    /// Their URLs.
    pub fn urls(&self) -> impl Iterator<Item = &Url> {
        self.connections.iter().map(|connection| &connection.relay.url)
    }

    /// Whether any of them would take an event soon.
    pub(crate) fn keep_up(&self) -> bool {
        self.connections.iter().any(|connection| connection.relay.keeps_up.load(Relaxed))
    }

    /// How many bytes can be encrypted into an event that all of them take. They are not asked
    /// when `wanted` bytes fit anywhere.
    pub(crate) async fn room(&self, wanted: usize) -> usize {
        if wanted <= room_in(SMALL) {
            return room_in(SMALL);
        }
        let pieces = self.connections.iter().map(|connection| connection.relay.limits.piece());
        let pieces = futures::future::join_all(pieces).await;
        room_in(pieces.into_iter().fold(USUAL_EVENT, usize::min).max(SMALL))
    }

    /// Returns once the relays have sent what they hold, so that no later event is missed. A relay
    /// that is away joins when it is back.
    pub async fn subscribe(&self, filters: impl IntoIterator<Item = Filter>) -> Subscription {
        self.listen(filters.into_iter().collect()).await.0
    }

    /// Like [`subscribe`](Self::subscribe), but fails when no relay answers.
    pub async fn watch(
        &self,
        filters: impl IntoIterator<Item = Filter>,
    ) -> Result<Subscription, Error> {
        match self.listen(filters.into_iter().collect()).await {
            (subscription, None) => Ok(subscription),
            (_, Some(cause)) => Err(Error::Relay(format!("no relay answers ({cause})"))),
        }
    }

    async fn listen(&self, filters: Vec<Filter>) -> (Subscription, Option<String>) {
        let id = format!("{:x}", random())[..16].to_owned();
        let mut request = vec![json!("REQ"), json!(id)];
        request.extend(filters.iter().map(|filter| json!(filter)));
        let ((sender, events), (ready, mut answers)) =
            (mpsc::channel(QUEUE), mpsc::unbounded_channel());
        for connection in &self.connections {
            let sink = Sink::new(json!(request).to_string(), sender.clone(), ready.clone());
            connection.send(Command::Subscribe(id.clone(), sink));
        }
        drop(ready);
        let subscription =
            Subscription { id, relays: self.clone(), filters, events, seen: IndexSet::new() };
        let (mut deadline, mut failure) =
            (Instant::now() + FIRST_ANSWER, Some("none replied".into()));
        while let Ok(Some(answer)) = timeout_at(deadline, answers.recv()).await {
            match answer {
                Standing::Ready => {
                    (deadline, failure) = (deadline.min(Instant::now() + LATER_ANSWERS), None)
                }
                Standing::Failed(cause) | Standing::Noted(cause) => {
                    failure = failure.and(Some(cause))
                }
                Standing::TooLarge(_) | Standing::Queued => {}
            }
        }
        (subscription, failure)
    }

    /// Up to 500 stored events from each relay, the newest first. Of a replaceable event, only the
    /// latest version.
    pub async fn fetch(&self, filter: Filter) -> Result<Vec<Event>, Error> {
        let mut subscription = self.watch([filter.limit(FETCHED)]).await?;
        subscription.events.close();
        let mut events = Vec::new();
        while let Some(event) = subscription.receive().await {
            events.push(event);
        }
        events.sort_by_key(|event| (std::cmp::Reverse(event.created_at), event.id));
        let mut versions = IndexSet::new();
        events.retain(|event| address(event).is_none_or(|address| versions.insert(address)));
        Ok(events)
    }

    /// Returns when one relay has taken the event. It still goes to the others.
    pub async fn publish(&self, event: &Event) -> Result<(), Error> {
        self.offer(event, false).await
    }

    /// Fails if every relay has stated a limit that `event` is past.
    pub(crate) async fn check(&self, event: &Event) -> Result<(), Error> {
        let (size, mut cause) = (fits(event)?.len(), None);
        for relay in self.connections.iter().map(|it| &it.relay).filter(|_| size > SMALL) {
            let Some(objection) = relay.limits.objection(event, size).await else { return Ok(()) };
            cause = Some(relay.says(&objection));
        }
        cause.map_or(Ok(()), |cause| Err(too_large(&cause)))
    }

    /// The same as [`publish`](Self::publish), for an event that nobody has paid for. A relay
    /// that limits the rate gets it last.
    pub(crate) async fn publish_spare(&self, event: &Event) -> Result<(), Error> {
        self.offer(event, true).await
    }

    async fn offer(&self, event: &Event, is_spare: bool) -> Result<(), Error> {
        let (message, (answers, mut heard)) = (fits(event)?, mpsc::unbounded_channel());
        for connection in &self.connections {
            let (message, answers) = (message.clone(), answers.clone());
            connection.publish(event, Outgoing { id: event.id, message, is_spare, answers });
        }
        drop(answers);
        let (mut deadline, mut cause) = (Instant::now() + PUBLISH_TIME, "none replied".into());
        let mut past_limit = None;
        while let Ok(Some(answer)) = timeout_at(deadline, heard.recv()).await {
            match answer {
                Standing::Ready => return Ok(()),
                Standing::Failed(reason) | Standing::Noted(reason) => cause = reason,
                Standing::TooLarge(reason) => past_limit = Some(reason),
                Standing::Queued => deadline = Instant::now() + PUBLISH_TIME,
            }
        }
        Err(match past_limit {
            Some(cause) => too_large(&cause),
            None => Error::Relay(format!("no relay took the event ({cause})")),
        })
    }
}

fn too_large(cause: &str) -> Error {
    Error::Request(format!("a message is too large for the relay ({cause})"))
}

/// The message that publishes an event, unless it is too large.
fn fits(event: &Event) -> Result<String, Error> {
    let message = Some(json!(["EVENT", event]).to_string())
        .filter(|message| message.len() <= MAX_MESSAGE / 2);
    message.ok_or_else(|| {
        Error::Request(format!(
            "a message is past the limit of {} KiB for an event",
            MAX_MESSAGE >> 11
        ))
    })
}

/// What the versions of a replaceable event have in common.
pub(crate) fn address(event: &Event) -> Option<String> {
    let name = if event.kind.is_addressable() {
        event.tags.identifier().unwrap_or_default()
    } else {
        String::new()
    };
    (event.kind.is_addressable() || event.kind.is_replaceable())
        .then(|| format!("{}:{}:{name}", event.kind, event.pubkey))
}

impl Subscription {
    /// The next event. With no relay at all, it waits for ever.
    pub async fn next(&mut self) -> Event {
        match self.receive().await {
            Some(event) => event,
            None => std::future::pending().await,
        }
    }

    /// A relay is a stranger too: it may repeat, forge, or send what was not asked for.
    async fn receive(&mut self) -> Option<Event> {
        loop {
            let event = self.events.recv().await?;
            let asked = self
                .filters
                .iter()
                .any(|filter| filter.match_event(&event, MatchEventOptions::new()));
            if asked && !self.seen.contains(&event.id) && event.verify().is_ok() {
                if self.seen.len() == REMEMBERED {
                    self.seen.drain(..REMEMBERED / 4);
                }
                self.seen.insert(event.id);
                return Some(event);
            }
        }
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        for connection in &self.relays.connections {
            connection.send(Command::Close(self.id.clone()));
        }
    }
}

#[cfg(test)]
mod tests;
