//! Bounds the gas that relayed steps can burn by failing on chain. No I/O.

use std::sync::{Mutex, PoisonError};

use infertab_protocol::{
    Address, Fault,
    relay::{Authorization, Step},
};

use crate::accounts::admit::too_many;

const REMEMBERED_FOR: u64 = 3600;
/// For strangers, and again for customers, so that strangers cannot stop customers' top-ups.
const MOST_FAILURES: usize = 30;

#[derive(Default)]
pub(super) struct Losses(Mutex<Vec<Failure>>);

struct Failure {
    at: u64,
    user: Address,
    by_customer: bool,
}

/// Whether an earlier step on this provider's own sub-account has been mined.
fn is_customers(step: &Authorization) -> bool {
    step.turn > 0 && matches!(step.step, Step::Deposit | Step::Release)
}

impl Losses {
    pub(super) fn admit(&self, step: &Authorization, now: u64) -> Result<(), Fault> {
        let mut failures = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        failures.retain(|failure| now < failure.at + REMEMBERED_FOR);
        let alike = failures.iter().filter(|failure| failure.by_customer == is_customers(step));
        if failures.iter().any(|failure| failure.user == step.user) {
            Err(too_many("one relayed step an hour that fails on chain, for one wallet"))
        } else if alike.count() >= MOST_FAILURES {
            Err(too_many(&format!("{MOST_FAILURES} relayed steps an hour that fail on chain")))
        } else {
            Ok(())
        }
    }

    pub(super) fn note(&self, step: &Authorization, now: u64) {
        let failure = Failure { at: now, user: step.user, by_customer: is_customers(step) };
        self.0.lock().unwrap_or_else(PoisonError::into_inner).push(failure);
    }
}

#[test]
fn strangers_who_fail_stop_strangers_for_an_hour_and_no_customer() {
    let (nobody, nothing) = (Address::ZERO, infertab_protocol::Amount::ZERO);
    let step = |user, turn| Authorization {
        step: Step::Deposit,
        user: Address::with_last_byte(user),
        provider: nobody,
        relayer: nobody,
        amount: nothing,
        fee: nothing,
        signer: nobody,
        grant: None,
        turn,
        valid_before: 0,
    };
    let losses = Losses::default();
    let admitted = (0..100).filter(|user| {
        let is_admitted = losses.admit(&step(*user, 0), 0).is_ok();
        is_admitted.then(|| losses.note(&step(*user, 0), 0)).is_some()
    });
    assert_eq!(admitted.count(), MOST_FAILURES);
    let admits = |user, turn, now| losses.admit(&step(user, turn), now).is_ok();
    assert_eq!(
        [admits(200, 1, 0), admits(0, 1, 0), admits(0, 0, REMEMBERED_FOR)],
        [true, false, true]
    );
}
