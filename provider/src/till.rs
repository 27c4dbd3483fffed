use std::{path::Path, sync::Arc};

use infertab_bindings::{Chain, Head, Standing};
use infertab_protocol::{Address, Amount, Clock, Grant, Payment, Service, SystemClock};
use serde::Serialize;

use crate::{
    Config, Error,
    account::{Account, Line, Moment},
    book::{Book, Identity},
};

/// A provider's money: its book, kept in step with the chain. Any number of processes may have
/// it open beside the gateway.
#[derive(Clone)]
pub struct Till {
    pub(crate) book: Book,
    pub(crate) chain: Chain,
    pub(crate) provider: Address,
    pub(crate) clock: Arc<dyn Clock>,
}

/// Where a provider stands.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Status {
    /// The provider.
    pub provider: Address,
    /// Its services on chain.
    pub services: Vec<Service>,
    /// Users in the book.
    pub customers: u64,
    /// Requests admitted.
    pub requests: u64,
    /// All fees, ever.
    pub billed: Amount,
    /// Fees that no voucher covers yet.
    pub owed: Amount,
    /// What a claim would bring in now.
    pub claimable: Amount,
    /// Claimed and not yet withdrawn.
    pub earnings: Amount,
    /// The coins in its wallet, which pay for gas.
    pub wallet: Amount,
}

/// A user's standing, read from the chain and not yet in the book.
pub(crate) struct Reading {
    user: Address,
    /// The grant of a payment in hand comes first.
    grants: Vec<Grant>,
    pub(crate) standing: Standing,
    head: Head,
}

impl Till {
    /// Opens the book that a gateway has created. It needs no key.
    pub async fn open(config: &Config, chain: Chain) -> Result<Self, Error> {
        Self::open_as(&config.book, chain, None, Arc::new(SystemClock)).await
    }

    pub(crate) async fn open_as(
        path: &Path,
        chain: Chain,
        provider: Option<Address>,
        clock: Arc<dyn Clock>,
    ) -> Result<Self, Error> {
        let (book, provider) =
            Book::open(path, Identity { provider, domain: chain.domain() }).await?;
        Ok(Self { book, chain, provider, clock })
    }

    /// The provider that the book belongs to.
    pub fn provider(&self) -> Address {
        self.provider
    }

    /// Sums up the book and the chain.
    pub async fn status(&self) -> Result<Status, Error> {
        let at = self.moment(self.chain.rpc().head().await?);
        let mut status = Status {
            provider: self.provider,
            services: self.chain.services(Some(self.provider)).await?,
            customers: 0,
            requests: self.book.request_count().await?,
            billed: Amount::ZERO,
            owed: Amount::ZERO,
            claimable: Amount::ZERO,
            earnings: self.chain.earnings(self.provider).await?,
            wallet: self.chain.rpc().balance(self.provider).await?,
        };
        for user in self.book.customers().await? {
            let account = self.book.page(user, None).await?.account;
            status.customers += 1;
            status.billed += account.billed;
            status.owed += account.owed(at);
            status.claimable += account.collectable(at);
        }
        Ok(status)
    }

    /// An idle chain's time lags the clock and a test chain's can lead it. The later one is safe.
    pub(crate) fn moment(&self, head: Head) -> Moment {
        Moment { now: self.clock.now().max(head.timestamp), lock_time: self.chain.lock_time() }
    }

    pub(crate) async fn read(
        &self,
        user: Address,
        payment: Option<&Payment>,
        head: Head,
    ) -> Result<Reading, Error> {
        let active = self.book.page(user, None).await?.account.grants;
        let payments = payment.into_iter().chain(active.iter().map(|line| &line.payment));
        let grants: Vec<Grant> = payments.map(|payment| payment.grant.message).collect();
        let standing = self.chain.standing(user, self.provider, &grants, Some(head.number)).await?;
        Ok(Reading { user, grants, standing, head })
    }

    /// Enters a reading in the book, with the grant of `payment` if that is new.
    pub(crate) async fn enter(
        &self,
        reading: &Reading,
        payment: Option<&Payment>,
    ) -> Result<Account, Error> {
        let line = payment.map(|payment| Line::new(*payment));
        let mut page = self.book.page(reading.user, line.as_ref().map(|line| line.id)).await?;
        if let Some(line) = line.filter(|line| page.account.line(line.id).is_none()) {
            page.account.grants.push(line);
        }
        page.account.observe(&reading.standing, reading.head.number);
        for (grant, state) in reading.grants.iter().zip(&reading.standing.grants) {
            if let Some(line) = page.account.line(grant.id()) {
                line.observe(*state, reading.head.number);
            }
        }
        page.commit(self.moment(reading.head)).await
    }

    pub(crate) async fn refresh(&self, user: Address, head: Head) -> Result<Account, Error> {
        self.enter(&self.read(user, None, head).await?, None).await
    }
}
