//! How often the chain is read. Every interval fits several times into the lock time.

use std::time::Duration;

use crate::config::{Following, seconds};

/// How many times slower an idle gateway polls.
const IDLE_FACTOR: u32 = 30;
const LONGEST_BUYER_READING: u64 = 60;

#[derive(Clone, Copy, Debug)]
pub(super) struct Pace {
    /// Between polls while customers are buying.
    pub(super) busy: Duration,
    /// Between polls once no customer has come for this long.
    pub(super) idle: Duration,
    /// For how many seconds a reading of an account is sold on.
    pub(super) buyer_reading: u64,
    /// The same, while the node does not answer.
    pub(super) last_resort: u64,
    /// After how many seconds an account with unclaimed fees is due to be read again.
    pub(super) stake_reading: u64,
    /// Seconds between searches for those that are due.
    pub(super) stake_search: u64,
}

impl Pace {
    pub(super) fn new(settings: Following, lock_time: u64) -> Self {
        let busy = Duration::from_millis(settings.poll_ms.get());
        // Idleness alone must never make the view stale, or the gateway unready.
        let longest =
            (seconds(settings.stale_seconds) / 2).min(Duration::from_secs(lock_time) / 10);
        Self {
            busy,
            idle: (busy * IDLE_FACTOR).min(longest).max(busy),
            buyer_reading: lock_time.div_ceil(10).min(LONGEST_BUYER_READING),
            last_resort: lock_time / 2,
            stake_reading: lock_time / 5,
            stake_search: lock_time / 20,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_idle_gateway_slows_down_only_as_far_as_its_deadlines_allow() {
        let idle = |settings: &str, lock_time: u64| {
            Pace::new(toml::from_str(settings).unwrap(), lock_time).idle.as_millis()
        };
        assert_eq!(idle("", 86_400), 30_000);
        assert_eq!(idle("poll_ms = 100", 86_400), 3000);
        assert_eq!(idle("stale_seconds = 10", 86_400), 5000);
        assert_eq!(idle("", 20), 2000);
        assert_eq!(idle("poll_ms = 50000", 86_400), 50_000);
    }
}
