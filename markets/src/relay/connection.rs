//! One relay's WebSocket, kept open for as long as anything uses it.

use std::{
    collections::HashSet,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures::{SinkExt, StreamExt};
use infertab_bindings::root_cause;
use nostr::event::Event;
use tokio::{
    net::TcpStream,
    sync::mpsc,
    time::{Instant, interval_at, sleep, sleep_until, timeout},
};
use tokio_tungstenite::{
    MaybeTlsStream, WebSocketStream, client_async_tls_with_config,
    tungstenite::{Message, protocol::WebSocketConfig},
};

use super::{
    limits::{MAX_MESSAGE, SMALL},
    queue::{Outgoing, Standing},
    session::{Relay, Session, Sink},
};

/// A message past [`MAX_MESSAGE`] is read and dropped. Hanging up on one that the relay has stored
/// would only bring it again.
const MAX_DROPPED: usize = 8 << 20;
const PATIENCE: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// How often the relay is pinged, and asked again for the subscriptions that it has refused.
const TICK: Duration = Duration::from_secs(10);
/// Every relay is taken to allow so many subscriptions, so none is asked.
const FEW_SUBSCRIPTIONS: usize = 4;
/// How many sockets to one relay hold subscriptions.
const MOST_SOCKETS: u8 = 8;
/// A relay does not keep up once a new event would wait this long.
const LONG_BACKLOG: Duration = Duration::from_secs(10);

type Socket = WebSocketStream<MaybeTlsStream<TcpStream>>;

pub(super) struct Connection {
    pub(super) relay: Arc<Relay>,
    commands: mpsc::UnboundedSender<Command>,
}

pub(super) enum Command {
    Subscribe(String, Sink),
    Close(String),
    Publish(Outgoing),
}

/// What a socket is for.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    /// With its place among the relay's sockets. The first also publishes.
    Shared(u8),
    /// One event that the relay might hang up on.
    Trial,
}

struct Task {
    relay: Arc<Relay>,
    role: Role,
    commands: mpsc::UnboundedReceiver<Command>,
    session: Session,
    /// The next socket, and the subscriptions that it holds because this one was full.
    overflow: Option<(Connection, HashSet<String>)>,
}

impl Connection {
    pub(super) fn start(relay: Relay) -> Self {
        Self::in_role(relay.into(), Role::Shared(1))
    }

    fn in_role(relay: Arc<Relay>, role: Role) -> Self {
        let ((sender, commands), session) =
            (mpsc::unbounded_channel(), Session::new(relay.clone()));
        let task = Task { relay: relay.clone(), role, commands, session, overflow: None };
        tokio::spawn(task.keep_open());
        Self { relay, commands: sender }
    }

    pub(super) fn send(&self, command: Command) {
        self.commands.send(command).ok();
    }

    /// A relay hangs up on a message that is too large, and so on everyone who shares the socket.
    /// One of a size that it is not known to take gets a socket of its own.
    pub(super) fn publish(self: &Arc<Self>, event: &Event, mut outgoing: Outgoing) {
        let size = outgoing.message.len();
        if size <= SMALL {
            return self.send(Command::Publish(outgoing));
        }
        let (shared, event) = (self.clone(), event.clone());
        tokio::spawn(async move {
            let relay = &shared.relay;
            if let Some(objection) = relay.limits.objection(&event, size).await {
                outgoing.answers.send(Standing::TooLarge(relay.says(&objection))).ok();
            } else if relay.limits.is_risky(size).await {
                let (answers, mut heard) = mpsc::unbounded_channel();
                let caller = std::mem::replace(&mut outgoing.answers, answers);
                let trial = Self::in_role(relay.clone(), Role::Trial);
                trial.send(Command::Publish(outgoing));
                while let Some(standing) = heard.recv().await {
                    caller.send(standing).ok();
                }
            } else {
                shared.send(Command::Publish(outgoing));
            }
        });
    }
}

async fn connect(Relay { url, reach, .. }: &Relay) -> Result<Socket, String> {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let found = tokio::net::lookup_host((host, url.port_or_known_default().unwrap_or(443))).await;
    let addresses: Vec<_> = found.map_err(|error| error.to_string())?.collect();
    addresses.iter().try_for_each(|address| reach.admit(address.ip()))?;
    let stream = TcpStream::connect(&addresses[..]).await.map_err(|error| error.to_string())?;
    stream.set_nodelay(true).ok();
    let limits = WebSocketConfig::default()
        .max_message_size(Some(MAX_DROPPED))
        .max_frame_size(Some(MAX_DROPPED));
    let opened = client_async_tls_with_config(url.as_str(), stream, Some(limits), None).await;
    opened.map(|(socket, _)| socket).map_err(|error| root_cause(&error))
}

