//! Keeping to one provider's rate limits.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use infertab_protocol::{Fault, FaultCode};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, sleep_until, timeout},
};

use crate::model::RateLimits;

/// A model list states neither of these. They are 0G's documented ones.
const BURST: u32 = 5;
const AT_ONCE: usize = 5;
const MINUTE: Duration = Duration::from_secs(60);
/// Requests do not arrive as evenly as they leave, so they are spread over a longer minute.
const PADDED_MINUTE: Duration = Duration::from_secs(63);

pub(super) struct Pace {
    slots: Arc<Semaphore>,
    schedule: Mutex<Schedule>,
}

struct Schedule {
    /// When the requests so far will have been made up for, and when their tokens will.
    requests: Instant,
    tokens: Instant,
    /// Until when the provider has asked to be left alone.
    held: Instant,
}

fn busy(message: String) -> Fault {
    Fault::new(FaultCode::TooManyRequests, message)
}

/// The time in which `count` are allowed, up to an hour.
fn time_for(count: u64, per_minute: u64) -> Duration {
    PADDED_MINUTE.mul_f64((count as f64 / per_minute as f64).min(60.0))
}

impl Pace {
    pub(super) fn new() -> Self {
        let now = Instant::now();
        Self {
            slots: Semaphore::new(AT_ONCE).into(),
            schedule: Schedule { requests: now, tokens: now, held: now }.into(),
        }
    }

    fn schedule(&self) -> MutexGuard<'_, Schedule> {
        self.schedule.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A place among the requests that run at once. A provider that states no limits needs none.
    pub(super) async fn slot(
        &self,
        limits: RateLimits,
        patience: Duration,
    ) -> Result<Option<OwnedSemaphorePermit>, Fault> {
        if limits == RateLimits::default() {
            return Ok(None);
        }
        let full = |_| {
            busy(format!(
                "it takes {AT_ONCE} requests at once, and none has ended in {} seconds. Send fewer at a time",
                patience.as_secs()
            ))
        };
        timeout(patience, self.slots.clone().acquire_owned()).await.map(Result::ok).map_err(full)
    }

    /// Waits until a request may leave. If that is after `deadline`, it refuses at once.
    pub(super) async fn turn(&self, limits: RateLimits, deadline: Instant) -> Result<(), Fault> {
        let start = {
            let (mut schedule, now) = (self.schedule(), Instant::now());
            let gap = limits.requests.map_or(Duration::ZERO, |rate| time_for(1, rate));
            let after = |due: Instant, ahead| due.saturating_duration_since(now + ahead);
            let wait = after(schedule.requests, gap * (BURST - 1))
                .max(after(schedule.tokens, MINUTE))
                .max(after(schedule.held, Duration::ZERO));
            if !wait.is_zero() && now + wait > deadline {
                let seconds = wait.as_secs() + 1;
                return Err(busy(format!(
                    "its rate limit leaves no room for {seconds} seconds. Try again then"
                )));
            }
            schedule.requests = schedule.requests.max(now + wait) + gap;
            now + wait
        };
        if start > Instant::now() {
            sleep_until(start).await;
        }
        Ok(())
    }

    /// The provider counts an answer's tokens when it has ended, against later requests.
    pub(super) fn spend(&self, limits: RateLimits, tokens: u64) {
        if let Some(rate) = limits.tokens {
            let mut schedule = self.schedule();
            schedule.tokens = schedule.tokens.max(Instant::now()) + time_for(tokens, rate);
        }
    }

    /// After a refusal for the rate. Another process may have used the wallet's share.
    pub(super) fn hold(&self, limits: RateLimits, asked: Option<Duration>) {
        let usual = limits.requests.map_or(Duration::from_secs(2), |rate| time_for(1, rate));
        let pause = asked.unwrap_or(usual).clamp(Duration::from_secs(1), MINUTE);
        let mut schedule = self.schedule();
        schedule.held = schedule.held.max(Instant::now() + pause);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DOCUMENTED: RateLimits = RateLimits { requests: Some(30), tokens: Some(60_000) };

    /// The milliseconds that a request waits, with half a minute's patience.
    async fn wait(pace: &Pace, limits: RateLimits) -> Option<u128> {
        let began = Instant::now();
        let turn = pace.turn(limits, began + MINUTE / 2).await;
        assert!(turn.is_ok() || began.elapsed().is_zero(), "a refusal must not wait");
        turn.ok().map(|()| began.elapsed().as_millis())
    }

    #[tokio::test(start_paused = true)]
    async fn five_leave_at_once_then_one_every_two_seconds_and_the_rest_are_refused() {
        let pace = Pace::new();
        let waits = futures::future::join_all((0..40).map(|_| wait(&pace, DOCUMENTED))).await;
        assert_eq!(waits[..7], [0, 0, 0, 0, 0, 2100, 4200].map(Some));
        assert_eq!(waits.iter().flatten().count(), 19);
    }

    #[tokio::test(start_paused = true)]
    async fn tokens_past_a_minutes_worth_and_a_refusal_hold_later_requests() {
        let pace = Pace::new();
        pace.spend(DOCUMENTED, 30_000);
        assert_eq!(wait(&pace, DOCUMENTED).await, Some(0));
        pace.spend(DOCUMENTED, 30_000);
        assert_eq!(wait(&pace, DOCUMENTED).await, Some(3000));
        pace.hold(DOCUMENTED, Some(Duration::from_secs(7)));
        assert_eq!(wait(&pace, DOCUMENTED).await, Some(7000));
        pace.spend(DOCUMENTED, u64::MAX);
        assert_eq!(wait(&pace, DOCUMENTED).await, None);
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_provider_that_states_limits_is_held_to_five_at_once() {
        let (pace, mut held) = (Pace::new(), Vec::new());
        for _ in 0..5 {
            held.push(pace.slot(DOCUMENTED, MINUTE).await.unwrap());
        }
        assert_eq!(pace.slot(DOCUMENTED, MINUTE).await.unwrap_err().status, 429);
        assert!(pace.slot(RateLimits::default(), MINUTE).await.is_ok());
        held.pop();
        assert!(pace.slot(DOCUMENTED, MINUTE).await.is_ok());
    }
}
