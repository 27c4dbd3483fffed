//! What a device has spent on inference, with the proofs, and the budgets that depend on it.
//!
//! A [`Journal`] is one SQLite file, which several processes can share. As a [`JournalStore`] it
//! holds a broker's tabs too, so that a tab, the budgets and the record change in one transaction.

mod alongside;
mod coverage;
mod credits;
mod database;
mod days;
mod dropped;
mod entries;
mod handle;
mod keys;
mod ledger;
mod limits;
mod notes;
mod proofs;
mod reconcile;
mod report;
mod schema;
mod sql;
mod store;
mod tab_rows;
mod unresolved;

#[doc(hidden)]
pub use alongside::Alongside;
pub use coverage::Coverage;
pub use credits::Credit;
pub use dropped::Dropped;
pub use entries::{Bill, Promise};
pub(crate) use entries::{Entry, Row};
pub use handle::Journal;
pub use keys::{Key, KeyError};
pub(crate) use limits::DailyLimit;
pub use limits::OverLimit;
pub use reconcile::Reconciled;
pub use report::{Dimension, Exported, Spending};
pub use store::JournalStore;
pub use unresolved::Unresolved;

const DAY: i64 = 24 * 3600;

#[cfg(test)]
mod tests;
