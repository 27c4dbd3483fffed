//! Makes a database large with copies of a real row.

use rusqlite::Connection;

/// Random bytes in hex, as SQL.
pub(crate) fn hex(bytes: u8) -> String {
    format!("lower(hex(randomblob({bytes})))")
}

/// Adds `count` copies of a row of `table` for which `sample` holds. `changed` has SQL for the
/// columns that differ, in which `i` is the copy's number.
pub(crate) fn copy(
    db: &Connection,
    table: &str,
    sample: &str,
    count: usize,
    changed: &[(&str, &str)],
) {
    db.execute_batch("PRAGMA cache_size = -500000").unwrap();
    let mut names = db.prepare("SELECT name FROM pragma_table_info(?)").unwrap();
    let column = |name: String| {
        changed.iter().find(|(it, _)| *it == name).map_or(name, |(_, sql)| sql.to_string())
    };
    let columns = names.query_map([table], |row| row.get(0).map(column)).unwrap();
    let columns = columns.collect::<Result<Vec<_>, _>>().unwrap().join(", ");
    let copy = format!(
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {count})
         INSERT INTO {table} SELECT {columns} FROM n, (SELECT * FROM {table} WHERE {sample} LIMIT 1)"
    );
    assert_eq!(db.execute(&copy, ()).unwrap(), count);
    db.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)").unwrap();
}

pub(crate) fn bytes(db: &Connection) -> f64 {
    let size = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size";
    db.query_one(size, (), |row| row.get(0)).unwrap()
}

pub(crate) fn count(db: &Connection, table: &str) -> f64 {
    db.query_one(&format!("SELECT count(*) FROM {table}"), (), |row| row.get(0)).unwrap()
}
