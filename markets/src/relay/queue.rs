//! The events that one socket still has to get through, at the pace that its relay allows. No I/O.

use std::time::Duration;

use indexmap::IndexMap;
use nostr::event::EventId;
use tokio::{sync::mpsc, time::Instant};

/// How long an event is offered to a relay that takes nothing.
pub(super) const PUBLISH_TIME: Duration = Duration::from_secs(30);
/// An event with no `OK` goes out again after this.
const AGAIN: Duration = Duration::from_secs(10);
/// The gaps between events once the relay has said to slow down. rust-nostr's relay gives nothing
/// back for less than two seconds.
const FIRST_GAP: Duration = Duration::from_secs(2);
const LONGEST_GAP: Duration = Duration::from_secs(5);
const SHORTEST_GAP: Duration = Duration::from_millis(100);
/// The listener of an event is often just about to subscribe.
const FOR_LISTENER: Duration = Duration::from_millis(250);
const TRIES_FOR_LISTENER: u8 = 3;
const TRIES_WITH_AUTH: u8 = 2;

/// What a relay has made of an event or of a subscription.
#[derive(Clone)]
pub(super) enum Standing {
    Ready,
    Failed(String),
    TooLarge(String),
    /// No answer yet, and this may be why.
    Noted(String),
    /// It waits its turn in a queue that moves.
    Queued,
}

pub(super) type Answers = mpsc::UnboundedSender<Standing>;

pub(super) struct Outgoing {
    pub(super) id: EventId,
    pub(super) message: String,
    /// Nobody has paid for it, so it goes last.
    pub(super) is_spare: bool,
    pub(super) answers: Answers,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Due(Instant),
    Sent { at: Instant, paced: bool },
    NeedsAuth,
}

struct Entry {
    message: String,
    is_spare: bool,
    answers: Vec<Answers>,
    until: Instant,
    state: State,
    unheard: u8,
    unauthorized: u8,
}

#[derive(Default)]
pub(super) struct Queue {
    entries: IndexMap<EventId, Entry>,
    /// Zero while the relay takes events as they come.
    gap: Duration,
    last_sent: Option<Instant>,
}

impl Entry {
    fn due(&self) -> Option<Instant> {
        match self.state {
            State::Due(at) => Some(at),
            State::Sent { at, .. } => Some(at + AGAIN),
            State::NeedsAuth => None,
        }
    }

    fn tell(&self, standing: &Standing) {
        self.answers.iter().for_each(|answers| drop(answers.send(standing.clone())));
    }
}

impl Queue {
    pub(super) fn add(&mut self, outgoing: Outgoing, now: Instant) {
        let Outgoing { id, message, is_spare, answers } = outgoing;
        let (until, state) = (now + PUBLISH_TIME, State::Due(now));
        let new =
            Entry { message, is_spare, answers: vec![], until, state, unheard: 0, unauthorized: 0 };
        let entry = self.entries.entry(id).or_insert(new);
        entry.answers.push(answers);
        entry.until = until;
    }

    pub(super) fn expire(&mut self, now: Instant) {
        self.entries.retain(|_, entry| entry.until > now);
    }

    /// When [`take_due`](Self::take_due) next has something.
    pub(super) fn wakes_at(&self) -> Option<Instant> {
        let due = self.entries.values().filter_map(Entry::due).min()?;
        Some(self.last_sent.map_or(due, |last| due.max(last + self.gap)))
    }

    pub(super) fn take_due(&mut self, now: Instant) -> Vec<String> {
        self.expire(now);
        if self.last_sent.is_some_and(|last| now < last + self.gap) {
            return Vec::new();
        }
        let paced = !self.gap.is_zero();
        let is_due = |entry: &&mut Entry| entry.due().is_some_and(|due| due <= now);
        let mut due: Vec<_> = self.entries.values_mut().filter(is_due).collect();
        if paced {
            due.sort_by_key(|entry| (entry.is_spare, entry.due()));
            due.truncate(1);
        }
        let send = |entry: &mut Entry| {
            (entry.state, self.last_sent) = (State::Sent { at: now, paced }, Some(now));
            entry.message.clone()
        };
        due.into_iter().map(send).collect()
    }

    /// How long an event that someone has paid for would wait.
    pub(super) fn backlog(&self) -> Duration {
        self.gap * self.entries.values().filter(|entry| !entry.is_spare).count() as u32
    }

