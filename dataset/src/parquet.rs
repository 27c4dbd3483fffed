//! The rows of a Parquet file, as JSON objects.

use std::panic::{AssertUnwindSafe, catch_unwind};

use bytes::Bytes;
use infertab_protocol::{
    text::one_line,
    tuning::dataset::{Converter, DatasetError, MAX_BYTES, Place},
};
use parquet::{
    errors::ParquetError,
    file::reader::{FileReader, SerializedFileReader},
    record::{Field, Row},
};
use serde_json::json;

/// Columns that are ignored are unpacked too, so this is above the limit for the examples.
const MAX_UNPACKED: u64 = 8 * MAX_BYTES;

pub(crate) fn read(bytes: Vec<u8>, converter: &mut Converter) -> Result<(), DatasetError> {
    // The library panics on a type of column that it has no value for.
    let rows = catch_unwind(AssertUnwindSafe(|| take_rows(bytes.into(), converter)));
    rows.unwrap_or_else(|_| Err(unreadable("a column has an unusual type")))
}

fn unreadable(cause: &str) -> DatasetError {
    DatasetError::Unreadable(format!(
        "it is a Parquet file that is damaged, cut short or not supported ({})",
        one_line(cause)
    ))
}

fn take_rows(bytes: Bytes, converter: &mut Converter) -> Result<(), DatasetError> {
    let damaged = |error: ParquetError| unreadable(&error.to_string());
    let reader = SerializedFileReader::new(bytes).map_err(damaged)?;
    let sizes = reader.metadata().row_groups().iter().map(|it| it.total_byte_size().unsigned_abs());
    if sizes.fold(0, u64::saturating_add) > MAX_UNPACKED {
        return Err(DatasetError::TooLarge);
    }
    for (row, number) in reader.get_row_iter(None).map_err(damaged)?.zip(1..) {
        converter.take(Place::Row(number), &object(&row.map_err(damaged)?, true));
        if converter.is_too_large() {
            return Err(DatasetError::TooLarge);
        }
    }
    Ok(())
}

/// All structs of a column have the same fields, so a tool call has null for other tools' arguments.
fn object(row: &Row, keeps_nulls: bool) -> String {
    let fields = row.get_column_iter().filter(|(_, field)| keeps_nulls || **field != Field::Null);
    let pairs = fields.map(|(name, field)| format!("{}:{}", json!(name), value(field)));
    format!("{{{}}}", pairs.collect::<Vec<_>>().join(","))
}

fn value(field: &Field) -> String {
    match field {
        Field::Group(row) => object(row, false),
        Field::ListInternal(list) => {
            format!("[{}]", list.elements().iter().map(value).collect::<Vec<_>>().join(","))
        }
        // Older writers do not mark text as such.
        Field::Bytes(bytes) => match bytes.as_utf8() {
            Ok(text) => json!(text).to_string(),
            Err(_) => json!({"bytes": bytes.len()}).to_string(),
        },
        other => other.to_json_value().to_string(),
    }
}
