//! The rows of a CSV or TSV file, as JSON objects.

use csv::StringRecord;
use infertab_protocol::{
    text::one_line,
    tuning::dataset::{Converter, DatasetError, Place},
};
use serde_json::{Map, Value, json};

use crate::layout::{Layout, Record};

pub(crate) fn read(
    text: &str,
    layout: &Layout,
    converter: &mut Converter,
) -> Result<(), DatasetError> {
    let mut records = layout.records(text);
    let header = records.next().ok_or(DatasetError::Empty)?.cells;
    let names = names_in(&header).map_err(|twice| match layout.is_recognised {
        true => twice,
        false => DatasetError::Unreadable(
            "it is not JSON, and its first line names no known column".into(),
        ),
    })?;
    // Whoever put spaces around the names has put them around the cells too.
    let is_padded = header.iter().skip(1).any(|name| name.starts_with(' '));
    let (mut line, mut counted) = (1, 0);
    for record in records {
        line += text[counted..record.start].matches('\n').count();
        counted = record.start;
        // Files that were joined together repeat their header.
        let repeats = record.cells.iter().map(|it| it.trim_start_matches('\u{feff}')).eq(&header);
        if repeats || record.cells.iter().all(|cell| cell.trim().is_empty()) {
            continue;
        }
        match object(&names, &record, is_padded) {
            Ok(row) => converter.take(Place::Line(line), &row),
            Err(cause) => converter.refuse(Place::Line(line), cause),
        }
        if converter.is_too_large() {
            return Err(DatasetError::TooLarge);
        }
    }
    Ok(())
}

fn names_in(header: &StringRecord) -> Result<Vec<String>, DatasetError> {
    let mut names = Vec::new();
    for (cell, number) in header.iter().zip(1..) {
        let name = match cell.trim() {
            "" => format!("column {number}"),
            name => name.to_lowercase(),
        };
        if names.contains(&name) {
            let name: String = one_line(&name).chars().take(60).collect();
            let cause = format!("its header has `{name}` twice. Rename one of the columns");
            return Err(DatasetError::Unreadable(cause));
        }
        names.push(name);
    }
    Ok(names)
}

fn object(names: &[String], record: &Record, is_padded: bool) -> Result<String, String> {
    let Record { cells, is_well_quoted, .. } = record;
    if !is_well_quoted || (is_padded && cells.iter().any(|cell| cell.starts_with(" \""))) {
        return Err(
            "a quote is out of place. Quote the whole cell, and double each quote within it".into(),
        );
    }
    if cells.len() < names.len() || cells.iter().skip(names.len()).any(|cell| !cell.is_empty()) {
        return Err(format!(
            "the header has {} cells, and the row {}. Quote a cell that holds a line break or the delimiter",
            names.len(),
            cells.len()
        ));
    }
    let pair = |(name, cell): (&String, &str)| {
        let value = match if is_padded { cell.trim_matches(' ') } else { cell } {
            "" => "null".into(),
            cell if matches!(&name[..], "prompt" | "completion") && is_chat(cell) => cell.into(),
            cell => json!(cell).to_string(),
        };
        format!("{}:{value}", json!(name))
    };
    Ok(format!("{{{}}}", names.iter().zip(cells).map(pair).collect::<Vec<_>>().join(",")))
}

/// A prompt is text or a chat, and a cell cannot say which by its type.
fn is_chat(cell: &str) -> bool {
    let messages = serde_json::from_str::<Vec<Map<String, Value>>>(cell).unwrap_or_default();
    messages.first().is_some_and(|first| first.contains_key("role"))
}
