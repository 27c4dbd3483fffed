//! What differs between the two databases, and how values become columns.

use std::{fmt::Display, str::FromStr};

use serde::{Serialize, de::DeserializeOwned};

use crate::Error;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Dialect {
    Sqlite,
    Postgres,
}

impl Dialect {
    /// SQLite takes its one write lock at once. PostgreSQL locks accounts one by one.
    pub(super) fn begin(self) -> &'static str {
        match self {
            Self::Sqlite => "BEGIN IMMEDIATE",
            Self::Postgres => "BEGIN ISOLATION LEVEL READ COMMITTED",
        }
    }

    /// Leases go by the database's clock, so that replicas need not agree on the time.
    pub(super) fn now_ms(self) -> &'static str {
        match self {
            Self::Sqlite => "CAST(unixepoch('subsec') * 1000 AS BIGINT)",
            Self::Postgres => "CAST(extract(epoch FROM clock_timestamp()) * 1000 AS BIGINT)",
        }
    }
}

/// `$1, $2, $3` for the range `0..3`. SQLite searches a list for each such name, which makes a
/// long statement quadratic, so it gets bare marks.
pub(super) fn slots(database: &sqlx::AnyConnection, range: std::ops::Range<usize>) -> String {
    let bare = database.backend_name() == "SQLite";
    range
        .map(|index| if bare { "?".into() } else { format!("${}", index + 1) })
        .collect::<Vec<_>>()
        .join(", ")
}

pub(super) fn integer(number: u64) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

fn damaged(error: impl Display) -> Error {
    Error::Book(format!("a row is damaged: {error}"))
}

pub(super) fn parse<T: FromStr<Err: Display>>(text: &str) -> Result<T, Error> {
    text.parse().map_err(damaged)
}

pub(super) fn encode(value: &impl Serialize) -> Result<String, Error> {
    serde_json::to_string(value).map_err(damaged)
}

pub(super) fn decode<T: DeserializeOwned>(json: &str) -> Result<T, Error> {
    serde_json::from_str(json).map_err(damaged)
}
