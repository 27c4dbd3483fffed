//! One statement for either database, built as with sqlx's own functions.

use sqlx::{
    Database, Encode, FromRow, Result, SqlSafeStr, SqlStr, Type, postgres::PgRow, sqlite::SqliteRow,
};

use super::database::{Pool, Transaction};

/// The book's columns have only these two types.
#[derive(Clone)]
pub(super) enum Cell {
    Text(String),
    Number(i64),
}

/// What a row of either database can be read as.
pub(super) trait Record:
    for<'r> FromRow<'r, SqliteRow> + for<'r> FromRow<'r, PgRow>
{
}

/// Where a statement runs.
pub(super) enum Target<'a> {
    Pool(&'a Pool),
    Transaction(&'a mut Transaction),
}

/// A statement whose rows are read as `R` and given as `T`.
pub(super) struct Query<R, T> {
    statement: Statement,
    pick: fn(R) -> T,
}

struct Statement {
    sql: SqlStr,
    cells: Vec<Cell>,
}

enum Rows {
    Sqlite(Vec<SqliteRow>),
    Postgres(Vec<PgRow>),
}

pub(super) fn query(sql: impl SqlSafeStr) -> Query<(), ()> {
    query_as(sql)
}

pub(super) fn query_as<T>(sql: impl SqlSafeStr) -> Query<T, T> {
    Query { statement: Statement::new(sql), pick: |record| record }
}

pub(super) fn query_scalar<T>(sql: impl SqlSafeStr) -> Query<(T,), T> {
    Query { statement: Statement::new(sql), pick: |(value,)| value }
}

impl<R: Record, T> Query<R, T> {
    pub(super) fn bind(mut self, cell: impl Into<Cell>) -> Self {
        self.statement.cells.push(cell.into());
        self
    }

    /// Returns how many rows it has changed.
    pub(super) async fn execute(self, target: impl Into<Target<'_>>) -> Result<u64> {
        self.statement.execute(target.into()).await
    }

    pub(super) async fn fetch_all(self, target: impl Into<Target<'_>>) -> Result<Vec<T>> {
        match self.statement.fetch(target.into()).await? {
            Rows::Sqlite(rows) => rows.iter().map(|row| R::from_row(row).map(self.pick)).collect(),
            Rows::Postgres(rows) => {
                rows.iter().map(|row| R::from_row(row).map(self.pick)).collect()
            }
        }
    }

    pub(super) async fn fetch_optional(self, target: impl Into<Target<'_>>) -> Result<Option<T>> {
        Ok(self.fetch_all(target).await?.into_iter().next())
    }

    pub(super) async fn fetch_one(self, target: impl Into<Target<'_>>) -> Result<T> {
        self.fetch_optional(target).await?.ok_or(sqlx::Error::RowNotFound)
    }
}

impl Statement {
    fn new(sql: impl SqlSafeStr) -> Self {
        Self { sql: sql.into_sql_str(), cells: Vec::new() }
    }

    fn bound<D: Database>(self) -> sqlx::query::Query<'static, D, D::Arguments>
    where
        String: for<'q> Encode<'q, D> + Type<D>,
        i64: for<'q> Encode<'q, D> + Type<D>,
    {
        self.cells.into_iter().fold(sqlx::query(self.sql), |query, cell| match cell {
            Cell::Text(text) => query.bind(text),
            Cell::Number(number) => query.bind(number),
        })
    }

    async fn execute(self, target: Target<'_>) -> Result<u64> {
        Ok(match target {
            Target::Pool(Pool::Sqlite(pool)) => self.bound().execute(pool).await?.rows_affected(),
            Target::Pool(Pool::Postgres(pool)) => self.bound().execute(pool).await?.rows_affected(),
            Target::Transaction(Transaction::Sqlite(open)) => {
                self.bound().execute(&mut **open).await?.rows_affected()
            }
            Target::Transaction(Transaction::Postgres(open)) => {
                self.bound().execute(&mut **open).await?.rows_affected()
            }
        })
    }

    async fn fetch(self, target: Target<'_>) -> Result<Rows> {
        Ok(match target {
            Target::Pool(Pool::Sqlite(pool)) => Rows::Sqlite(self.bound().fetch_all(pool).await?),
            Target::Pool(Pool::Postgres(pool)) => {
                Rows::Postgres(self.bound().fetch_all(pool).await?)
            }
            Target::Transaction(Transaction::Sqlite(open)) => {
                Rows::Sqlite(self.bound().fetch_all(&mut **open).await?)
            }
            Target::Transaction(Transaction::Postgres(open)) => {
                Rows::Postgres(self.bound().fetch_all(&mut **open).await?)
            }
        })
    }
}

impl<T: for<'r> FromRow<'r, SqliteRow> + for<'r> FromRow<'r, PgRow>> Record for T {}

impl<'a> From<&'a Pool> for Target<'a> {
    fn from(pool: &'a Pool) -> Self {
        Self::Pool(pool)
    }
}

impl<'a> From<&'a mut Transaction> for Target<'a> {
    fn from(transaction: &'a mut Transaction) -> Self {
        Self::Transaction(transaction)
    }
}

impl From<String> for Cell {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

impl From<&String> for Cell {
    fn from(text: &String) -> Self {
        Self::Text(text.clone())
    }
}

impl From<&str> for Cell {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl From<i64> for Cell {
    fn from(number: i64) -> Self {
        Self::Number(number)
    }
}
