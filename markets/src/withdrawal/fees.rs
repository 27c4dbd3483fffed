//! Who pays for a withdrawal's route. A customer can write any fee into its invoice, and NIP-47
//! cannot limit one, so the worst case is set aside: from the account, and what that lacks from a
//! sum that the seller allows each day. No I/O.

use serde::{Deserialize, Serialize};

use crate::lightning::Msat;

/// Wallets spend up to 10 sats on a route, or 1 percent and a fee of their own.
const LEAST_RESERVE: Msat = Msat::from_sats(10);
const RESERVE_PART: u64 = 50;

pub(super) fn reserve(amount: Msat) -> Msat {
    LEAST_RESERVE.max(Msat(amount.0 / RESERVE_PART))
}

/// The most that leaves room for its reserve.
pub(super) fn withdrawable(credit: Msat, allowance: Msat) -> Msat {
    let both = credit + allowance;
    let most = Msat(both.0 / (RESERVE_PART + 1) * RESERVE_PART).min(both - LEAST_RESERVE);
    Msat::from_sats(credit.min(most).sats())
}

/// What the seller has spent or set aside on one UTC day.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Allowance {
    day: u64,
    used: Msat,
}

impl Allowance {
    pub(super) fn left(&self, limit: Msat, day: u64) -> Msat {
        if day > self.day { limit } else { limit - self.used }
    }

    pub(super) fn take(&mut self, amount: Msat, limit: Msat, day: u64) -> bool {
        if day > self.day {
            *self = Self { day, used: Msat::ZERO };
        }
        let fits = amount <= limit - self.used;
        self.used = self.used + amount * fits.into();
        fits
    }

    pub(super) fn give_back(&mut self, amount: Msat, taken_on: u64) {
        if taken_on == self.day {
            self.used = self.used - amount;
        }
    }
}

#[test]
fn what_can_be_withdrawn_always_leaves_room_for_the_worst_fee() {
    for allowance in [0, 3, 100].map(Msat::from_sats) {
        for credit in (0..2000).map(|step| Msat(step * step * 37)) {
            let amount = withdrawable(credit, allowance);
            let fits = |amount| amount <= credit && amount + reserve(amount) <= credit + allowance;
            assert!(amount == Msat::ZERO || fits(amount), "{credit}");
            assert!(!fits(amount + Msat(2000)), "{credit}");
        }
    }
    let (mut allowance, limit) = (Allowance::default(), Msat(15));
    assert!(allowance.take(Msat(10), limit, 1) && !allowance.take(Msat(10), limit, 1));
    allowance.give_back(Msat(5), 1);
    assert_eq!([1, 2].map(|day| allowance.left(limit, day)), [Msat(10), limit]);
}
