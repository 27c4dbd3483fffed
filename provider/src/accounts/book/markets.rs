//! The part of the book that other markets keep.

use std::marker::PhantomData;

use serde::{Serialize, de::DeserializeOwned};

use super::{
    Book,
    query::{query, query_as, query_scalar},
    sql::{decode, encode, integer},
};
use crate::Error;

/// An order that a market keeps in the book.
pub trait MarketOrder: Serialize + DeserializeOwned + Send + 'static {
    /// The Unix second after which it may be forgotten, or `None` while it is open.
    fn keep_until(&self) -> Option<u64>;
}

/// One market's accounts, of type `A`, and orders, of type `O`. Replicas share them.
pub struct MarketBook<A, O> {
    book: Book,
    market: &'static str,
    owner: String,
    types: PhantomData<fn() -> (A, O)>,
}

impl<A, O> MarketBook<A, O>
where
    A: Default + Serialize + DeserializeOwned + Send + 'static,
    O: MarketOrder,
{
    pub(crate) fn new(book: Book, market: &'static str, owner: String) -> Self {
        Self { book, market, owner, types: PhantomData }
    }

    /// Runs `change` on a customer's account and on one order, with nobody else changing either. It
    /// is on disk when this returns, and goes ahead even if this future is dropped.
    pub async fn update<T: Send + 'static>(
        &self,
        customer: &str,
        order: &str,
        change: impl FnOnce(&mut A, &mut Option<O>) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let (pool, market) = (self.book.pool.clone(), self.market);
        let (customer, id) = (customer.to_owned(), order.to_owned());
        let work = async move {
            let mut transaction = pool.begin().await?;
            // The write that changes nothing takes the account's lock.
            let account: String = query_scalar("INSERT INTO guest_accounts (market, customer, state) VALUES ($1, $2, $3) ON CONFLICT (market, customer) DO UPDATE SET state = guest_accounts.state RETURNING state")
                .bind(market)
                .bind(&customer)
                .bind(encode(&A::default())?)
                .fetch_one(&mut transaction)
                .await?;
            let stored: Option<(String, String)> =
                query_as("SELECT customer, state FROM guest_orders WHERE market = $1 AND id = $2")
                    .bind(market)
                    .bind(&id)
                    .fetch_optional(&mut transaction)
                    .await?;
            if stored.as_ref().is_some_and(|(owner, _)| *owner != customer) {
                return Err(Error::Book("an order's id is another customer's".into()));
            }
            let (mut account, mut order) =
                (decode(&account)?, stored.map(|(_, order)| decode(&order)).transpose()?);
            let result = change(&mut account, &mut order);

            // Throw-away keys would otherwise leave a row each.
            let account = encode(&account)?;
            let write = match account == encode(&A::default())? {
                true => {
                    "DELETE FROM guest_accounts WHERE market = $1 AND customer = $2 AND $3 <> ''"
                }
                false => "UPDATE guest_accounts SET state = $3 WHERE market = $1 AND customer = $2",
            };
            query(write)
                .bind(market)
                .bind(&customer)
                .bind(account)
                .execute(&mut transaction)
                .await?;
            if let Some(order) = order {
                query("INSERT INTO guest_orders (market, id, customer, state, keep_until) VALUES ($1, $2, $3, $4, $5) ON CONFLICT (market, id) DO UPDATE SET state = excluded.state, keep_until = excluded.keep_until")
                    .bind(market)
                    .bind(&id)
                    .bind(&customer)
                    .bind(encode(&order)?)
                    .bind(order.keep_until().map_or(-1, integer))
                    .execute(&mut transaction)
                    .await?;
            }
            transaction.commit().await?;
            Ok(result)
        };
        tokio::spawn(work).await.map_err(|error| Error::Book(error.to_string()))?
    }

    /// One order.
    pub async fn order(&self, id: &str) -> Result<Option<O>, Error> {
        let find = query_scalar("SELECT state FROM guest_orders WHERE market = $1 AND id = $2");
        let row: Option<String> =
            find.bind(self.market).bind(id).fetch_optional(&self.book.pool).await?;
        row.as_deref().map(decode).transpose()
    }

    /// The ids of the open orders that nobody is seeing to under [`exclusively`](Self::exclusively).
    pub async fn unattended(&self) -> Result<Vec<String>, Error> {
        let open =
            query_scalar("SELECT id FROM guest_orders WHERE keep_until = -1 AND market = $1");
        let mut ids: Vec<String> = open.bind(self.market).fetch_all(&self.book.pool).await?;
        if !ids.is_empty() {
            let leased = self.book.leased().await?;
            ids.retain(|id| !leased.contains(&self.lease(id)));
        }
        Ok(ids)
    }

    /// One customer's account.
    pub async fn account(&self, customer: &str) -> Result<A, Error> {
        let find =
            query_scalar("SELECT state FROM guest_accounts WHERE market = $1 AND customer = $2");
        let row: Option<String> =
            find.bind(self.market).bind(customer).fetch_optional(&self.book.pool).await?;
        row.as_deref().map_or_else(|| Ok(A::default()), decode)
    }

    /// Every account that holds anything, by customer.
    pub async fn accounts(&self) -> Result<Vec<(String, A)>, Error> {
        let all = query_as("SELECT customer, state FROM guest_accounts WHERE market = $1");
        let rows: Vec<(String, String)> = all.bind(self.market).fetch_all(&self.book.pool).await?;
        rows.into_iter().map(|(customer, state)| Ok((customer, decode(&state)?))).collect()
    }

    /// Runs `work` unless another task or replica is running work of that name.
    pub fn exclusively<T>(
        &self,
        name: &str,
        work: impl Future<Output = T>,
    ) -> impl Future<Output = Result<Option<T>, Error>> {
        // Each layer below would hold its own copy of a large future, and overflow the stack.
        let work = Box::pin(work);
        async move {
            self.book.unless_leased(&self.lease(name), &self.owner, async { Ok(work.await) }).await
        }
    }

    fn lease(&self, name: &str) -> String {
        format!("{} {name}", self.market)
    }
}

impl Book {
    pub(crate) async fn prune_market_orders(&self, now: u64) -> Result<(), Error> {
        let prune = query("DELETE FROM guest_orders WHERE keep_until >= 0 AND keep_until < $1");
        prune.bind(integer(now)).execute(&self.pool).await.map(drop)
    }
}
