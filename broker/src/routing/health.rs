//! What a router has learned about one service.

use std::{
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use infertab_protocol::SignedStatement;
use tokio::time::Instant;

const FIRST_REST: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_secs(60);
/// How long a good answer or probe is relied on.
const WELL_FOR: Duration = Duration::from_secs(60);
/// How long a latency is relied on. After that the service is tried again.
const MEASURED_FOR: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(super) struct Health {
    known: Mutex<Known>,
    /// The last probe and what it found. It is held during a probe, so that many requests share one.
    pub(super) probe: tokio::sync::Mutex<Option<(Instant, Result<(), Unwell>)>>,
    /// Its last statement, and until when that is relied on. It is held while it is read.
    pub(super) statement: tokio::sync::Mutex<Option<(Instant, Option<SignedStatement>)>>,
}

#[derive(Clone, Debug)]
pub(super) struct Unwell {
    pub(super) reason: String,
    /// Whether it gave no reply at all.
    pub(super) gone: bool,
}

#[derive(Default)]
struct Known {
    well_at: Option<Instant>,
    /// Until when it is not probed. It stays down until a probe or an answer succeeds.
    resting: Option<Instant>,
    /// Since its last good answer.
    failures: u32,
    /// For whole answers, and for streams.
    latency: [Option<(Instant, Duration)>; 2],
}

impl Health {
    fn known(&self) -> MutexGuard<'_, Known> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn is_well(&self) -> bool {
        self.known().well_at.is_some_and(|at| at.elapsed() < WELL_FOR)
    }

    pub(super) fn is_resting(&self) -> bool {
        self.known().resting.is_some_and(|until| Instant::now() < until)
    }

    pub(super) fn is_down(&self) -> bool {
        self.known().resting.is_some()
    }

    pub(super) fn responded(&self) {
        let mut known = self.known();
        known.well_at = Some(Instant::now());
        known.resting.take_if(|until| *until <= Instant::now());
    }

    /// Each rest in a row is twice as long. Requests that fail together count once.
    pub(super) fn failed(&self) {
        let resting = self.is_resting();
        let mut known = self.known();
        known.well_at = None;
        if !resting {
            let rest = FIRST_REST.saturating_mul(1 << known.failures.min(16)).min(LONGEST_REST);
            known.failures = known.failures.saturating_add(1);
            known.resting = Some(Instant::now() + rest);
        }
    }

    pub(super) fn answered(&self, stream: bool, took: Duration) {
        let average = self.latency(stream).map_or(took, |old| (old * 3 + took) / 4);
        let mut known = self.known();
        known.latency[usize::from(stream)] = Some((Instant::now(), average));
        (known.well_at, known.resting, known.failures) = (Some(Instant::now()), None, 0);
    }

    pub(super) fn latency(&self, stream: bool) -> Option<Duration> {
        let (at, latency) = self.known().latency[usize::from(stream)]?;
        (at.elapsed() < MEASURED_FOR).then_some(latency)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn rests_double_up_to_a_minute_and_start_over_after_an_answer() {
        let health = Health::default();
        let rest = async || {
            (0..3).for_each(|_| health.failed());
            let began = Instant::now();
            while health.is_resting() {
                tokio::time::advance(Duration::from_secs(1)).await;
            }
            began.elapsed().as_secs()
        };
        for expected in [1, 2, 4, 8, 16, 32, 60, 60] {
            assert_eq!(rest().await, expected);
        }
        health.answered(true, Duration::from_secs(1));
        assert_eq!(rest().await, 1);
    }
}
