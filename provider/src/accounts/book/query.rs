//! One statement for either database, built as with sqlx's own functions.

use rusqlite::{CachedStatement, Connection, types::ToSqlOutput};
use sqlx::{
    FromRow, Postgres, SqlSafeStr, SqlStr,
    postgres::{PgArguments, PgRow},
};

use super::database::{Pool, Transaction};
use crate::Error;

/// The book's columns have only the first three types.
#[derive(Clone)]
pub(super) enum Cell {
    Text(String),
    Number(i64),
    Bytes(Vec<u8>),
    /// A text that is missing.
    Null,
    /// For PostgreSQL alone, as are the next two.
    Texts(Vec<String>),
    Numbers(Vec<i64>),
    ByteStrings(Vec<Vec<u8>>),
}

/// What a row of either database can be read as.
pub(super) trait Record:
    for<'r> TryFrom<&'r rusqlite::Row<'r>, Error = rusqlite::Error>
    + for<'r> FromRow<'r, PgRow>
    + Send
    + 'static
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

pub(super) fn query(sql: impl SqlSafeStr) -> Query<(), ()> {
    query_as(sql)
}

pub(super) fn query_as<T>(sql: impl SqlSafeStr) -> Query<T, T> {
    Query { statement: Statement::new(sql), pick: |record| record }
}

pub(super) fn query_scalar<T>(sql: impl SqlSafeStr) -> Query<(T,), T> {
    Query { statement: Statement::new(sql), pick: |(value,)| value }
}

impl<R, T> Query<R, T> {
    pub(super) fn bind(mut self, cell: impl Into<Cell>) -> Self {
        self.statement.cells.push(cell.into());
        self
    }

    /// Returns how many rows it has changed.
    pub(super) async fn execute(self, target: impl Into<Target<'_>>) -> Result<u64, Error> {
        self.statement.execute(target.into()).await
    }
}

impl<R: Record, T> Query<R, T> {
    pub(super) async fn fetch_all(self, target: impl Into<Target<'_>>) -> Result<Vec<T>, Error> {
        let Self { statement, pick } = self;
        let decode = |rows: Vec<PgRow>| rows.iter().map(R::from_row).collect::<Result<_, _>>();
        let records: Vec<R> = match target.into() {
            Target::Pool(Pool::Sqlite(db)) => db.run(move |db| statement.fetch(db)).await?,
            Target::Transaction(Transaction::Sqlite(turn)) => statement.fetch(turn.db()?)?,
            Target::Pool(Pool::Postgres(pool)) => decode(statement.bound().fetch_all(pool).await?)?,
            Target::Transaction(Transaction::Postgres(open)) => {
                decode(statement.bound().fetch_all(&mut **open).await?)?
            }
        };
        Ok(records.into_iter().map(pick).collect())
    }

    pub(super) async fn fetch_optional(
        self,
        target: impl Into<Target<'_>>,
    ) -> Result<Option<T>, Error> {
        Ok(self.fetch_all(target).await?.into_iter().next())
    }

    pub(super) async fn fetch_one(self, target: impl Into<Target<'_>>) -> Result<T, Error> {
        self.fetch_optional(target).await?.ok_or_else(|| Error::Book("a row is missing".into()))
    }
}

impl Statement {
    fn new(sql: impl SqlSafeStr) -> Self {
        Self { sql: sql.into_sql_str(), cells: Vec::new() }
    }

    fn bound(self) -> sqlx::query::Query<'static, Postgres, PgArguments> {
        self.cells.into_iter().fold(sqlx::query(self.sql), |query, cell| match cell {
            Cell::Text(text) => query.bind(text),
            Cell::Number(number) => query.bind(number),
            Cell::Bytes(bytes) => query.bind(bytes),
            Cell::Null => query.bind(None::<String>),
            Cell::Texts(list) => query.bind(list),
            Cell::Numbers(list) => query.bind(list),
            Cell::ByteStrings(list) => query.bind(list),
        })
    }

    /// To SQLite `$2` is only a name, whose place is that of its first use.
    fn prepared<'a>(&self, db: &'a Connection) -> rusqlite::Result<CachedStatement<'a>> {
        let mut statement = db.prepare_cached(self.sql.as_str())?;
        for place in 1..=statement.parameter_count() {
            let name = statement.parameter_name(place).unwrap_or_default();
            let number = name.trim_start_matches('$').parse().unwrap_or(place);
            let value: ToSqlOutput<'_> = match self.cells.get(number - 1) {
                Some(Cell::Text(text)) => text.as_str().into(),
                Some(Cell::Number(number)) => (*number).into(),
                Some(Cell::Bytes(bytes)) => bytes.as_slice().into(),
                Some(Cell::Null) => rusqlite::types::Null.into(),
                _ => return Err(rusqlite::Error::InvalidParameterName(name.into())),
            };
            statement.raw_bind_parameter(place, value)?;
        }
        Ok(statement)
    }

    fn fetch<R: Record>(&self, db: &Connection) -> rusqlite::Result<Vec<R>> {
        self.prepared(db)?.raw_query().mapped(|row| R::try_from(row)).collect()
    }

    fn change(&self, db: &Connection) -> rusqlite::Result<u64> {
        self.prepared(db)?.raw_execute().map(|rows| rows as u64)
    }

    async fn execute(self, target: Target<'_>) -> Result<u64, Error> {
        Ok(match target {
            Target::Pool(Pool::Sqlite(db)) => db.run(move |db| self.change(db)).await?,
            Target::Transaction(Transaction::Sqlite(turn)) => self.change(turn.db()?)?,
            Target::Pool(Pool::Postgres(pool)) => self.bound().execute(pool).await?.rows_affected(),
            Target::Transaction(Transaction::Postgres(open)) => {
                self.bound().execute(&mut **open).await?.rows_affected()
            }
        })
    }
}

impl<T> Record for T where
    T: for<'r> TryFrom<&'r rusqlite::Row<'r>, Error = rusqlite::Error>
        + for<'r> FromRow<'r, PgRow>
        + Send
        + 'static
{
}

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
