//! Customers' money. `account` has the rule, `admit` applies it to each request, and `book` stores it.

pub(crate) mod account;
pub(crate) mod admit;
pub(crate) mod book;
pub(crate) mod history;
pub(crate) mod upkeep;

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, TryStreamExt, stream};
use infertab_bindings::{Chain, ChainError, GrantState, Head, Standing};
use infertab_protocol::{Address, Amount, B256, Clock, Grant, Payment, Service, SystemClock};
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    Config, Error,
    accounts::{
        account::{Account, Line, Mark, Moment},
        book::{Book, MarketBook, MarketOrder, Scope, holder},
    },
    config::Claims,
    metrics::Metrics,
};

/// Grants in one read of the chain, which a node's gas limit for calls bounds.
const GRANTS_PER_CALL: usize = 500;

/// A provider's money: its book, kept in step with the chain. Any number of processes may have
/// it open beside the gateways.
#[derive(Clone)]
pub struct Accounts {
    pub(crate) book: Book,
    pub(crate) chain: Chain,
    pub(crate) provider: Address,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) claims: Claims,
    pub(crate) confirmations: u64,
    /// How far the node may be behind a customer's.
    pub(crate) lag: Duration,
    /// What this process is called in the book's leases.
    pub(crate) name: String,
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
    /// Requests admitted within the retention time.
    pub requests: u64,
    /// All fees, ever.
    pub billed: Amount,
    /// The most that the requests in flight can cost.
    pub reserved: Amount,
    /// Fees that no voucher covers yet.
    pub owed: Amount,
    /// What a claim would bring in now.
    pub claimable: Amount,
    /// Fine-tuning jobs that are not closed.
    pub open_jobs: u64,
    /// Earned, by inference and by fine-tuning, and not yet withdrawn.
    pub earnings: Amount,
    /// The coins in its wallet, which pay for gas.
    pub wallet: Amount,
}

/// A block to read the chain at.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct View {
    pub(crate) era: u64,
    pub(crate) head: Head,
}

/// A user's standing, read from the chain and not yet in the book.
#[derive(Clone)]
pub(crate) struct Reading {
    user: Address,
    grants: Vec<Grant>,
    pub(crate) latest: Standing,
    pub(crate) confirmed: Standing,
    view: View,
}

impl View {
    pub(crate) fn mark(&self) -> Mark {
        Mark { era: self.era, block: self.head.number, time: self.head.timestamp }
    }
}

impl Accounts {
    /// Opens the book that a gateway has set up. It needs no key.
    pub async fn open(config: &Config, chain: Chain) -> Result<Self, Error> {
        Self::open_as("command", config, chain, None, Arc::new(SystemClock)).await
    }

    pub(crate) async fn open_as(
        role: &str,
        config: &Config,
        chain: Chain,
        provider: Option<Address>,
        clock: Arc<dyn Clock>,
    ) -> Result<Self, Error> {
        let metrics = Arc::new(Metrics::new());
        let (book, provider) =
            Book::open(config, provider, chain.domain(), metrics.book.clone()).await?;
        let (claims, confirmations) = (config.claims, config.chain.confirmations);
        Ok(Self {
            lag: config.chain.lag(chain.rpc().is_dev()),
            book,
            chain,
            provider,
            clock,
            metrics,
            claims,
            confirmations,
            name: holder(role)?,
        })
    }

    /// The provider that the book belongs to.
    pub fn provider(&self) -> Address {
        self.provider
    }

    /// The ledger's chain.
    pub fn chain(&self) -> &Chain {
        &self.chain
    }

    /// The time, in Unix seconds.
    pub fn now(&self) -> u64 {
        self.clock.now()
    }

