//! Copies a whole book from one database to another, of either kind.

use std::{fs, path::Path};

use infertab_protocol::Address;
use rusqlite::types::ValueRef;
use sqlx::{AssertSqlSafe, Column, FromRow, Row, TypeInfo, postgres::PgRow};
use url::Url;

use super::{
    ServingLock,
    database::Transaction,
    open::{FORMAT, empty_book, format_of, in_format, unusable},
    query::{Cell, query, query_as, query_scalar},
    sql::parse,
};
use crate::{Error, config::Location, error::BOOK_MISSING};

const ROWS_AT_ONCE: usize = 500;

/// A copy that was made.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Copied {
    /// Whose book it is.
    pub provider: Address,
    /// How many rows it has.
    pub rows: u64,
}

/// Its names come from this release's own schema, so they can be written into SQL.
struct Table {
    name: String,
    columns: Vec<String>,
    /// The places of the primary key's columns.
    key: Vec<usize>,
    /// The place of each column of bytes.
    bytes: Vec<usize>,
}

/// A row of any table.
struct Cells(Vec<Cell>);

/// Writes the book, as it stands at one moment, to a new SQLite file that can serve as a book
/// itself. Gateways can go on serving. Both keep the book's format, so an earlier release
/// still opens them.
pub async fn back_up_book(book: &Location, file: &Path) -> Result<Copied, Error> {
    let target = Location::File(file.into());
    let folder = file.parent().filter(|it| *it != Path::new("")).unwrap_or(Path::new("."));
    let draft =
        tempfile::NamedTempFile::new_in(folder).map_err(|error| unusable(&target, error))?;
    let copied = copy(book, &Location::File(draft.path().into()), format_of(book).await?).await?;
    draft.persist_noclobber(file).map_err(|error| unusable(&target, error.error))?;
    fs::File::open(file).and_then(|it| it.sync_all()).map_err(|error| unusable(&target, error))?;
    Ok(copied)
}

/// Copies a SQLite book that no gateway is serving from into an empty PostgreSQL database, all or
/// nothing. No gateway can start on the file before `switch` has
/// run, which must point gateways away from it.
pub async fn move_book<E: From<Error>>(
    file: &Path,
    database: &Url,
    switch: impl FnOnce() -> Result<(), E>,
) -> Result<Copied, E> {
    let from = Location::File(file.into());
    let _lock = ServingLock::take(&from).map_err(|_| {
        unusable(
            &from,
            "a gateway is serving from it, or it cannot be locked. Stop the gateway first",
        )
    })?;
    let copied = copy(&from, &Location::Postgres(database.clone()), FORMAT).await?;
    switch().map(|()| copied)
}

async fn copy(from: &Location, to: &Location, format: usize) -> Result<Copied, Error> {
    let (tables, source) = (tables(format).await?, in_format(from, false, format).await?);
    let target = in_format(to, true, format).await?;
    let copied = async {
        let (mut reading, mut writing) = (source.snapshot().await?, target.begin().await?);
        let provider = owner(&mut reading).await?.ok_or_else(|| unusable(from, BOOK_MISSING))?;
        if owner(&mut writing).await?.is_some() {
            return Err(unusable(
                to,
                "it already holds a book, which was left as it is. Use an empty database",
            ));
        }
        let mut rows = 0;
        for table in &tables {
            rows += table.copy(&mut reading, &mut writing).await?;
        }
        writing.commit().await.map(|()| Copied { provider, rows })
    };
    let copied = copied.await;
    // Closing folds SQLite's log into its file.
    tokio::join!(source.close(), target.close());
    copied
}

async fn owner(database: &mut Transaction) -> Result<Option<Address>, Error> {
    let found =
        query_scalar::<String>("SELECT provider FROM book").fetch_optional(database).await?;
    found.map(|text| parse(&text)).transpose()
}

