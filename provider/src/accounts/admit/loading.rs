//! Brings a grant into the book, and keeps its reading recent. Anyone can make up grants, so these
//! reads of the chain are rationed.

use std::{
    collections::HashSet,
    num::NonZeroU32,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use governor::{DefaultDirectRateLimiter, DefaultKeyedRateLimiter, Quota, RateLimiter};
use infertab_protocol::{Address, B256, Fault, Grant, Payment};
use tokio::time::timeout;

use super::{
    Admission, checks,
    lag::LagWait,
    refusals::{self, require, too_many},
};
use crate::{
    Error,
    accounts::{
        Reading, View,
        account::{Account, Cutoff, Mark, Moment},
        book::Scope,
    },
    config::Limits,
};

const NEW_GRANTS_PER_SECOND: NonZeroU32 = NonZeroU32::new(5).expect("not zero");
const NEW_GRANTS_AT_ONCE: NonZeroU32 = NonZeroU32::new(100).expect("not zero");
const REMEMBERED: usize = 100_000;
/// How often a reading may be overtaken by a change to its account.
const RACES: u32 = 4;
const LONGEST_READ: Duration = Duration::from_secs(10);

pub(super) struct Newcomers {
    /// Grants that are in the book. Forgetting one costs only a look in the book.
    known: Mutex<HashSet<B256>>,
    /// Requests on one grant, or of one user, share one read.
    /// Grants that this gateway has put on chain for a fee. They come without a signature.
    relayed: Mutex<HashSet<B256>>,
    turns: [tokio::sync::Mutex<()>; 64],
    customers: DefaultKeyedRateLimiter<Address>,
    strangers: DefaultDirectRateLimiter,
    stranger_rate: NonZeroU32,
}

impl Newcomers {
    pub(super) fn new(limits: &Limits) -> Self {
        Self {
            known: Mutex::default(),
            relayed: Mutex::default(),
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

    fn relayed(&self) -> MutexGuard<'_, HashSet<B256>> {
        self.relayed.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) async fn turn(&self, key: &[u8]) -> tokio::sync::MutexGuard<'_, ()> {
        self.turns[key.last().copied().map_or(0, usize::from) % self.turns.len()].lock().await
    }

    fn remember(&self, grant: B256) {
        let mut known = self.known();
        if known.len() >= REMEMBERED {
            known.clear();
            self.customers.retain_recent();
        }
        known.insert(grant);
        self.relayed().remove(&grant);
    }

    /// Anyone can sign a grant, but only one who has spent gas has an account. So a flood of
    /// strangers uses up their own ration and no customer's.
    fn ration(&self, payment: &Payment, account: &Account, at: Moment) -> Result<(), Fault> {
        let id = payment.grant.message.id();
        refusals::room_for(account, id, at)?;
        if (account.acknowledged_signer.is_some() && payment.grant.signature.is_some())
            || self.relayed().contains(&id)
        {
            self.ration_customer(payment.grant.message.user)
        } else {
            self.strangers.check().map_err(|_| {
                too_many(&format!(
                    "{} chain reads a second for unknown addresses",
                    self.stranger_rate
                ))
            })
        }
    }

    fn ration_customer(&self, user: Address) -> Result<(), Fault> {
        self.customers.check_key(&user).map_err(|_| {
            too_many(&format!("{NEW_GRANTS_PER_SECOND} new grants a second for one user"))
        })
    }
}

impl Admission {
    /// The first request on a grant that was just relayed is a customer's, and no stranger's.
    pub(crate) fn expect(&self, grant: B256) {
        let mut relayed = self.newcomers.relayed();
        if relayed.len() >= REMEMBERED {
            relayed.clear();
        }
        relayed.insert(grant);
    }

    /// Makes sure that the book has the payment's grant, which shows that its user agreed to it.
    pub(super) async fn recognise(&self, payment: &Payment) -> Result<(), Fault> {
        if self.newcomers.known().contains(&payment.grant.message.id()) {
            Ok(())
        } else {
            self.load_grant(payment).await
        }
    }

    /// Makes sure that the book has read the grant on the chain as it now is, if the contract
    /// would honour it.
    pub(super) async fn load_grant(&self, payment: &Payment) -> Result<(), Fault> {
        if !self.has_read(payment, &self.account_of(payment).await?) {
            checks::grant(payment, self.accounts.chain.domain())?;
            self.await_grant(payment).await?;
        }
        self.newcomers.remember(payment.grant.message.id());
        Ok(())
    }

    /// Makes sure that this reading is also recent enough to sell on.
    pub(super) async fn renew(&self, payment: &Payment) -> Result<(), Fault> {
        self.load_grant(payment).await?;
        let (user, id) = (payment.grant.message.user, payment.grant.message.id());
        let read = async {
            if !self.watch.is_keeping_up() && !self.watch.refresh().await {
                return Err(refusals::stale_chain());
            }
            let _turn = self.newcomers.turn(id.as_slice()).await;
            if self.account_of(payment).await?.current(id, self.cutoff()).is_none() {
                self.newcomers.ration_customer(user)?;
                self.accounts.refresh(user, vec![id], self.watch.view()).await?;
            }
            Ok(())
        };
        let result =
            timeout(LONGEST_READ, read).await.unwrap_or_else(|_| Err(refusals::stale_chain()));
        // If the node has just gone away, an older reading will do.
        if result.is_err() && self.account_of(payment).await?.current(id, self.cutoff()).is_some() {
            return Ok(());
        }
        result
    }

    /// Reads the grant at each new block, until it is in the book or the node has had time to show
    /// what it lacks.
    async fn await_grant(&self, payment: &Payment) -> Result<(), Fault> {
        let grant = payment.grant.message;
        if grant.expiry.saturating_add(self.accounts.chain.lock_time()) <= self.moment().now {
            return Err(refusals::grant_ended());
        }
        let (mut lag, mut refused, mut races) = (LagWait::default(), None::<(Mark, Fault)>, 0);
        while races < RACES {
            self.next_view(&mut lag).await?;
            let _turn = self.newcomers.turn(grant.id().as_slice()).await;
            let (account, view) = (self.account_of(payment).await?, self.watch.view());
            if self.has_read(payment, &account) {
                return Ok(());
            }
            let read_now = match &refused {
                None => self.newcomers.ration(payment, &account, self.moment()).map(|()| true)?,
                Some((mark, _)) => {
                    *mark < view.mark()
                        && self.newcomers.ration(payment, &account, self.moment()).is_ok()
                }
            };
            if read_now {
                let reading = self.read_grant(grant, &account, view).await?;
                refused = self.honoured(payment, &reading).err().map(|fault| (view.mark(), fault));
                if refused.is_none() {
                    if self.accounts.enter_with(reading, *payment).await? {
                        return Ok(());
                    }
                    races += 1;
                }
            }
            if let Some((_, fault)) = refused.take_if(|_| lag.is_over()) {
                return Err(fault);
            }
        }
        Err(refusals::stale_chain())
    }

    async fn account_of(&self, payment: &Payment) -> Result<Account, Error> {
        let grant = payment.grant.message;
        self.accounts.book.account(Scope::grant(grant.user, grant.id()), self.moment()).await
    }

    fn has_read(&self, payment: &Payment, account: &Account) -> bool {
        account.current(payment.grant.message.id(), Cutoff::era(self.watch.view().era)).is_some()
    }

    /// The reading has `grant` first.
    async fn read_grant(
        &self,
        grant: Grant,
        account: &Account,
        view: View,
    ) -> Result<Reading, Error> {
        let grants = [grant]
            .into_iter()
            .chain(account.grants().into_iter().filter(|other| *other != grant))
            .collect();
        self.accounts.read(grant.user, grants, view).await
    }

    fn honoured(&self, payment: &Payment, reading: &Reading) -> Result<(), Fault> {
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
            payment.grant.message.epoch <= reading.latest.epoch,
            "its grant names an epoch that has not begun",
        )?;
        if reading.latest.acknowledged_signer.is_none() {
            return Err(refusals::unacknowledged(self.signer, self.accounts.provider));
        }
        Ok(())
    }
}
