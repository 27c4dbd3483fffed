//! One grant in the book.

use infertab_bindings::GrantState;
use infertab_protocol::{Amount, B256, Payment};
use serde::{Deserialize, Serialize};

/// The time, and how long a grant stays claimable after its end.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Moment {
    pub(crate) now: u64,
    pub(crate) lock_time: u64,
}

/// When the chain was read. Each reorganisation starts a new era, which voids all earlier readings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Mark {
    pub(crate) era: u64,
    pub(crate) block: u64,
    /// The block's time.
    #[serde(default)]
    pub(crate) time: u64,
}

/// Which readings can be relied on.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Cutoff {
    pub(crate) era: u64,
    /// None before this block.
    pub(crate) block: u64,
    /// None before this time, unless there has been no block since.
    pub(crate) time: u64,
    /// The latest block.
    pub(crate) head: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Line {
    pub(crate) id: B256,
    /// The voucher with the highest total.
    pub(crate) payment: Payment,
    /// The fees of this grant's own requests.
    pub(super) billed: Amount,
    /// What a claim should bring the grant's counter to.
    pub(crate) allotted: Amount,
    pub(crate) claimed: Amount,
    /// Whether the last claim still lacks confirmations.
    pub(super) settling: bool,
    pub(crate) registered: bool,
    pub(crate) ends_at: u64,
    /// When the four fields above were read.
    pub(super) read: Mark,
    /// The block by which the last claim was seen.
    pub(crate) claim_block: u64,
}

impl Moment {
    /// Whether `deadline` is so near that the time left is needed for resends and downtime.
    pub(super) fn is_near(self, deadline: u64) -> bool {
        self.now.saturating_add(self.lock_time / 3) >= deadline
    }
}

impl Cutoff {
    /// Any reading since the last reorganisation.
    pub(crate) fn era(era: u64) -> Self {
        Self { era, ..Self::default() }
    }

    pub(crate) fn admits(&self, read: Mark) -> bool {
        (read.era, read.block) >= (self.era, self.block)
            && (read.time >= self.time || (read.era, read.block) >= (self.era, self.head))
    }
}

impl Line {
    pub(crate) fn new(payment: Payment) -> Self {
        let (grant, none) = (payment.grant.message, Amount::ZERO);
        Self {
            id: grant.id(),
            payment,
            billed: none,
            allotted: none,
            claimed: none,
            settling: false,
            registered: false,
            ends_at: grant.expiry,
            read: Mark::default(),
            claim_block: 0,
        }
    }

    pub(super) fn is_live(&self, at: Moment) -> bool {
        at.now < self.ends_at
    }

    /// When its claim window closes.
    pub(super) fn closes_at(&self, at: Moment) -> u64 {
        self.ends_at.saturating_add(at.lock_time)
    }

    pub(crate) fn claimable(&self, at: Moment) -> bool {
        at.now < self.closes_at(at)
    }

    /// A voucher that comes too late to be claimed must not count as payment.
    pub(crate) fn takes_vouchers(&self, at: Moment) -> bool {
        !at.is_near(self.closes_at(at))
    }

    /// Whether the contract knows the user's consent, in an account whose epoch is `epoch`. A
    /// reorganisation can take back a registration or the start of an epoch.
    pub(crate) fn is_honoured(&self, epoch: u32) -> bool {
        let grant = self.payment.grant;
        (grant.signature.is_some() || self.registered) && grant.message.epoch <= epoch
    }

    /// Signed, and not yet matched with a fee.
    pub(super) fn room(&self) -> Amount {
        self.payment.total - self.allotted
    }

    pub(crate) fn due(&self) -> Amount {
        self.allotted - self.claimed
    }

    pub(crate) fn observe(&mut self, state: GrantState, confirmed: GrantState, read: Mark) {
        if read < self.read {
            return;
        }
        if state.claimed > self.claimed {
            self.claim_block = read.block;
        }
        // The chain is ahead only when the book was lost or restored from a backup.
        let unknown = state.claimed - self.allotted;
        self.billed += unknown;
        self.allotted += unknown;
        (self.claimed, self.registered, self.read) = (state.claimed, state.registered, read);
        self.settling = confirmed.claimed < state.claimed;
        self.ends_at = state.ends_at(&self.payment.grant.message);
    }
}
