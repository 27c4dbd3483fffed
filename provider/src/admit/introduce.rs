//! Brings a grant into the book. This is all that a request can make the provider read from the
//! chain, so it is rationed.

use std::{
    collections::HashSet,
    num::NonZeroU32,
    sync::{Mutex, MutexGuard, PoisonError},
};

use governor::{DefaultDirectRateLimiter, DefaultKeyedRateLimiter, Quota, RateLimiter};
use infertab_protocol::{Address, B256, Fault, Payment};

use super::{
    Gate, checks,
    refusals::{self, require, too_many},
};
use crate::{account::Account, book::Scope, config::Limits};

const NEW_GRANTS_PER_SECOND: NonZeroU32 = NonZeroU32::new(5).expect("not zero");
const NEW_GRANTS_AT_ONCE: NonZeroU32 = NonZeroU32::new(100).expect("not zero");
/// Each is loaded for each of the user's requests.
const ACTIVE_GRANTS: usize = 1000;
const REMEMBERED: usize = 100_000;

pub(super) struct Newcomers {
    /// Grants that are in the book. Forgetting one costs only a look in the book.
    known: Mutex<HashSet<B256>>,
    /// The first requests on one grant share one read.
    turns: [tokio::sync::Mutex<()>; 64],
    customers: DefaultKeyedRateLimiter<Address>,
    strangers: DefaultDirectRateLimiter,
    stranger_rate: NonZeroU32,
}

impl Newcomers {
    pub(super) fn new(limits: &Limits) -> Self {
        Self {
            known: Mutex::default(),
            turns: std::array::from_fn(|_| tokio::sync::Mutex::new(())),
            customers: RateLimiter::keyed(
                Quota::per_second(NEW_GRANTS_PER_SECOND).allow_burst(NEW_GRANTS_AT_ONCE),
            ),
            strangers: RateLimiter::direct(Quota::per_second(limits.stranger_reads_per_second)),
            stranger_rate: limits.stranger_reads_per_second,
        }
    }

    fn known(&self) -> MutexGuard<'_, HashSet<B256>> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn remember(&self, grant: B256) {
        let mut known = self.known();
        if known.len() >= REMEMBERED {
            known.clear();
            self.customers.retain_recent();
        }
        known.insert(grant);
    }

    /// Anyone can sign a grant, but only one who has spent gas has an account. So a flood of
    /// strangers uses up their own ration and no customer's.
    fn ration(&self, payment: &Payment, account: &Account) -> Result<(), Fault> {
        if account.grants.len() >= ACTIVE_GRANTS {
            return Err(too_many(&format!(
                "{ACTIVE_GRANTS} unclaimed grants for one user, which `infertab ledger revoke --all-devices` ends"
            )));
        }
        if account.acknowledged_signer.is_some() && payment.grant.signature.is_some() {
            let allowed = self.customers.check_key(&payment.grant.message.user);
            allowed.map_err(|_| {
                too_many(&format!("{NEW_GRANTS_PER_SECOND} new grants a second for one user"))
            })
        } else {
            self.strangers.check().map_err(|_| {
                too_many(&format!(
                    "{} chain reads a second for unknown addresses",
                    self.stranger_rate
                ))
            })
        }
    }
}

impl Gate {
    /// Makes sure that the book has the payment's grant, which shows that its user agreed to it.
    pub(super) async fn recognise(&self, payment: &Payment) -> Result<(), Fault> {
        if self.newcomers.known().contains(&payment.grant.message.id()) {
            Ok(())
        } else {
            self.introduce(payment).await
        }
    }

    /// Makes sure that the book's reading of the grant is current, if the contract would honour it.
    pub(super) async fn introduce(&self, payment: &Payment) -> Result<(), Fault> {
        let (grant, id) = (payment.grant.message, payment.grant.message.id());
        let account =
            async || self.till.book.account(Scope::grant(grant.user, id), self.moment()).await;
        let is_current = |account: &Account| account.current(id, self.watch.view().era).is_some();
        let mut current = is_current(&account().await?);
        if !current {
            checks::grant(payment, self.till.chain.domain())?;
        }
        for _ in 0..4 {
            if current {
                self.newcomers.remember(id);
                return Ok(());
            }
            if grant.expiry.saturating_add(self.till.chain.lock_time()) <= self.moment().now {
                return Err(refusals::grant_ended());
            }
            if !self.watch.news().await {
                break;
            }
            let _turn =
                self.newcomers.turns[usize::from(id[0]) % self.newcomers.turns.len()].lock().await;
            let account = account().await?;
            current = is_current(&account) || self.read_grant(payment, &account).await?;
        }
        Err(refusals::blind())
    }

    async fn read_grant(&self, payment: &Payment, account: &Account) -> Result<bool, Fault> {
        self.newcomers.ration(payment, account)?;
        let grant = payment.grant.message;
        let grants = [grant]
            .into_iter()
            .chain(account.grants().into_iter().filter(|other| *other != grant))
            .collect();
        let reading = self.till.read(grant.user, grants, self.watch.view()).await?;
        let registered = |standing: &infertab_bindings::Standing| {
            standing.grants.first().is_some_and(|state| state.registered)
        };
        if payment.grant.signature.is_none() && !registered(&reading.confirmed) {
            return Err(if registered(&reading.latest) {
                refusals::unconfirmed()
            } else {
                refusals::unregistered()
            });
        }
        require(
            grant.epoch <= reading.latest.epoch,
            "its grant names an epoch that has not begun",
        )?;
        if reading.latest.acknowledged_signer.is_none() {
            return Err(refusals::unacknowledged(self.signer, self.till.provider));
        }
        Ok(self.till.enter_with(reading, *payment).await?)
    }
}
