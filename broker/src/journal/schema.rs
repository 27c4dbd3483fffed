//! Brings a journal to the current format, in one transaction.

use std::{thread::sleep, time::Duration};

use rusqlite::Connection;

use super::sql::{Result, Sql};

const MIGRATIONS: [&str; 2] = [include_str!("1_journal.sql"), include_str!("2_one_store.sql")];
pub(super) const VERSION: i64 = MIGRATIONS.len() as i64;
const TRIES_FOR_THE_LOG: u32 = 100;

/// Returns the format that the journal then has, which may be a later one.
pub(super) fn migrate(db: &Connection) -> Result<i64> {
    let version = || db.one::<(i64,)>("PRAGMA user_version", ()).map(|(version,)| version);
    if version()? < VERSION {
        db.atomically(|| {
            let done = version()?.unsigned_abs() as usize;
            MIGRATIONS.iter().skip(done).try_for_each(|sql| db.execute_batch(sql))
        })?;
    }
    // The mode stays with the file. Setting it does not wait for another process's transaction.
    let use_log = || db.pragma_update(None, "journal_mode", "WAL");
    for _ in 1..TRIES_FOR_THE_LOG {
        if use_log().is_ok() {
            return version();
        }
        sleep(Duration::from_millis(50));
    }
    use_log().and_then(|()| version())
}