    /// Those that the relay has not answered, with their sizes.
    pub(super) fn in_flight(&self) -> Vec<(EventId, usize)> {
        let sent = self.entries.iter().filter(|(_, it)| matches!(it.state, State::Sent { .. }));
        sent.map(|(id, entry)| (*id, entry.message.len())).collect()
    }

    pub(super) fn tell_all(&self, standing: &Standing) {
        self.entries.values().for_each(|entry| entry.tell(standing));
    }

    /// Returns the event's size.
    pub(super) fn end(&mut self, id: EventId, standing: &Standing) -> Option<usize> {
        let entry = self.entries.shift_remove(&id)?;
        entry.tell(standing);
        Some(entry.message.len())
    }

    /// Returns the event's size.
    pub(super) fn taken(&mut self, id: EventId, now: Instant) -> Option<usize> {
        let size = self.end(id, &Standing::Ready)?;
        if !self.gap.is_zero() {
            self.gap =
                Some(self.gap * 3 / 4).filter(|gap| *gap >= SHORTEST_GAP).unwrap_or_default();
            for entry in self.entries.values_mut().filter(|entry| !entry.is_spare) {
                entry.until = now + PUBLISH_TIME;
                entry.tell(&Standing::Queued);
            }
        }
        Some(size)
    }

    /// The event goes to the back, so that one which is always refused holds up no other. Events
    /// that were refused together slow the pace once.
    pub(super) fn too_fast(&mut self, id: EventId, cause: String, now: Instant) {
        let Some(entry) = self.entries.get_mut(&id) else { return };
        let factor = if matches!(entry.state, State::Sent { paced: true, .. }) { 2 } else { 1 };
        self.gap = (self.gap * factor).clamp(FIRST_GAP, LONGEST_GAP);
        entry.state = State::Due(now + self.gap);
        entry.tell(&Standing::Noted(cause));
    }

    /// In the end it counts as taken, as by any relay that forwards an event to nobody.
    pub(super) fn unheard(&mut self, id: EventId, now: Instant) {
        let Some(entry) = self.entries.get_mut(&id) else { return };
        (entry.unheard, entry.state) = (entry.unheard + 1, State::Due(now + FOR_LISTENER));
        if entry.unheard == TRIES_FOR_LISTENER {
            self.taken(id, now);
        }
    }

    pub(super) fn unauthorized(&mut self, id: EventId, cause: String) {
        let Some(entry) = self.entries.get_mut(&id) else { return };
        (entry.unauthorized, entry.state) = (entry.unauthorized + 1, State::NeedsAuth);
        match entry.unauthorized > TRIES_WITH_AUTH {
            true => drop(self.end(id, &Standing::Failed(cause))),
            false => entry.tell(&Standing::Noted(cause)),
        }
    }

    pub(super) fn needing_auth(&self) -> Vec<EventId> {
        let waiting = self.entries.iter().filter(|(_, entry)| entry.state == State::NeedsAuth);
        waiting.map(|(id, _)| *id).collect()
    }

    pub(super) fn send_again(&mut self, id: EventId, now: Instant) {
        self.entries.entry(id).and_modify(|entry| entry.state = State::Due(now));
    }

    /// For a new socket.
    pub(super) fn restart(&mut self, now: Instant) {
        for entry in self.entries.values_mut() {
            (entry.state, entry.unauthorized) = (State::Due(now), 0);
        }
    }
}

#[test]
fn a_refused_event_slows_the_pace_and_lets_others_by_with_spare_ones_last() {
    let (mut queue, start) = (Queue::default(), Instant::now());
    let (at, id) =
        (|second| start + Duration::from_secs(second), |n| EventId::from_byte_array([n; 32]));
    let add = |queue: &mut Queue, n: u8, is_spare| {
        let answers = mpsc::unbounded_channel().0;
        queue.add(Outgoing { id: id(n), message: n.to_string(), is_spare, answers }, at(0));
    };
    add(&mut queue, 1, false);
    assert_eq!(queue.take_due(at(0)), ["1"]);
    queue.too_fast(id(1), String::new(), at(0));
    add(&mut queue, 2, true);
    add(&mut queue, 3, false);
    assert_eq!((queue.take_due(at(1)), queue.wakes_at()), (vec![], Some(at(2))));
    assert_eq!(queue.backlog(), FIRST_GAP * 2);
    for (second, n) in [(2, 3), (4, 1), (6, 2)] {
        assert_eq!(queue.take_due(at(second)), [n.to_string()]);
        queue.taken(id(n), at(second));
    }
    assert_eq!(queue.wakes_at(), None);
}
