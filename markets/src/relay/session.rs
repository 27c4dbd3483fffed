//! What is said on one socket, and what must be said again on the next. No I/O.

use std::sync::{Arc, atomic::AtomicBool};

use indexmap::IndexMap;
use infertab_broker::Reach;
use infertab_protocol::text::one_line;
use nostr::{
    event::{Event, EventId},
    key::Keys,
};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::{sync::mpsc, time::Instant};
use url::Url;

use super::{
    limits::{Limits, SMALL},
    queue::{Answers, Queue, Standing},
    refusal::Refusal,
};
use crate::event::Draft;

pub(crate) const AUTH: u16 = 22242;

/// What the sockets to one relay share.
pub(super) struct Relay {
    pub(super) url: Url,
    pub(super) reach: Reach,
    /// Who we say we are, if the relay asks.
    pub(super) keys: Keys,
    pub(super) limits: Limits,
    /// Whether it is connected, with no long queue.
    pub(super) keeps_up: AtomicBool,
}

impl Relay {
    /// Its words, under a name that leaves out the path, which can hold a token.
    pub(super) fn says(&self, words: &str) -> String {
        let words = one_line(&words.chars().take(300).collect::<String>());
        format!("{}: {words}", self.url.origin().ascii_serialization())
    }
}

/// Where a subscription's events go.
pub(super) struct Sink {
    request: String,
    events: mpsc::Sender<Event>,
    /// Told of the end of the stored events, or of a failure, and then no more.
    answers: Option<Answers>,
    state: SinkState,
}

#[derive(Clone, Copy, PartialEq)]
enum SinkState {
    Asked,
    AskedWithAuth,
    Open,
    Refused,
    NeedsAuth,
}

impl Sink {
    pub(super) fn new(request: String, events: mpsc::Sender<Event>, answers: Answers) -> Self {
        Self { request, events, answers: Some(answers), state: SinkState::Asked }
    }

    fn conclude(&mut self, state: SinkState, standing: Standing) {
        self.state = state;
        self.answers.take().map(|answers| answers.send(standing));
    }
}

/// NIP-42. Nobody is named until the relay refuses something for the lack of it.
#[derive(Default)]
struct Auth {
    unanswered_challenge: Option<String>,
    sent: Option<EventId>,
    /// The relay's last word on our key.
    verdict: Option<Result<(), String>>,
}

pub(super) struct Session {
    relay: Arc<Relay>,
    pub(super) queue: Queue,
    sinks: IndexMap<String, Sink>,
    /// How many subscriptions the relay has shown that it allows.
    most_sinks: Option<usize>,
    /// Those that need another socket.
    pub(super) crowded_out: Vec<(String, Sink)>,
    auth: Auth,
    last_notice: String,
    to_say: Vec<String>,
}

impl Session {
    pub(super) fn new(relay: Arc<Relay>) -> Self {
        Self {
            relay,
            queue: Queue::default(),
            sinks: IndexMap::new(),
            most_sinks: None,
            crowded_out: Vec::new(),
            auth: Auth::default(),
            last_notice: String::new(),
            to_say: Vec::new(),
        }
    }

    pub(super) fn subscriptions(&self) -> usize {
        self.sinks.len()
    }

    pub(super) fn is_full(&self, stated: Option<usize>) -> bool {
        self.most_sinks.into_iter().chain(stated).any(|most| self.sinks.len() >= most)
    }

    pub(super) fn subscribe(&mut self, id: String, sink: Sink) {
        self.to_say.push(sink.request.clone());
        self.sinks.insert(id, sink);
    }

    /// Keeps one that no socket has room for, to be asked for again later.
    pub(super) fn put_off(&mut self, id: String, mut sink: Sink) {
        let cause = self.relay.says("it allows no more subscriptions");
        sink.conclude(SinkState::Refused, Standing::Failed(cause));
        self.sinks.insert(id, sink);
    }

    pub(super) fn close(&mut self, id: &str) -> Option<Sink> {
        let sink = self.sinks.shift_remove(id)?;
        self.to_say.push(json!(["CLOSE", id]).to_string());
        Some(sink)
    }

    pub(super) fn connected(&mut self, now: Instant) {
        self.auth = Auth::default();
        self.sinks.values_mut().for_each(|sink| sink.state = SinkState::Asked);
        self.to_say = self.sinks.values().map(|sink| sink.request.clone()).collect();
        self.queue.restart(now);
    }

    pub(super) fn away(&mut self, cause: &str, now: Instant) {
        let cause = self.relay.says(cause);
        self.to_say.clear();
        self.queue.expire(now);
        self.queue.tell_all(&Standing::Noted(cause.clone()));
        for sink in self.sinks.values_mut() {
            sink.conclude(SinkState::Refused, Standing::Failed(cause.clone()));
        }
    }

    /// Asks again for the subscriptions that are not open.
    pub(super) fn retry(&mut self) {
        for sink in self.sinks.values_mut().filter(|sink| sink.state != SinkState::Open) {
            sink.state = SinkState::Asked;
            self.to_say.push(sink.request.clone());
        }
    }

    pub(super) fn take_messages(&mut self, now: Instant) -> Vec<String> {
        [std::mem::take(&mut self.to_say), self.queue.take_due(now)].concat()
    }

