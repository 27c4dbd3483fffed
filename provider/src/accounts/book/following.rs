//! How far the book has followed the chain, and which blocks it relies on.

use infertab_bindings::Head;
use infertab_protocol::{Address, B256};
use serde::{Deserialize, Serialize};

use super::{
    Book,
    query::{query, query_as, query_scalar},
    sql::{decode, encode, integer, parse},
};
use crate::{
    Error,
    accounts::account::{Account, Cutoff},
};

/// A claim this many blocks before the last one is taken to be beyond any reorganisation.
const FINAL_DEPTH: i64 = 1024;

/// The last block that the book has been followed to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Followed {
    pub(crate) era: u64,
    pub(crate) block: u64,
    pub(crate) hash: B256,
    /// The block's time, which the first release did not keep.
    pub(crate) time: Option<u64>,
    /// No logs were read for some of the blocks up to this one.
    #[serde(default)]
    pub(crate) skipped_to: u64,
}

impl Followed {
    pub(crate) fn at(era: u64, block: Head, skipped_to: u64) -> Self {
        Self { era, block: block.number, hash: block.hash, time: Some(block.timestamp), skipped_to }
    }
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
    pub(crate) async fn note_relied_block(&self, head: Head) -> Result<(), Error> {
        let sql = query(
            "INSERT INTO witnesses (hash, block) VALUES ($1, $2) ON CONFLICT (hash) DO NOTHING",
        );
        sql.bind(head.hash.to_string()).bind(integer(head.number)).execute(&self.pool).await?;
        Ok(())
    }

    pub(crate) async fn relied_blocks(&self) -> Result<Vec<(u64, B256)>, Error> {
        let rows: Vec<(i64, String)> =
            query_as("SELECT block, hash FROM witnesses").fetch_all(&self.pool).await?;
        rows.iter().map(|(block, hash)| Ok((block.unsigned_abs(), parse(hash)?))).collect()
    }

    pub(crate) async fn forget_relied_blocks(&self, relied: &[(u64, B256)]) -> Result<(), Error> {
        for (_, hash) in relied {
            let sql = query("DELETE FROM witnesses WHERE hash = $1").bind(hash.to_string());
            sql.execute(&self.pool).await?;
        }
        Ok(())
    }

    /// How many users have fees to claim.
    pub(crate) async fn stake_count(&self) -> Result<u64, Error> {
        let sql = query_scalar("SELECT COUNT(*) FROM accounts WHERE claim_by >= 0");
        Ok(i64::unsigned_abs(sql.fetch_one(&self.pool).await?))
    }

    /// Those of them whose reading `cutoff` rules out, the longest unread first.
    pub(crate) async fn stakes_read_before(&self, cutoff: Cutoff) -> Result<Vec<Address>, Error> {
        let sql = query_as("SELECT customer, state FROM accounts WHERE claim_by >= 0");
        let (rows, mut due): (Vec<(String, String)>, _) =
            (sql.fetch_all(&self.pool).await?, Vec::new());
        for (user, state) in rows {
            let read = decode::<Account>(&state)?.read;
            if !cutoff.admits(read) {
                due.push((read, parse(&user)?));
            }
        }
        due.sort_unstable();
        Ok(due.into_iter().map(|(_, user)| user).collect())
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
