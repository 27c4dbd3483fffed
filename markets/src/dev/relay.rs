//! A relay on loopback.

use std::{
    collections::{HashMap, VecDeque},
    io,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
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
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::broadcast,
    task::JoinSet,
    time::Instant,
};
use tokio_tungstenite::tungstenite::{Message, protocol::WebSocketConfig};
use tokio_util::task::AbortOnDropHandle;
use url::Url;

use super::relay_habits::{Allowance, RelayHabits};
use crate::{
    event::{Read, genuine, random},
    relay::{AUTH, address},
};

const STORED: usize = 20_000;
const NEEDS_AUTH: &str = "auth-required: say who you are";

/// A NIP-01 relay on loopback. Dropping it closes every connection.
pub struct Relay {
    url: Url,
    shared: Arc<Shared>,
    _server: AbortOnDropHandle<()>,
}

struct Shared {
    events: Mutex<VecDeque<(Instant, Arc<Event>)>>,
    live: broadcast::Sender<Arc<Event>>,
    habits: RelayHabits,
    /// Each socket's subscriptions, by its challenge.
    subscriptions: Mutex<HashMap<String, HashMap<String, Vec<Filter>>>>,
    refusals: AtomicUsize,
    put_off: Mutex<Option<u16>>,
}

/// One socket.
struct Client {
    challenge: String,
    is_admitted: bool,
    allowance: Allowance,
}

impl Relay {
    /// Some clients publish before they subscribe, and work only where ephemeral events are kept.
    pub const USUAL_REPLAY: Duration = Duration::from_secs(60);

    /// Listens on `port`, or on a free one for 0. Ephemeral events are kept for `replay`.
    pub async fn start(port: u16, replay: Duration) -> io::Result<Self> {
        Self::with_habits(port, RelayHabits { replay, ..RelayHabits::default() }).await
    }

    /// The same, with the limits and habits of another relay.
    pub async fn with_habits(port: u16, habits: RelayHabits) -> io::Result<Self> {
        let listener = TcpListener::bind(("127.0.0.1", port)).await?;
        let url = format!("ws://{}", listener.local_addr()?).parse().map_err(io::Error::other)?;
        let shared = Arc::new(Shared {
            events: Mutex::default(),
            live: broadcast::Sender::new(4096),
            habits,
            subscriptions: Mutex::default(),
            refusals: 0.into(),
            put_off: Mutex::default(),
        });
        let serving = shared.clone();
        let server = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                connections.spawn(serving.clone().serve(stream));
            }
        });
        Ok(Self { url, shared, _server: AbortOnDropHandle::new(server) })
    }

    /// Where it listens.
    pub fn url(&self) -> &Url {
        &self.url
    }

    /// Answers `rate-limited` to every event of one kind, or with `None` no longer.
    pub fn put_off(&self, kind: Option<u16>) {
        *self.shared.put_off.lock().unwrap_or_else(PoisonError::into_inner) = kind;
    }

    /// How many events and subscriptions it has refused.
    pub fn refusals(&self) -> usize {
        self.shared.refusals.load(Relaxed)
    }
}

fn wanted(filters: &[Filter], event: &Event) -> bool {
    filters.iter().any(|filter| filter.match_event(event, MatchEventOptions::new()))
}

impl Shared {
    async fn serve(self: Arc<Self>, mut stream: TcpStream) -> Option<()> {
        stream.set_nodelay(true).ok();
        let mut head = [0; 4096];
        let length = stream.peek(&mut head).await.ok()?;
        if String::from_utf8_lossy(&head[..length]).contains("application/nostr+json") {
            stream.read_exact(&mut head[..length]).await.ok()?;
            let document = self.habits.document();
            let response = format!(
                "HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-type: application/nostr+json\r\n\r\n{document}"
            );
            return stream.write_all(response.as_bytes()).await.ok();
        }
        let mut client = Client {
            challenge: format!("{:x}", random()),
            is_admitted: !self.habits.requires_auth,
            allowance: Allowance::new(self.habits.events_per_minute),
        };
        self.converse(stream, &mut client).await;
        self.subscriptions().remove(&client.challenge).map(drop)
    }

    async fn converse(&self, stream: TcpStream, client: &mut Client) -> Option<()> {
        let limits = WebSocketConfig::default().max_message_size(Some(self.habits.message_bytes));
        let mut socket =
            tokio_tungstenite::accept_async_with_config(stream, Some(limits)).await.ok()?;
        let mut live = self.live.subscribe();
        let mut replies =
            Vec::from_iter((!client.is_admitted).then(|| json!(["AUTH", client.challenge])));
        loop {
            for reply in replies {
                socket.send(Message::text(reply.to_string())).await.ok()?;
            }
            replies = tokio::select! {
                biased;
                event = live.recv() => {
                    let (event, all) = (event.ok()?, self.subscriptions());
                    let own = all.get(&client.challenge).into_iter().flatten();
                    let asking = own.filter(|(_, filters)| wanted(filters, &event));
                    asking.map(|(id, _)| json!(["EVENT", id, *event])).collect()
                }
                message = socket.next() => match message?.ok()? {
                    Message::Text(text) => self.answer(serde_json::from_str(&text).unwrap_or_default(), client),
                    _ => Vec::new(),
                },
            };
        }
    }