impl Task {
    async fn keep_open(mut self) {
        let mut pause = FIRST_PAUSE;
        loop {
            let began = Instant::now();
            let cause = match timeout(PATIENCE, connect(&self.relay)).await {
                Ok(Ok(socket)) => match self.converse(socket).await {
                    Ok(()) => return,
                    Err(cause) => cause,
                },
                Ok(Err(cause)) => cause,
                Err(_) => "it does not reply".into(),
            };
            tracing::debug!("a relay is lost: {}", self.relay.says(&cause));
            self.report(false);
            for (id, size) in self.session.queue.in_flight() {
                if self.role == Role::Trial {
                    let cause = self.relay.says(&format!("it hung up on an event of {size} bytes"));
                    self.session.queue.end(id, &Standing::TooLarge(cause));
                }
            }
            pause = if began.elapsed() > LONGEST_PAUSE * 2 {
                FIRST_PAUSE
            } else {
                (pause * 2).min(LONGEST_PAUSE)
            };
            let mut resume = std::pin::pin!(sleep(pause));
            loop {
                self.session.away(&cause, Instant::now());
                tokio::select! {
                    () = &mut resume => break,
                    command = self.commands.recv() => match command {
                        Some(command) => self.obey(command, None),
                        None => return,
                    },
                }
            }
        }
    }

    fn report(&self, keeps_up: bool) {
        if self.role == Role::Shared(1) {
            self.relay.keeps_up.store(keeps_up, Relaxed);
        }
    }

    fn obey(&mut self, command: Command, most_subscriptions: Option<usize>) {
        match command {
            Command::Subscribe(id, sink) if self.session.is_full(most_subscriptions) => {
                self.pass_on(id, sink);
            }
            Command::Subscribe(id, sink) => self.session.subscribe(id, sink),
            Command::Close(id) => {
                self.session.close(&id);
                if let Some((next, held)) = &mut self.overflow
                    && held.remove(&id)
                {
                    next.send(Command::Close(id));
                }
                self.overflow.take_if(|(_, held)| held.is_empty());
            }
            Command::Publish(outgoing) => self.session.queue.add(outgoing, Instant::now()),
        }
    }

    fn pass_on(&mut self, id: String, sink: Sink) {
        let Role::Shared(place @ ..MOST_SOCKETS) = self.role else {
            return self.session.put_off(id, sink);
        };
        let start = || Connection::in_role(self.relay.clone(), Role::Shared(place + 1));
        let (next, held) = self.overflow.get_or_insert_with(|| (start(), HashSet::new()));
        held.insert(id.clone());
        next.send(Command::Subscribe(id, sink));
    }

    /// Ends well only when nothing uses the connection any more.
    async fn converse(&mut self, mut socket: Socket) -> Result<(), String> {
        let (mut ticks, mut heard) = (interval_at(Instant::now() + TICK, TICK), Instant::now());
        let mut ping = None;
        self.session.connected(Instant::now());
        loop {
            for (id, sink) in std::mem::take(&mut self.session.crowded_out) {
                self.pass_on(id, sink);
            }
            let texts = self.session.take_messages(Instant::now()).into_iter().map(Message::text);
            for message in texts.chain(ping.take()) {
                let sent = timeout(PATIENCE, socket.send(message)).await;
                sent.map_err(|_| "it does not read")?.map_err(|error| root_cause(&error))?;
            }
            self.report(self.session.queue.backlog() < LONG_BACKLOG);
            let due = self.session.queue.wakes_at();
            tokio::select! {
                command = self.commands.recv() => {
                    let Some(command) = command else { return Ok(()) };
                    let many = self.session.subscriptions() >= FEW_SUBSCRIPTIONS;
                    let most = match command {
                        Command::Subscribe(..) if many => self.relay.limits.stated().await.subscriptions,
                        _ => None,
                    };
                    self.obey(command, most);
                }
                message = socket.next() => {
                    heard = Instant::now();
                    if let Message::Text(text) = message.ok_or("it hung up")?.map_err(|error| root_cause(&error))? && text.len() <= MAX_MESSAGE {
                        self.session.hear(&serde_json::from_str(&text).unwrap_or_default(), heard);
                    }
                }
                () = sleep_until(due.unwrap_or(heard)), if due.is_some() => {}
                _ = ticks.tick() => {
                    if heard.elapsed() > TICK * 3 {
                        return Err("it has gone silent".into());
                    }
                    ping = Some(Message::Ping(Default::default()));
                    self.session.retry();
                }
            }
        }
    }
}
