//! How real relays differ, for the development relay to imitate.

use std::{str::FromStr, time::Duration};

use nostr::key::PublicKey;
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::relay::MAX_MESSAGE;

/// A relay that can be imitated, at its defaults.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RelayProduct {
    /// Events of 64 KiB. It hangs up on a message past 128 KiB, and states only that limit.
    Strfry,
    /// 60 events a minute for each socket.
    RustNostr,
    /// 32 subscriptions for each socket. One more gets only a `NOTICE`.
    NostrRsRelay,
    /// It refuses an ephemeral event that nobody listens for.
    Khatru,
    /// Any relay that requires NIP-42 to read and to write.
    Auth,
}

impl FromStr for RelayProduct {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim().to_lowercase().as_str() {
            "strfry" => Ok(Self::Strfry),
            "rust-nostr" => Ok(Self::RustNostr),
            "nostr-rs-relay" => Ok(Self::NostrRsRelay),
            "khatru" => Ok(Self::Khatru),
            "auth" => Ok(Self::Auth),
            _ => Err("the relays are strfry, rust-nostr, nostr-rs-relay, khatru and auth"),
        }
    }
}

/// What a [`Relay`](super::Relay) allows. By default it only forwards ephemeral events, and
/// refuses nothing that is valid.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct RelayHabits {
    /// How long it keeps ephemeral events.
    pub replay: Duration,
    pub(crate) message_bytes: usize,
    pub(crate) event_bytes: usize,
    pub(crate) subscriptions: Option<usize>,
    pub(crate) events_per_minute: Option<u32>,
    /// Whether its NIP-11 document has the limits on messages and subscriptions.
    pub(crate) states_limits: bool,
    pub(crate) needs_listener: bool,
    pub(crate) requires_auth: bool,
    /// The only key that it admits.
    pub(crate) member: Option<PublicKey>,
}

impl Default for RelayHabits {
    fn default() -> Self {
        Self {
            replay: Duration::ZERO,
            message_bytes: MAX_MESSAGE,
            event_bytes: MAX_MESSAGE,
            subscriptions: None,
            events_per_minute: None,
            states_limits: false,
            needs_listener: false,
            requires_auth: false,
            member: None,
        }
    }
}

impl RelayProduct {
    /// How it behaves.
    pub fn habits(self) -> RelayHabits {
        let usual = RelayHabits::default();
        match self {
            Self::Strfry => RelayHabits {
                replay: Duration::from_secs(300),
                message_bytes: 128 << 10,
                event_bytes: 64 << 10,
                states_limits: true,
                ..usual
            },
            Self::RustNostr => RelayHabits { events_per_minute: Some(60), ..usual },
            Self::NostrRsRelay => RelayHabits { subscriptions: Some(32), ..usual },
            Self::Khatru => RelayHabits { needs_listener: true, ..usual },
            Self::Auth => RelayHabits { requires_auth: true, ..usual },
        }
    }
}

impl RelayHabits {
    pub(super) fn document(&self) -> Value {
        let mut document = json!({"name": "infertab dev", "supported_nips": [1, 11, 42]});
        if self.states_limits {
            document["limitation"] = json!({"max_message_length": self.message_bytes, "max_subscriptions": self.subscriptions});
        }
        document
    }
}

/// One socket's rate, as rust-nostr counts it: only whole seconds since the last event that was
/// taken give anything back, and the last event of the allowance is never usable.
pub(super) struct Allowance {
    per_minute: Option<u32>,
    left: u64,
    last_taken: Instant,
}

impl Allowance {
    pub(super) fn new(per_minute: Option<u32>) -> Self {
        Self { per_minute, left: per_minute.unwrap_or(0).into(), last_taken: Instant::now() }
    }

    pub(super) fn take(&mut self, now: Instant) -> bool {
        let Some(most) = self.per_minute.map(u64::from) else { return true };
        let earned = (now - self.last_taken).as_secs() * most / 60;
        self.left = (self.left + earned).saturating_sub(1).min(most);
        if self.left > 0 {
            self.last_taken = now;
        }
        self.left > 0
    }
}
