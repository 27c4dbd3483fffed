//! Several relays as one: reconnected, with each event once and its signature checked.

mod connection;

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError, Weak},
    time::Duration,
};

use indexmap::IndexSet;
use infertab_broker::Reach;
use nostr::{
    event::{Event, EventId},
    filter::{Filter, MatchEventOptions},
};
use serde_json::json;
use tokio::{
    sync::mpsc,
    time::{Instant, timeout, timeout_at},
};
use url::Url;

pub(crate) use self::connection::MAX_MESSAGE;
use self::connection::{Command, Connection, Sink, Standing};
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
/// How long an event is offered to relays that are away.
const PUBLISH_TIME: Duration = Duration::from_secs(30);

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

impl Relays {
    /// Starts connecting to relays that the user has chosen.
    pub fn new(urls: impl IntoIterator<Item = Url>) -> Self {
        Self { connections: Vec::new(), open: Arc::default() }.others(urls, Reach::Anywhere)
    }

    /// The relays that a stranger names. Unless the user has chosen them too, `reach` applies.
    pub fn named_by_stranger<'a>(
        &self,
        urls: impl IntoIterator<Item = &'a str>,
        reach: Reach,
    ) -> Self {
        self.others(urls.into_iter().filter_map(|url| parse_url(url).ok()).take(MOST_RELAYS), reach)
    }

    fn others(&self, urls: impl IntoIterator<Item = Url>, reach: Reach) -> Self {
        let mut open = self.open.lock().unwrap_or_else(PoisonError::into_inner);
        open.retain(|_, connection| connection.strong_count() > 0);
        let connect = |url: Url| {
            let connection = open.get(&url).and_then(Weak::upgrade);
            let connection = connection.unwrap_or_else(|| Connection::start(url.clone(), reach));
            open.insert(url, Arc::downgrade(&connection));
            connection
        };
        let urls: IndexSet<Url> = urls.into_iter().collect();
        Self { connections: urls.into_iter().map(connect).collect(), open: self.open.clone() }
    }

    /// Their URLs.
    pub fn urls(&self) -> impl Iterator<Item = &Url> {
        self.connections.iter().map(|connection| &connection.url)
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
        let id = format!("{:x}", random())[..32].to_owned();
        let mut request = vec![json!("REQ"), json!(id)];
        request.extend(filters.iter().map(|filter| json!(filter)));
        let ((sender, events), (ready, mut answers)) =
            (mpsc::channel(QUEUE), mpsc::unbounded_channel());
        for connection in &self.connections {
            let sink = Sink {
                request: json!(request).to_string(),
                events: sender.clone(),
                ready: Some(ready.clone()),
                refused: false,
            };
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
                Standing::Failed(cause) => failure = failure.and(Some(cause)),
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
        let message = fits(event)?;
        let (taken, mut answers) = mpsc::unbounded_channel();
        for connection in &self.connections {
            connection.send(Command::Publish {
                id: event.id,
                message: message.clone(),
                until: Instant::now() + PUBLISH_TIME,
                taken: taken.clone(),
            });
        }
        drop(taken);
        let mut cause = "none replied".into();
        let first = async {
            while let Some(Standing::Failed(reason)) = Some(answers.recv().await?) {
                cause = reason;
            }
            Some(())
        };
        let taken = timeout(PUBLISH_TIME, first).await.ok().flatten();
        taken.ok_or_else(|| Error::Relay(format!("no relay took the event ({cause})")))
    }
}

/// The message that publishes an event, unless it is too large.
pub(crate) fn fits(event: &Event) -> Result<String, Error> {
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
mod tests {
    use futures::{SinkExt, StreamExt};
    use nostr::key::Keys;
    use serde_json::Value;

    use super::*;
    use crate::event::{Draft, kinds};

    #[tokio::test]
    async fn what_a_relay_forges_repeats_or_adds_is_dropped() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = parse_url(&format!("ws://{}", listener.local_addr().unwrap())).unwrap();
        let [note, other] =
            [1, 7].map(|kind| json!(Draft::new(kind, "true").sign(&Keys::generate())));
        let mut forged = note.clone();
        forged["content"] = json!("false");
        tokio::spawn(async move {
            let mut socket =
                tokio_tungstenite::accept_async(listener.accept().await.unwrap().0).await.unwrap();
            let request: Value =
                serde_json::from_slice(&socket.next().await.unwrap().unwrap().into_data()).unwrap();
            let events = [&forged, &other, &json!(7), &note, &note]
                .map(|event| json!(["EVENT", request[1], event]));
            for message in events.into_iter().chain([json!(["EOSE", request[1]])]) {
                socket.send(message.to_string().into()).await.unwrap();
            }
            socket.next().await
        });
        let events = Relays::new([url]).fetch(kinds([1])).await.unwrap();
        assert_eq!(events.iter().map(|event| event.content.as_str()).collect::<Vec<_>>(), ["true"]);
    }

    #[tokio::test]
    async fn a_strangers_relay_may_not_be_on_loopback() {
        let relay = crate::dev::Relay::start(0, Duration::ZERO).await.unwrap();
        let named = Relays::new([]).named_by_stranger([relay.url().as_str()], Reach::Public);
        assert!(
            named.fetch(kinds([1])).await.unwrap_err().to_string().contains("loopback or private")
        );
    }
}
