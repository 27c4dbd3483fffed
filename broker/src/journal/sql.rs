//! Prepared statements, and how values become columns.

use infertab_protocol::Amount;
use rusqlite::{
    Connection, OptionalExtension, Params, Row, ToSql,
    types::{FromSql, FromSqlError, FromSqlResult, ToSqlOutput, ValueRef},
};
pub(super) use rusqlite::{Error, Result};

/// An amount as decimal text, since SQLite's integers are too small.
#[derive(Clone, Copy, Default)]
pub(super) struct Units(pub(super) Amount);

impl ToSql for Units {
    fn to_sql(&self) -> Result<ToSqlOutput<'_>> {
        Ok(self.0.units().to_string().into())
    }
}

impl FromSql for Units {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        value.as_str()?.parse().map(Amount::from_units).map(Self).map_err(FromSqlError::other)
    }
}

/// For a value that cannot be read or written as what it is.
pub(super) fn damaged(cause: impl ToString) -> Error {
    Error::ToSqlConversionFailure(cause.to_string().into())
}

/// A tuple of a row's columns.
pub(super) trait Columns: for<'a> TryFrom<&'a Row<'a>, Error = Error> {}

impl<T: for<'a> TryFrom<&'a Row<'a>, Error = Error>> Columns for T {}

/// Each statement is prepared once.
pub(super) trait Sql {
    /// Returns how many rows it changed.
    fn run(&self, sql: &str, values: impl Params) -> Result<usize>;

    fn one<T: Columns>(&self, sql: &str, values: impl Params) -> Result<T>;

    fn maybe<T: Columns>(&self, sql: &str, values: impl Params) -> Result<Option<T>> {
        self.one(sql, values).optional()
    }

    fn each(
        &self,
        sql: &str,
        values: impl Params,
        take: impl FnMut(&Row<'_>) -> Result<()>,
    ) -> Result<()>;

    fn all<T: Columns>(&self, sql: &str, values: impl Params) -> Result<Vec<T>> {
        let mut all = Vec::new();
        self.each(sql, values, |row| T::try_from(row).map(|row| all.push(row)))?;
        Ok(all)
    }

    /// Runs `work` as one transaction that holds the write lock.
    fn atomically<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.run("BEGIN IMMEDIATE", ())?;
        let done = work().and_then(|value| self.run("COMMIT", ()).map(|_| value));
        done.inspect_err(|_| drop(self.run("ROLLBACK", ())))
    }
}

impl Sql for Connection {
    fn run(&self, sql: &str, values: impl Params) -> Result<usize> {
        self.prepare_cached(sql)?.execute(values)
    }

    fn one<T: Columns>(&self, sql: &str, values: impl Params) -> Result<T> {
        self.prepare_cached(sql)?.query_row(values, |row| T::try_from(row))
    }

    fn each(
        &self,
        sql: &str,
        values: impl Params,
        mut take: impl FnMut(&Row<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut statement = self.prepare_cached(sql)?;
        let mut rows = statement.query(values)?;
        while let Some(row) = rows.next()? {
            take(row)?;
        }
        Ok(())
    }
}
