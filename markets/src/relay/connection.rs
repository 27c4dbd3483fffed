//! One relay's WebSocket, kept open for as long as anything uses it.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures::{SinkExt, StreamExt};
use indexmap::IndexMap;
use infertab_bindings::root_cause;
use infertab_broker::Reach;
use infertab_protocol::text::one_line;
use nostr::event::{Event, EventId};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::{
    net::TcpStream,
    sync::mpsc,
    time::{Instant, interval_at, sleep, timeout},
};
use tokio_tungstenite::{
    MaybeTlsStream, WebSocketStream, client_async_tls_with_config,
    tungstenite::{Message, protocol::WebSocketConfig},
};
use url::Url;

pub(crate) const MAX_MESSAGE: usize = 512 << 10;
const PATIENCE: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// How often the relay is pinged, and what it has put off is sent again.
const TICK: Duration = Duration::from_secs(10);

type Socket = WebSocketStream<MaybeTlsStream<TcpStream>>;

pub(super) struct Connection {
    pub(super) url: Url,
    commands: mpsc::UnboundedSender<Command>,
}

pub(super) enum Command {
    Subscribe(String, Sink),
    Close(String),
    Publish { id: EventId, message: String, until: Instant, taken: mpsc::UnboundedSender<Standing> },
}

pub(super) enum Standing {
    Ready,
    Failed(String),
}

pub(super) struct Sink {
    pub(super) request: String,
    pub(super) events: mpsc::Sender<Event>,
    /// Told once: at the end of the stored events, or of a failure.
    pub(super) ready: Option<mpsc::UnboundedSender<Standing>>,
    pub(super) refused: bool,
}

struct Unsent {
    message: String,
    until: Instant,
    taken: Vec<mpsc::UnboundedSender<Standing>>,
}

/// All that must be said again on a new socket.
struct Session {
    origin: String,
    sinks: HashMap<String, Sink>,
    unsent: IndexMap<EventId, Unsent>,
}

impl Connection {
    pub(super) fn start(url: Url, reach: Reach) -> Arc<Self> {
        let (commands, queue) = mpsc::unbounded_channel();
        tokio::spawn(keep_open(url.clone(), reach, queue));
        Arc::new(Self { url, commands })
    }

    pub(super) fn send(&self, command: Command) {
        self.commands.send(command).ok();
    }
}

async fn connect(url: &Url, reach: Reach) -> Result<Socket, String> {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let found = tokio::net::lookup_host((host, url.port_or_known_default().unwrap_or(443))).await;
    let addresses: Vec<_> = found.map_err(|error| error.to_string())?.collect();
    addresses.iter().try_for_each(|address| reach.admit(address.ip()))?;
    let stream = TcpStream::connect(&addresses[..]).await.map_err(|error| error.to_string())?;
    stream.set_nodelay(true).ok();
    let limits = WebSocketConfig::default()
        .max_message_size(Some(MAX_MESSAGE))
        .max_frame_size(Some(MAX_MESSAGE));
    let opened = client_async_tls_with_config(url.as_str(), stream, Some(limits), None).await;
    opened.map(|(socket, _)| socket).map_err(|error| root_cause(&error))
}

async fn keep_open(url: Url, reach: Reach, mut queue: mpsc::UnboundedReceiver<Command>) {
    // The rest of the URL can hold a token.
    let origin = url.origin().ascii_serialization();
    let mut session = Session { origin, sinks: HashMap::new(), unsent: IndexMap::new() };
    let mut pause = FIRST_PAUSE;
    loop {
        let began = Instant::now();
        let cause = match timeout(PATIENCE, connect(&url, reach)).await {
            Ok(Ok(socket)) => match session.converse(socket, &mut queue).await {
                Ok(()) => return,
                Err(cause) => cause,
            },
            Ok(Err(cause)) => cause,
            Err(_) => "it does not reply".into(),
        };
        tracing::debug!(relay = session.origin, "lost: {cause}");
        pause = if began.elapsed() > LONGEST_PAUSE * 2 {
            FIRST_PAUSE
        } else {
            (pause * 2).min(LONGEST_PAUSE)
        };
        let mut resume = std::pin::pin!(sleep(pause));
        loop {
            session.fail(&cause);
            tokio::select! {
                () = &mut resume => break,
                command = queue.recv() => match command {
                    Some(command) => drop(session.obey(command)),
                    None => return,
                },
            }
        }
    }
}