/// Read from an empty book, so that a new migration needs no change here. Leases stay behind, since
/// no process holds one on the copy.
async fn tables(format: usize) -> Result<Vec<Table>, Error> {
    let (empty, mut tables) = (empty_book(format).await?, Vec::new());
    let sql = "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT IN ('leases', '_sqlx_migrations')";
    for name in query_scalar::<String>(sql).fetch_all(&empty).await? {
        let sql = query_as("SELECT name, type, pk FROM pragma_table_info($1) ORDER BY cid");
        let columns: Vec<(String, String, i64)> = sql.bind(&name).fetch_all(&empty).await?;
        let places = |fits: fn(&(String, String, i64)) -> bool| {
            (0..columns.len()).filter(|place| fits(&columns[*place])).collect()
        };
        let (key, bytes) = (places(|column| column.2 > 0), places(|column| column.1 == "BYTEA"));
        tables.push(Table {
            name,
            key,
            bytes,
            columns: columns.into_iter().map(|it| it.0).collect(),
        });
    }
    Ok(tables)
}

impl Table {
    async fn copy(&self, from: &mut Transaction, to: &mut Transaction) -> Result<u64, Error> {
        let (name, all) = (&self.name, self.columns.join(", "));
        let key: Vec<_> = self.key.iter().map(|place| self.columns[*place].as_str()).collect();
        let (key, mut after, mut count) = (key.join(", "), Vec::new(), 0);
        loop {
            let rest = match after.len() {
                0 => String::new(),
                width => format!("WHERE ({key}) > {}", slots(from, 1, width)),
            };
            let page =
                format!("SELECT {all} FROM {name} {rest} ORDER BY {key} LIMIT {ROWS_AT_ONCE}");
            let page = after
                .drain(..)
                .fold(query_as(AssertSqlSafe(page)), |sql, cell: Cell| sql.bind(cell));
            let rows: Vec<Cells> = page.fetch_all(&mut *from).await?;
            let Some(Cells(last)) = rows.last() else { return Ok(count) };
            after.extend(self.key.iter().map(|place| last[*place].clone()));
            let values = slots(to, rows.len(), self.columns.len());
            let insert =
                query(AssertSqlSafe(format!("INSERT INTO {name} ({all}) VALUES {values}")));
            let cells = rows.into_iter().flat_map(|row| row.0.into_iter().enumerate());
            let insert = cells.fold(insert, |sql, (place, cell)| match cell {
                // The book reads no bytes and empty bytes alike.
                Cell::Null if self.bytes.contains(&place) => sql.bind(Cell::Bytes(Vec::new())),
                cell => sql.bind(cell),
            });
            count += insert.execute(&mut *to).await?;
        }
    }
}

/// The placeholders of `rows` rows. SQLite is slow to look thousands up by name.
fn slots(database: &Transaction, rows: usize, width: usize) -> String {
    let slot = |number| if database.is_postgres() { format!("${number}") } else { "?".into() };
    let row = |row| (1..=width).map(|column| slot(row * width + column)).collect::<Vec<_>>();
    (0..rows).map(|number| format!("({})", row(number).join(", "))).collect::<Vec<_>>().join(", ")
}

impl TryFrom<&rusqlite::Row<'_>> for Cells {
    type Error = rusqlite::Error;

    fn try_from(row: &rusqlite::Row<'_>) -> rusqlite::Result<Self> {
        let cell = |place| {
            Ok(match row.get_ref(place)? {
                ValueRef::Null => Cell::Null,
                ValueRef::Integer(number) => Cell::Number(number),
                ValueRef::Blob(bytes) => Cell::Bytes(bytes.into()),
                ValueRef::Text(_) | ValueRef::Real(_) => Cell::Text(row.get(place)?),
            })
        };
        (0..row.as_ref().column_count()).map(cell).collect::<Result<_, _>>().map(Self)
    }
}

impl FromRow<'_, PgRow> for Cells {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        let cell = |(place, column): (usize, &sqlx::postgres::PgColumn)| {
            let cell = match column.type_info().name() {
                "INT8" => row.try_get::<Option<_>, _>(place)?.map(Cell::Number),
                "BYTEA" => row.try_get::<Option<_>, _>(place)?.map(Cell::Bytes),
                _ => row.try_get::<Option<_>, _>(place)?.map(Cell::Text),
            };
            Ok(cell.unwrap_or(Cell::Null))
        };
        row.columns().iter().enumerate().map(cell).collect::<Result<_, _>>().map(Self)
    }
}