    /// The part of the book that another `market` keeps.
    pub fn market_book<A, O>(&self, market: &'static str) -> MarketBook<A, O>
    where
        A: Default + Serialize + DeserializeOwned + Send + 'static,
        O: MarketOrder,
    {
        MarketBook::new(self.book.clone(), market, self.name.clone())
    }

    #[doc(hidden)]
    pub fn guests<A, O>(&self, market: &'static str) -> MarketBook<A, O>
    where
        A: Default + Serialize + DeserializeOwned + Send + 'static,
        O: MarketOrder,
    {
        self.market_book(market)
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
            reserved: Amount::ZERO,
            owed: Amount::ZERO,
            claimable: Amount::ZERO,
            open_jobs: self.book.open_jobs().await?.len() as u64,
            earnings: self.chain.earnings(self.provider).await?
                + self.chain.earnings_in(self.chain.tuning(), self.provider).await?,
            wallet: self.chain.rpc().balance(self.provider).await?,
        };
        let accounts = stream::iter(self.book.customers().await?)
            .map(|user| self.book.account(Scope::user(user), at));
        let mut accounts = accounts.buffer_unordered(128);
        while let Some(account) = accounts.try_next().await? {
            status.customers += 1;
            status.billed += account.billed;
            status.reserved += account.reserved;
            status.owed += account.owed(at);
            status.claimable += account.collectable(at);
        }
        Ok(status)
    }

    /// What a claim would bring in now. It reads only the accounts that have something.
    pub async fn claimable(&self) -> Result<Amount, Error> {
        let at = self.moment(self.chain.rpc().head().await?);
        let accounts = stream::iter(self.book.to_claim_by(u64::MAX).await?)
            .map(|user| self.book.account(Scope::user(user), at));
        let add = async |sum: Amount, account: Account| Ok(sum + account.collectable(at));
        accounts.buffer_unordered(128).try_fold(Amount::ZERO, add).await
    }

    /// Whether a gateway has shown lately that it is serving from this book.
    pub async fn is_served(&self) -> Result<bool, Error> {
        Ok(self.book.leased().await?.iter().any(|name| name.starts_with(book::GATEWAY)))
    }

    /// An idle chain's time lags the clock and a test chain's can lead it. The later one is safe.
    pub(crate) fn moment(&self, head: Head) -> Moment {
        Moment { now: self.clock.now().max(head.timestamp), lock_time: self.chain.lock_time() }
    }

    /// The latest block, for readings that do not wait for a gateway to get there.
    pub(crate) async fn latest(&self) -> Result<View, Error> {
        let view = View { era: self.book.era().await?, head: self.chain.rpc().head().await? };
        self.book.note_relied_block(view.head).await?;
        Ok(view)
    }

    pub(crate) async fn read(
        &self,
        user: Address,
        grants: Vec<Grant>,
        view: View,
    ) -> Result<Reading, Error> {
        let latest = self.standing(user, &grants, view.head.number).await?;
        let confirmed = match self.confirmations {
            0 => latest.clone(),
            depth => {
                match self.standing(user, &grants, view.head.number.saturating_sub(depth)).await {
                    // The contract is younger than that.
                    Err(ChainError::NoContract { .. }) => Standing::default(),
                    other => other?,
                }
            }
        };
        Ok(Reading { user, grants, latest, confirmed, view })
    }

    async fn standing(
        &self,
        user: Address,
        grants: &[Grant],
        block: u64,
    ) -> Result<Standing, ChainError> {
        let mut parts = grants.chunks(GRANTS_PER_CALL);
        let read = |grants| self.chain.standing(user, self.provider, grants, Some(block));
        let mut standing = read(parts.next().unwrap_or_default()).await?;
        for part in parts {
            standing.grants.extend(read(part).await?.grants);
        }
        Ok(standing)
    }

    /// Enters a reading with the grant of `payment`, unless the user has changed something since:
    /// that could be a revocation, which was passed over because the book lacked the grant.
    pub(crate) async fn enter_with(
        &self,
        reading: Reading,
        payment: Payment,
    ) -> Result<bool, Error> {
        let (scope, at) = (reading.scope(), self.moment(reading.view.head));
        self.book
            .update(scope, at, move |account, _| {
                if account.changed > reading.view.mark() {
                    return false;
                }
                // The voucher goes in afterwards, by the same path as any other.
                let line = Line::new(Payment { total: Amount::ZERO, ..payment });
                if account.line(line.id).is_none() {
                    account.grants.push(line);
                }
                reading.apply(account);
                true
            })
            .await
    }

    /// Reads a user again, with their active grants and `more`.
    pub(crate) async fn refresh(
        &self,
        user: Address,
        more: Vec<B256>,
        view: View,
    ) -> Result<Account, Error> {
        let at = self.moment(view.head);
        let account = self.book.account(Scope { grants: more, ..Scope::user(user) }, at).await?;
        let reading = self.read(user, account.grants(), view).await?;
        self.book
            .update(reading.scope(), at, move |account, _| {
                reading.apply(account);
                account.clone()
            })
            .await
    }
}

impl Reading {
    fn scope(&self) -> Scope {
        Scope { grants: self.grants.iter().map(Grant::id).collect(), ..Scope::user(self.user) }
    }

    fn apply(&self, account: &mut Account) {
        account.observe(&self.latest, &self.confirmed, self.view.mark());
        let confirmed =
            self.confirmed.grants.iter().copied().chain(std::iter::repeat(GrantState::default()));
        for ((grant, latest), confirmed) in
            self.grants.iter().zip(&self.latest.grants).zip(confirmed)
        {
            if let Some(line) = account.line(grant.id()) {
                line.observe(*latest, confirmed, self.view.mark());
            }
        }
    }
}
