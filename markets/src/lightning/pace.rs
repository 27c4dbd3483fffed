//! Keeps calls within a wallet's rate. No wallet states one, so it is learned from a refusal.

use std::{
    collections::VecDeque,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use tokio::time::{Instant, sleep, sleep_until};

const WINDOW: Duration = Duration::from_secs(60);
/// How long a rate that was learned is kept to.
const REMEMBERED: Duration = Duration::from_secs(600);
/// A refusal after fewer calls comes from another program that shares the connection.
const LOWEST_RATE: usize = 20;
/// Between routine lookups. That makes half of what Coinos allows.
const ROUTINE_GAP: Duration = Duration::from_secs(2);
/// With no rate known, each invoice gets its routine lookup at least this often.
const ROUND: Duration = Duration::from_secs(30);

/// How much of a known rate may be used up, in percent, before a kind of call stands back.
#[derive(Clone, Copy)]
pub(super) enum Share {
    Routine = 50,
    NewInvoice = 70,
    LikelyPayment = 80,
    Notified = 100,
}

#[derive(Default)]
pub(super) struct Pace {
    calls: Mutex<Calls>,
    /// When the last routine lookup began. Those that wait for it go in turn.
    routine: tokio::sync::Mutex<Option<Instant>>,
}

#[derive(Default)]
struct Calls {
    times: VecDeque<Instant>,
    rate: Option<(Instant, usize)>,
}

impl Pace {
    fn calls(&self) -> MutexGuard<'_, Calls> {
        let mut calls = self.calls.lock().unwrap_or_else(PoisonError::into_inner);
        while calls.times.pop_front_if(|at| at.elapsed() >= WINDOW).is_some() {}
        calls.rate.take_if(|(learned, _)| learned.elapsed() > REMEMBERED);
        calls
    }

    pub(super) fn count(&self) {
        self.calls().times.push_back(Instant::now());
    }

    /// The call that was counted last was one too many.
    pub(super) fn refused(&self) {
        let mut calls = self.calls();
        calls.times.pop_back();
        calls.rate = Some((Instant::now(), calls.times.len().max(LOWEST_RATE)));
    }

    pub(super) fn has_room(&self, share: Share) -> bool {
        let calls = self.calls();
        calls.rate.is_none_or(|(_, rate)| calls.times.len() * 100 < rate * share as usize)
    }

    pub(super) async fn room(&self, share: Share) {
        while !self.has_room(share) {
            sleep(Duration::from_millis(250)).await;
        }
    }

    /// Waits for the turn of a routine lookup, while so many invoices are `watched`.
    pub(super) async fn routine_turn(&self, watched: usize) {
        let mut last = self.routine.lock().await;
        let hurried = ROUND / watched.max(1) as u32;
        let gap = if self.calls().rate.is_some() { ROUTINE_GAP } else { ROUTINE_GAP.min(hurried) };
        if let Some(last) = *last {
            sleep_until(last + gap).await;
        }
        self.room(Share::Routine).await;
        *last = Some(Instant::now());
    }
}

#[tokio::test(start_paused = true)]
async fn lookups_and_new_invoices_leave_room_for_payments_once_a_rate_is_known() {
    let (pace, began) = (Pace::default(), Instant::now());
    for _ in 0..31 {
        pace.routine_turn(4).await;
    }
    assert_eq!(began.elapsed(), WINDOW);
    (0..61).for_each(|_| pace.count());
    assert!(pace.has_room(Share::Routine));
    pace.refused();
    assert!(!pace.has_room(Share::LikelyPayment));
    pace.routine_turn(1000).await;
    assert_eq!(began.elapsed(), WINDOW * 2);
    (0..45).for_each(|_| pace.count());
    let shares = [Share::Routine, Share::NewInvoice, Share::LikelyPayment];
    assert_eq!(shares.map(|share| pace.has_room(share)), [false, false, true]);
}