    fn answer(&self, message: Vec<Value>, client: &mut Client) -> Vec<Value> {
        let ok = |event: &Value, taken: Result<(), &str>| {
            self.refusals.fetch_add(taken.is_err().into(), Relaxed);
            vec![json!(["OK", event["id"], taken.is_ok(), taken.err().unwrap_or_default()])]
        };
        match (message.first().and_then(Value::as_str), message.get(1..).unwrap_or_default()) {
            (Some("EVENT"), [event]) => ok(event, self.take(event, client)),
            (Some("AUTH"), [event]) => ok(event, self.admit(event, client)),
            (Some("REQ"), [Value::String(id), filters @ ..]) => {
                self.subscribe(id, filters, client).unwrap_or_else(|refusal| {
                    self.refusals.fetch_add(1, Relaxed);
                    vec![refusal]
                })
            }
            (Some("CLOSE"), [Value::String(id)]) => {
                self.subscriptions().get_mut(&client.challenge).map(|own| own.remove(id));
                Vec::new()
            }
            _ => vec![json!(["NOTICE", "invalid: not a NIP-01 message"])],
        }
    }

    fn take(&self, written: &Value, client: &mut Client) -> Result<(), &'static str> {
        let event = Event::deserialize(written).ok().filter(|event| event.verify().is_ok());
        let event = event.ok_or("invalid: bad id or signature")?;
        let is_heard = || {
            let all = self.subscriptions();
            all.values().flat_map(HashMap::values).any(|filters| wanted(filters, &event))
        };
        let put_off = *self.put_off.lock().unwrap_or_else(PoisonError::into_inner);
        if !client.allowance.take(Instant::now()) || put_off == Some(event.kind.as_u16()) {
            Err("rate-limited: slow down")
        } else if !client.is_admitted {
            Err(NEEDS_AUTH)
        } else if written.to_string().len() > self.habits.event_bytes {
            Err("invalid: event too large")
        } else if self.habits.needs_listener && event.kind.is_ephemeral() && !is_heard() {
            Err("mute: no one was listening for this")
        } else {
            self.store(event.into());
            Ok(())
        }
    }

    fn admit(&self, written: &Value, client: &mut Client) -> Result<(), &'static str> {
        let event = Event::deserialize(written).ok().and_then(|event| genuine(event, AUTH).ok());
        let answers = |event: &Event| {
            event.has("challenge", &client.challenge) && event.value("relay").is_some()
        };
        let key = event.filter(answers).ok_or("invalid: it does not answer the challenge")?.pubkey;
        if self.habits.member.is_some_and(|member| member != key) {
            return Err("restricted: not a member");
        }
        client.is_admitted = true;
        Ok(())
    }

    fn subscribe(&self, id: &str, filters: &[Value], client: &Client) -> Result<Vec<Value>, Value> {
        let filters = filters.iter().map(Filter::deserialize).collect::<Result<Vec<_>, _>>();
        let filters = filters.map_err(|_| json!(["CLOSED", id, "invalid: bad filter"]))?;
        if !client.is_admitted {
            return Err(json!(["CLOSED", id, NEEDS_AUTH]));
        }
        let mut all = self.subscriptions();
        let own = all.entry(client.challenge.clone()).or_default();
        if !own.contains_key(id) && self.habits.subscriptions.is_some_and(|most| own.len() >= most)
        {
            let words = "Subscription error: Maximum concurrent subscription count reached";
            return Err(json!(["NOTICE", words]));
        }
        let stored = filters.iter().flat_map(|filter| self.find(filter));
        let stored = stored.map(|event| json!(["EVENT", id, *event]));
        let replies = stored.chain([json!(["EOSE", id])]).collect();
        own.insert(id.into(), filters);
        Ok(replies)
    }

    fn subscriptions(&self) -> MutexGuard<'_, HashMap<String, HashMap<String, Vec<Filter>>>> {
        self.subscriptions.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn events(&self) -> MutexGuard<'_, VecDeque<(Instant, Arc<Event>)>> {
        let mut events = self.events.lock().unwrap_or_else(PoisonError::into_inner);
        let replay = self.habits.replay;
        events.retain(|(at, event)| !event.kind.is_ephemeral() || at.elapsed() < replay);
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
