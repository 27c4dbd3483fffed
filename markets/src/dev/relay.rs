use std::{
    collections::{HashMap, VecDeque},
    io,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use futures::{SinkExt, StreamExt};
use nostr::{
    event::Event,
    filter::{Filter, MatchEventOptions},
};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::broadcast,
    task::JoinSet,
    time::Instant,
};
use tokio_tungstenite::tungstenite::{Message, protocol::WebSocketConfig};
use tokio_util::task::AbortOnDropHandle;
use url::Url;

use crate::relay::{MAX_MESSAGE, address};

const STORED: usize = 20_000;

/// A NIP-01 relay on loopback. Dropping it closes every connection.
pub struct Relay {
    url: Url,
    _server: AbortOnDropHandle<()>,
}

struct Shared {
    events: Mutex<VecDeque<(Instant, Arc<Event>)>>,
    live: broadcast::Sender<Arc<Event>>,
    replay: Duration,
}

impl Relay {
    /// Some clients publish before they subscribe, and work only where ephemeral events are kept.
    pub const USUAL_REPLAY: Duration = Duration::from_secs(60);

    /// Listens on `port`, or on a free one for 0. Ephemeral events are kept for `replay`.
    pub async fn start(port: u16, replay: Duration) -> io::Result<Self> {
        let listener = TcpListener::bind(("127.0.0.1", port)).await?;
        let url = format!("ws://{}", listener.local_addr()?).parse().map_err(io::Error::other)?;
        let shared = Arc::new(Shared {
            events: Mutex::default(),
            live: broadcast::Sender::new(4096),
            replay,
        });
        let server = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                connections.spawn(shared.clone().converse(stream));
            }
        });
        Ok(Self { url, _server: AbortOnDropHandle::new(server) })
    }

    /// Where it listens.
    pub fn url(&self) -> &Url {
        &self.url
    }
}

fn wanted(filters: &[Filter], event: &Event) -> bool {
    filters.iter().any(|filter| filter.match_event(event, MatchEventOptions::new()))
}

impl Shared {
    async fn converse(self: Arc<Self>, stream: TcpStream) -> Option<()> {
        stream.set_nodelay(true).ok();
        let limits = WebSocketConfig::default().max_message_size(Some(MAX_MESSAGE));
        let mut socket =
            tokio_tungstenite::accept_async_with_config(stream, Some(limits)).await.ok()?;
        let (mut live, mut subscriptions) =
            (self.live.subscribe(), HashMap::<String, Vec<Filter>>::new());
        loop {
            let replies = tokio::select! {
                biased;
                event = live.recv() => {
                    let event = event.ok()?;
                    let asking = subscriptions.iter().filter(|(_, filters)| wanted(filters, &event));
                    asking.map(|(id, _)| json!(["EVENT", id, *event])).collect()
                }
                message = socket.next() => match message?.ok()? {
                    Message::Text(text) => self.answer(serde_json::from_str(&text).unwrap_or_default(), &mut subscriptions),
                    _ => Vec::new(),
                },
            };
            for reply in replies {
                socket.send(Message::text(reply.to_string())).await.ok()?;
            }
        }
    }

    fn answer(
        &self,
        message: Vec<Value>,
        subscriptions: &mut HashMap<String, Vec<Filter>>,
    ) -> Vec<Value> {
        match (message.first().and_then(Value::as_str), message.get(1..).unwrap_or_default()) {
            (Some("EVENT"), [event]) => {
                match Event::deserialize(event).ok().filter(|event| event.verify().is_ok()) {
                    Some(valid) => {
                        self.store(valid.into());
                        vec![json!(["OK", event["id"], true, ""])]
                    }
                    None => vec![json!(["OK", event["id"], false, "invalid: bad id or signature"])],
                }
            }
            (Some("REQ"), [Value::String(id), filters @ ..]) => {
                let Ok(filters) =
                    filters.iter().map(Filter::deserialize).collect::<Result<Vec<_>, _>>()
                else {
                    return vec![json!(["CLOSED", id, "invalid: bad filter"])];
                };
                let stored = filters.iter().flat_map(|filter| self.find(filter));
                let replies = stored
                    .map(|event| json!(["EVENT", id, *event]))
                    .chain([json!(["EOSE", id])])
                    .collect();
                subscriptions.insert(id.clone(), filters);
                replies
            }
            (Some("CLOSE"), [Value::String(id)]) => {
                subscriptions.remove(id);
                Vec::new()
            }
            _ => vec![json!(["NOTICE", "invalid: not a NIP-01 message"])],
        }
    }

    fn events(&self) -> std::sync::MutexGuard<'_, VecDeque<(Instant, Arc<Event>)>> {
        let mut events = self.events.lock().unwrap_or_else(PoisonError::into_inner);
        events.retain(|(at, event)| !event.kind.is_ephemeral() || at.elapsed() < self.replay);
        events
    }

    fn store(&self, event: Arc<Event>) {
        let (mut events, name) = (self.events(), address(&event));
        let same = |(_, old): &(Instant, Arc<Event>)| {
            old.id == event.id || (name.is_some() && address(old) == name)
        };
        if let Some(place) = events.iter().position(same) {
            if events[place].1.created_at > event.created_at {
                return;
            }
            events.remove(place);
        }
        if events.len() == STORED {
            events.pop_front();
        }
        events.push_back((Instant::now(), event.clone()));
        self.live.send(event).ok();
    }

    /// The last that arrived, up to the filter's limit.
    fn find(&self, filter: &Filter) -> Vec<Arc<Event>> {
        let mut found: Vec<_> = self.events().iter().map(|(_, event)| event.clone()).collect();
        found.retain(|event| wanted(std::slice::from_ref(filter), event));
        found.split_off(found.len().saturating_sub(filter.limit.unwrap_or(STORED)))
    }
}
