//! How far the book has followed the chain, and which blocks it relies on.

use infertab_bindings::Head;
use infertab_protocol::{Address, B256};
use serde::{Deserialize, Serialize};
use sqlx::{query, query_as, query_scalar};

use super::{
    Book,
    sql::{decode, encode, integer, parse},
};
use crate::Error;

/// A claim this many blocks before the last one is taken to be beyond any reorganisation.
const FINAL_DEPTH: i64 = 1024;

/// The last block whose events are all in the book.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Followed {
    pub(crate) era: u64,
    pub(crate) block: u64,
    pub(crate) hash: B256,
}

impl Book {
    pub(crate) async fn era(&self) -> Result<u64, Error> {
        let era: i64 = query_scalar("SELECT era FROM book").fetch_one(&self.pool).await?;
        Ok(era.unsigned_abs())
    }

    /// Voids every reading of the chain so far.
    pub(crate) async fn start_era(&self) -> Result<(), Error> {
        query("UPDATE book SET era = era + 1").execute(&self.pool).await?;
        Ok(())
    }

    pub(crate) async fn followed(&self) -> Result<Option<Followed>, Error> {
        let json: String = query_scalar("SELECT COALESCE(followed, 'null') FROM book")
            .fetch_one(&self.pool)
            .await?;
        decode(&json)
    }

    pub(crate) async fn set_followed(&self, followed: Followed) -> Result<(), Error> {
        query("UPDATE book SET followed = $1").bind(encode(&followed)?).execute(&self.pool).await?;
        Ok(())
    }

    /// Notes a block that readings rely on. It could be replaced before any gateway sees it.
    pub(crate) async fn witness(&self, head: Head) -> Result<(), Error> {
        let sql = query(
            "INSERT INTO witnesses (hash, block) VALUES ($1, $2) ON CONFLICT (hash) DO NOTHING",
        );
        sql.bind(head.hash.to_string()).bind(integer(head.number)).execute(&self.pool).await?;
        Ok(())
    }

    pub(crate) async fn witnesses(&self) -> Result<Vec<(u64, B256)>, Error> {
        let rows: Vec<(i64, String)> =
            query_as("SELECT block, hash FROM witnesses").fetch_all(&self.pool).await?;
        rows.iter().map(|(block, hash)| Ok((block.unsigned_abs(), parse(hash)?))).collect()
    }

    pub(crate) async fn dismiss_witness(&self, hash: B256) -> Result<(), Error> {
        query("DELETE FROM witnesses WHERE hash = $1")
            .bind(hash.to_string())
            .execute(&self.pool)
            .await?;
        Ok(())
    }

    /// The grants whose claims a reorganisation could have undone.
    pub(crate) async fn recently_claimed(&self) -> Result<Vec<(Address, B256)>, Error> {
        let sql = query_as(
            "SELECT customer, id FROM grants WHERE claim_block > 0 AND claim_block >= (SELECT MAX(claim_block) FROM grants) - $1",
        );
        let rows: Vec<(String, String)> = sql.bind(FINAL_DEPTH).fetch_all(&self.pool).await?;
        rows.iter().map(|(user, id)| Ok((parse(user)?, parse(id)?))).collect()
    }
}
