//! Keeps an answer within the output that its customer has allowed, and asks for more in time.

use std::time::Duration;

use infertab_protocol::{
    flow::{Cut, Note, WINDOW},
    sse::Event,
};
use tokio::time::{Instant, timeout};

use crate::{
    accounts::admit::{Admission, SignedRequest},
    selling::outlet::Outlet,
};

/// An extension that reaches another replica comes with no signal.
const RECHECK_HELD: Duration = Duration::from_millis(100);
const RECHECK_RUNNING: Duration = Duration::from_secs(3);
/// An ask or its extension can be lost on the way.
const ASK_AGAIN: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub(crate) struct Window<'a> {
    admission: &'a Admission,
    signed: &'a SignedRequest,
    /// The output that was allowed at first.
    first: u64,
    /// The request's own bound, past which nothing is asked for.
    most: u64,
    /// What was allowed when more was last asked for.
    asked_at: Option<u64>,
}

impl<'a> Window<'a> {
    pub(crate) fn new(
        admission: &'a Admission,
        signed: &'a SignedRequest,
        first: u64,
        most: u64,
    ) -> Self {
        Self { admission, signed, first, most, asked_at: None }
    }

    pub(crate) fn allowed(&self) -> u64 {
        self.signed.allowed.borrow().output.max(self.first)
    }

    /// The ask to send, once `used` tokens are within half a window of what is allowed. An answer
    /// that ends within its first window asks for nothing.
    pub(crate) fn ask(&mut self, used: u64) -> Option<Event> {
        let allowed = self.allowed();
        let is_due =
            used > self.first.max(allowed.saturating_sub(WINDOW / 2)) && allowed < self.most;
        (is_due && self.asked_at.replace(allowed) != Some(allowed)).then(|| ask(used))
    }

    /// Waits until `used` tokens are allowed, or says why they will not be.
    pub(crate) async fn hold(&self, used: u64, outlet: &Outlet, patience: Duration) -> Option<Cut> {
        if used <= self.allowed() {
            return None;
        }
        let (mut updates, began) = (self.signed.allowed.subscribe(), Instant::now());
        let mut asked = began;
        loop {
            self.admission.reread_allowance(self.signed).await;
            let allowed = *updates.borrow_and_update();
            if used <= allowed.output {
                return None;
            }
            if allowed.cut.is_some() || began.elapsed() >= patience {
                return allowed.cut.or(Some(Cut::LatePayment));
            }
            if asked.elapsed() >= ASK_AGAIN {
                asked = Instant::now();
                outlet.send([ask(used)]).await;
            }
            timeout(RECHECK_HELD, updates.changed()).await.ok();
        }
    }

    /// Ends when the customer has said that it no longer reads.
    pub(crate) async fn given_up(self) {
        let mut updates = self.signed.allowed.subscribe();
        while updates.borrow_and_update().cut != Some(Cut::Gone) {
            if timeout(RECHECK_RUNNING, updates.changed()).await.is_err() {
                self.admission.reread_allowance(self.signed).await;
            }
        }
    }
}

fn ask(used: u64) -> Event {
    Event::Comment(Note::Used(used).encode())
}
