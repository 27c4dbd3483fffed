//! Records that are written in one transaction with a tab.

use std::sync::Arc;

use rusqlite::Connection;

use super::{database::Database, sql::Result};

/// What to do once a transaction is on disk.
pub(super) type Afterwards = Box<dyn FnOnce() + Send>;
pub(super) type Record = Box<dyn FnOnce(&Connection) -> Result<Afterwards> + Send + Sync>;

/// What goes into the transaction of a tab's next save.
pub struct Alongside {
    pub(super) database: Arc<Database>,
    pub(super) records: Vec<Record>,
}

impl Alongside {
    pub(super) fn add<T: Send + 'static>(
        &mut self,
        write: impl FnOnce(&Connection) -> Result<T> + Send + Sync + 'static,
        written: impl FnOnce(T) + Send + Sync + 'static,
    ) {
        self.records.push(Box::new(|db| {
            let value = write(db)?;
            Ok(Box::new(move || written(value)))
        }));
    }
}