    pub(super) fn hear(&mut self, message: &Value, now: Instant) {
        let text = |index: usize| message[index].as_str().unwrap_or_default();
        match (text(0), self.sinks.get_mut(text(1))) {
            ("EVENT", Some(sink)) => {
                Event::deserialize(&message[2]).ok().map(|event| sink.events.try_send(event).ok());
            }
            ("EOSE", Some(sink)) => sink.conclude(SinkState::Open, Standing::Ready),
            ("CLOSED", Some(_)) => self.closed(text(1), text(2)),
            ("OK", _) => match EventId::from_hex(text(1)) {
                Ok(id) if self.auth.sent == Some(id) => {
                    let verdict = if message[2] == true { Ok(()) } else { Err(text(3).into()) };
                    (self.auth.sent, self.auth.verdict) = (None, Some(verdict));
                }
                Ok(id) => self.answered(id, message[2] == true, text(3), now),
                Err(_) => {}
            },
            ("AUTH", _) => self.auth.unanswered_challenge = Some(text(1).into()),
            ("NOTICE", _) => self.noticed(text(1), now),
            _ => {}
        }
        if text(0) != "EVENT" {
            self.authenticate(now);
        }
    }

    fn answered(&mut self, id: EventId, is_taken: bool, words: &str, now: Instant) {
        let (cause, limits) = (self.relay.says(words), &self.relay.limits);
        match Some(Refusal::read(words)).filter(|_| !is_taken) {
            None | Some(Refusal::Duplicate) => {
                self.queue.taken(id, now).inspect(|size| limits.took(*size));
            }
            Some(Refusal::NoListener) => self.queue.unheard(id, now),
            Some(Refusal::NeedsAuth) => self.queue.unauthorized(id, cause),
            Some(Refusal::TooFast) => self.queue.too_fast(id, cause, now),
            Some(Refusal::TooLarge) => {
                self.queue
                    .end(id, &Standing::TooLarge(cause))
                    .inspect(|size| limits.refused(*size));
            }
            Some(_) => drop(self.queue.end(id, &Standing::Failed(cause))),
        }
    }

    fn closed(&mut self, id: &str, words: &str) {
        let Some(sink) = self.sinks.get_mut(id) else { return };
        match Refusal::read(words) {
            Refusal::TooManySubscriptions => self.crowd_out(id),
            Refusal::NeedsAuth if sink.state != SinkState::AskedWithAuth => {
                sink.state = SinkState::NeedsAuth;
                let noted = Standing::Noted(self.relay.says(words));
                sink.answers.as_ref().map(|answers| answers.send(noted));
            }
            _ => sink.conclude(SinkState::Refused, Standing::Failed(self.relay.says(words))),
        }
    }

    fn crowd_out(&mut self, id: &str) {
        let sink = self.close(id);
        self.crowded_out.extend(sink.map(|sink| (id.into(), sink)));
        self.most_sinks = Some(self.sinks.len().max(1));
    }

    /// A notice does not say what it answers, so that is guessed from what is unanswered.
    fn noticed(&mut self, words: &str, now: Instant) {
        let cause = self.relay.says(words);
        if std::mem::replace(&mut self.last_notice, cause.clone()) != cause {
            tracing::info!("a relay's notice: {cause}");
        }
        let (noted, mut in_flight) = (Standing::Noted(cause), self.queue.in_flight());
        self.queue.tell_all(&noted);
        for answers in self.sinks.values().filter_map(|sink| sink.answers.as_ref()) {
            answers.send(noted.clone()).ok();
        }
        match Refusal::read(words) {
            Refusal::TooManySubscriptions => {
                let newest = self.sinks.iter().rfind(|(_, sink)| sink.state != SinkState::Open);
                newest.map(|(id, _)| id.clone()).inspect(|id| self.crowd_out(id));
                return;
            }
            Refusal::TooLarge => {
                let largest = in_flight.into_iter().max_by_key(|(_, size)| *size);
                in_flight = Vec::from_iter(largest.filter(|(_, size)| *size > SMALL));
            }
            Refusal::TooFast | Refusal::NeedsAuth => {}
            _ => return,
        }
        in_flight.into_iter().for_each(|(id, _)| self.answered(id, false, words, now));
    }

    /// Answers the challenge if anything waits for that, and acts on the verdict once it is there.
    fn authenticate(&mut self, now: Instant) {
        let events = self.queue.needing_auth();
        let waits = |sink: &&mut Sink| sink.state == SinkState::NeedsAuth;
        let sinks: Vec<_> = self.sinks.values_mut().filter(waits).collect();
        if self.auth.sent.is_some() || (events.is_empty() && sinks.is_empty()) {
            return;
        }
        if let Some(challenge) = self.auth.unanswered_challenge.take() {
            let draft = Draft::new(AUTH, "").tag("relay", &self.relay.url);
            let event = draft.tag("challenge", challenge).sign(&self.relay.keys);
            self.auth.sent = Some(event.id);
            self.to_say.push(json!(["AUTH", event]).to_string());
        } else if let Some(Err(words)) = &self.auth.verdict {
            let refused = format!("it refuses the key {} ({words})", self.relay.keys.public_key());
            let failed = Standing::Failed(self.relay.says(&refused));
            for id in events {
                self.queue.end(id, &failed);
            }
            sinks.into_iter().for_each(|sink| sink.conclude(SinkState::Refused, failed.clone()));
        } else if self.auth.verdict.is_some() {
            events.into_iter().for_each(|id| self.queue.send_again(id, now));
            for sink in sinks {
                sink.state = SinkState::AskedWithAuth;
                self.to_say.push(sink.request.clone());
            }
        }
    }
}
