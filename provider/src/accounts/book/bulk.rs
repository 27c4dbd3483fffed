//! Reading and writing many rows at once. PostgreSQL gets each set in one trip, as arrays. Values
//! are only ever bound: the SQL is made of constants.

use std::sync::LazyLock;

use sqlx::AssertSqlSafe;

use super::{
    database::Transaction,
    query::{Cell, Record, query, query_as},
};
use crate::Error;

const TEXT: &str = "text";
const NUMBER: &str = "bigint";
const BYTES: &str = "bytea";

/// The tables that a batch writes, with their columns. The first column is the key.
const TABLES: [(&str, &[(&str, &str)]); 3] = [
    ("accounts", &[("customer", TEXT), ("state", TEXT), ("claim_by", NUMBER)]),
    (
        "grants",
        &[
            ("id", TEXT),
            ("customer", TEXT),
            ("state", TEXT),
            ("active", NUMBER),
            ("ends_at", NUMBER),
            ("claim_block", NUMBER),
        ],
    ),
    (
        "requests",
        &[
            ("id", TEXT),
            ("customer", TEXT),
            ("admitted_at", NUMBER),
            ("gateway", TEXT),
            ("reserved", TEXT),
            ("flowing", TEXT),
            ("receipt", TEXT),
            ("packed_receipt", BYTES),
        ],
    ),
];

static ROW_BY_ROW: LazyLock<[String; 3]> = LazyLock::new(|| {
    TABLES.map(|(table, columns)| {
        upsert_from(table, columns, &format!("VALUES ({})", vec!["?"; columns.len()].join(", ")))
    })
});

static ALL_AT_ONCE: LazyLock<String> = LazyLock::new(|| {
    let mut slots = 1..;
    let [accounts, grants, requests] = TABLES.map(|(table, columns)| {
        let array = |((_, kind), slot): (&(&str, &str), u32)| format!("${slot}::{kind}[]");
        let arrays: Vec<_> = columns.iter().zip(&mut slots).map(array).collect();
        upsert_from(table, columns, &format!("SELECT * FROM unnest({})", arrays.join(", ")))
    });
    format!("WITH a AS ({accounts}), g AS ({grants}) {requests}")
});

fn upsert_from(table: &str, columns: &[(&str, &str)], source: &str) -> String {
    let names: Vec<_> = columns.iter().map(|(name, _)| *name).collect();
    let updates: Vec<_> = names[1..].iter().map(|it| format!("{it} = excluded.{it}")).collect();
    let (all, key, updates) = (names.join(", "), names[0], updates.join(", "));
    format!("INSERT INTO {table} ({all}) {source} ON CONFLICT ({key}) DO UPDATE SET {updates}")
}

/// The rows where the column that `start` ends in is one of `keys`.
pub(super) async fn select<T: Record>(
    database: &mut Transaction,
    start: &'static str,
    keys: Vec<String>,
) -> Result<Vec<T>, Error> {
    if database.is_postgres() && !keys.is_empty() {
        let all = query_as(AssertSqlSafe(format!("{start} = ANY($1)")));
        return all.bind(Cell::Texts(keys)).fetch_all(database).await;
    }
    let mut rows = Vec::new();
    for key in keys {
        let one = query_as(AssertSqlSafe(format!("{start} = ?")));
        rows.extend(one.bind(key).fetch_all(&mut *database).await?);
    }
    Ok(rows)
}

/// Writes the rows of each of [`TABLES`].
pub(super) async fn upsert(
    database: &mut Transaction,
    tables: [Vec<Vec<Cell>>; 3],
) -> Result<(), Error> {
    if database.is_postgres() && tables.iter().any(|rows| !rows.is_empty()) {
        let mut all = query(ALL_AT_ONCE.as_str());
        for ((_, columns), rows) in TABLES.into_iter().zip(tables) {
            all = by_column(columns, rows).into_iter().fold(all, |all, column| all.bind(column));
        }
        return all.execute(database).await.map(drop);
    }
    for (sql, rows) in ROW_BY_ROW.iter().zip(tables) {
        for row in rows {
            let one = row.into_iter().fold(query(sql.as_str()), |sql, cell| sql.bind(cell));
            one.execute(&mut *database).await?;
        }
    }
    Ok(())
}

fn by_column(columns: &[(&str, &str)], rows: Vec<Vec<Cell>>) -> Vec<Cell> {
    let empty = |(_, kind): &(&str, &str)| match *kind {
        TEXT => Cell::Texts(Vec::new()),
        NUMBER => Cell::Numbers(Vec::new()),
        _ => Cell::ByteStrings(Vec::new()),
    };
    let mut lists: Vec<_> = columns.iter().map(empty).collect();
    for row in rows {
        for pair in lists.iter_mut().zip(row) {
            match pair {
                (Cell::Texts(list), Cell::Text(text)) => list.push(text),
                (Cell::Numbers(list), Cell::Number(number)) => list.push(number),
                (Cell::ByteStrings(list), Cell::Bytes(bytes)) => list.push(bytes),
                _ => unreachable!("a row has the types of its table's columns"),
            }
        }
    }
    lists
}
