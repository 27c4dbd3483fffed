//! The rows of a JSONL file or a JSON array.

use serde_json::value::RawValue;

use super::{DatasetError, MAX_BYTES};
use crate::text;

/// Hands each row to `each`, with the line on which it begins.
pub(super) fn rows(
    bytes: &[u8],
    mut each: impl FnMut(usize, &str) -> Result<(), DatasetError>,
) -> Result<(), DatasetError> {
    let text = decode(bytes)?;
    let (mut line, mut counted) = (1, 0);
    let mut take = |row: &str| {
        let start = row.as_ptr().addr() - text.as_ptr().addr();
        line += text[counted..start].matches('\n').count();
        counted = start;
        each(line, row)
    };
    if text.trim_start().starts_with('[') {
        let rows: Vec<&RawValue> =
            serde_json::from_str(&text).map_err(|error| DatasetError::Row {
                line: error.line(),
                cause: format!("the JSON array {}", flaw(&error)),
            })?;
        return rows.iter().try_for_each(|row| take(row.get()));
    }
    // Files that were joined together have a byte-order mark at each seam.
    let rows = text.split('\n').map(|row| row.trim_start_matches('\u{feff}').trim());
    rows.filter(|row| !row.is_empty()).try_for_each(take)
}

/// The rows of JSONL or a JSON array, unchanged, one to a line.
pub fn as_lines(bytes: &[u8]) -> Result<String, DatasetError> {
    let mut lines = String::new();
    rows(bytes, |_, row| {
        // JSON has line breaks only between its values.
        lines.extend(row.split('\n').chain(["\n"]));
        Ok(())
    })?;
    Ok(lines)
}

/// A dataset's text, with `\n` at the end of each line.
pub fn decode(bytes: &[u8]) -> Result<String, DatasetError> {
    let other = match bytes {
        _ if bytes.len() as u64 > MAX_BYTES => return Err(DatasetError::TooLarge),
        [0x1f, 0x8b, ..] => Some("compressed with gzip"),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => Some("compressed with zstd"),
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => Some("a zip or Office file"),
        [b'P', b'A', b'R', b'1', ..] => Some("a Parquet file"),
        [0xff, 0xff, 0xff, 0xff, ..] | [b'A', b'R', b'R', b'O', b'W', b'1', ..] => {
            Some("an Arrow file")
        }
        _ if bytes.starts_with(b"version https://git-lfs.") => {
            let cause = "it only points to a file in Git LFS. Fetch that with `git lfs pull`";
            return Err(DatasetError::Unreadable(cause.into()));
        }
        _ => None,
    };
    if let Some(format) = other {
        return Err(DatasetError::OtherFormat(format));
    }
    text::decode(bytes).map_err(|error| match std::str::from_utf8(bytes) {
        Err(flaw) if !bytes.contains(&0) => DatasetError::Row {
            line: bytes[..flaw.valid_up_to()].split(|byte| *byte == b'\n').count(),
            cause: error.to_string(),
        },
        _ => error.into(),
    })
}

pub(super) fn flaw(error: &serde_json::Error) -> String {
    let message = error.to_string();
    let cause = message.split(" at line ").next().unwrap_or_default();
    format!("is not valid at column {} ({cause})", error.column())
}

/// Valid JSON without its spacing. Keys keep their order, which a model learns with the rest.
pub(super) fn compact(json: &str) -> String {
    let (mut in_string, mut escaped) = (false, false);
    let keep = |c: &char| {
        let kept = in_string || !c.is_ascii_whitespace();
        in_string ^= *c == '"' && !escaped;
        escaped = *c == '\\' && !escaped;
        kept
    };
    json.chars().filter(keep).collect()
}