impl Session {
    fn failure(&self, cause: &str) -> String {
        format!("{}: {}", self.origin, one_line(&cause.chars().take(300).collect::<String>()))
    }

    fn fail(&mut self, cause: &str) {
        let cause = self.failure(cause);
        self.unsent.retain(|_, unsent| unsent.until > Instant::now());
        for ready in self.sinks.values_mut().filter_map(|sink| sink.ready.take()) {
            ready.send(Standing::Failed(cause.clone())).ok();
        }
    }

    /// Returns what to tell the relay.
    fn obey(&mut self, command: Command) -> String {
        match command {
            Command::Subscribe(id, sink) => self.sinks.entry(id).or_insert(sink).request.clone(),
            Command::Close(id) => {
                self.sinks.remove(&id);
                json!(["CLOSE", id]).to_string()
            }
            Command::Publish { id, message, until, taken } => {
                let unsent =
                    self.unsent.entry(id).or_insert(Unsent { message, until, taken: Vec::new() });
                unsent.taken.push(taken);
                unsent.message.clone()
            }
        }
    }

    fn outstanding(&mut self, all: bool) -> Vec<String> {
        self.unsent.retain(|_, unsent| unsent.until > Instant::now());
        let due = self.sinks.values_mut().filter_map(|sink| {
            (std::mem::take(&mut sink.refused) || all).then(|| sink.request.clone())
        });
        due.chain(self.unsent.values().map(|unsent| unsent.message.clone())).collect()
    }

    /// Ends well only when nothing uses the connection any more.
    async fn converse(
        &mut self,
        mut socket: Socket,
        queue: &mut mpsc::UnboundedReceiver<Command>,
    ) -> Result<(), String> {
        let (mut ticks, mut heard) = (interval_at(Instant::now() + TICK, TICK), Instant::now());
        let mut outgoing: Vec<Message> =
            self.outstanding(true).into_iter().map(Message::text).collect();
        loop {
            for message in outgoing.drain(..) {
                let sent = timeout(PATIENCE, socket.send(message)).await;
                sent.map_err(|_| "it does not read")?.map_err(|error| root_cause(&error))?;
            }
            tokio::select! {
                command = queue.recv() => match command {
                    Some(command) => outgoing.push(Message::text(self.obey(command))),
                    None => return Ok(()),
                },
                message = socket.next() => {
                    heard = Instant::now();
                    if let Message::Text(text) = message.ok_or("it hung up")?.map_err(|error| root_cause(&error))? {
                        self.hear(&serde_json::from_str(&text).unwrap_or_default());
                    }
                }
                _ = ticks.tick() => {
                    if heard.elapsed() > TICK * 3 {
                        return Err("it has gone silent".into());
                    }
                    outgoing.push(Message::Ping(Default::default()));
                    outgoing.extend(self.outstanding(false).into_iter().map(Message::text));
                }
            }
        }
    }

    fn hear(&mut self, message: &Value) {
        let text = |index: usize| message[index].as_str().unwrap_or_default();
        let refusal = |index| Standing::Failed(self.failure(text(index)));
        match text(0) {
            "EVENT" => {
                if let (Some(sink), Ok(event)) =
                    (self.sinks.get(text(1)), Event::deserialize(&message[2]))
                {
                    sink.events.try_send(event).ok();
                }
            }
            kind @ ("EOSE" | "CLOSED") => {
                let standing = if kind == "EOSE" { Standing::Ready } else { refusal(2) };
                if let Some(sink) = self.sinks.get_mut(text(1)) {
                    sink.refused = kind == "CLOSED";
                    sink.ready.take().map(|ready| ready.send(standing));
                }
            }
            "OK" if text(3).starts_with("rate-limited") => {}
            "OK" => {
                let taken = message[2] == true || text(3).starts_with("duplicate");
                let Ok(id) = EventId::from_hex(text(1)) else { return };
                for waiting in self.unsent.get(&id).into_iter().flat_map(|unsent| &unsent.taken) {
                    waiting.send(if taken { Standing::Ready } else { refusal(3) }).ok();
                }
                self.unsent.shift_remove(&id);
            }
            _ => {}
        }
    }
}
