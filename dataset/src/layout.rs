//! A table's delimiter, header and quoting, told from its text.

use csv::{ReaderBuilder, StringRecord};
use infertab_protocol::tuning::dataset::{Options, is_known_key};

const DELIMITERS: [u8; 4] = *b",\t;|";
/// With one column, no character parts a line.
const NO_DELIMITER: u8 = 0;
/// How far down a header is looked for.
const TITLE_LINES: usize = 20;

pub(crate) struct Layout {
    pub(crate) delimiter: u8,
    /// Plain TSV has no quoting, so a quote in it is text.
    pub(crate) has_quoting: bool,
    /// Where the header begins.
    pub(crate) start: usize,
    /// Whether the header names a column that has a meaning.
    pub(crate) is_recognised: bool,
}

pub(crate) struct Record {
    /// Where it begins in the whole text.
    pub(crate) start: usize,
    pub(crate) cells: StringRecord,
    /// The reader makes something of any quotes, and may swallow the rows after a stray one.
    pub(crate) is_well_quoted: bool,
}

impl Layout {
    pub(crate) fn of(text: &str, options: &Options) -> Self {
        let is_meaningful = |cell: &&str| {
            let name = cell.trim().to_lowercase();
            is_known_key(&name) || options.columns.iter().any(|(_, it)| it.to_lowercase() == name)
        };
        let mut best = Self { delimiter: b',', has_quoting: true, start: 0, is_recognised: false };
        let (mut best_rank, mut start) = ((0, 0), 0);
        for line in text.split_inclusive('\n').take(TITLE_LINES) {
            let is_first = text[..start].trim().is_empty();
            for delimiter in DELIMITERS {
                let layout = Self { delimiter, has_quoting: true, start: 0, is_recognised: false };
                let Some(Record { cells, .. }) = layout.records(line).next() else { continue };
                let known = cells.iter().filter(is_meaningful).count();
                // A line that could be an example is no header, or those above it would be lost.
                let is_header =
                    is_first || (known > 0 && is_title(&text[..start], delimiter, &cells));
                let is_better = if start == best.start {
                    (known, cells.len()) > best_rank
                } else {
                    known > best_rank.0
                };
                if is_header && (is_better || best_rank == (0, 0)) {
                    let delimiter = if cells.len() == 1 { NO_DELIMITER } else { delimiter };
                    best = Self { delimiter, has_quoting: true, start, is_recognised: known > 0 };
                    best_rank = (known, cells.len());
                }
            }
            if best.is_recognised {
                break;
            }
            start += line.len();
        }
        best.has_quoting = best.delimiter != b'\t' || !best.is_plain_tsv(text);
        best
    }

    /// Whether each line is a whole row, and reading quotes would break or join some.
    fn is_plain_tsv(&self, text: &str) -> bool {
        let lines = || text[self.start..].lines().filter(|line| !line.is_empty());
        let tabs = |line: &str| line.matches('\t').count();
        let header = lines().next().map(tabs);
        let doubles_quotes = |cell: &str| cell.starts_with('"') && cell.contains("\"\"");
        lines().all(|line| Some(tabs(line)) == header && !line.split('\t').any(doubles_quotes))
            && self.records(text).filter(|record| record.is_well_quoted).count() < lines().count()
    }

    /// The header, and then the rows.
    pub(crate) fn records<'a>(&self, text: &'a str) -> impl Iterator<Item = Record> + use<'a> {
        let Self { delimiter, has_quoting, start: offset, .. } = *self;
        let mut reader = ReaderBuilder::new()
            .has_headers(false)
            .flexible(true)
            .delimiter(delimiter)
            .quoting(has_quoting)
            .from_reader(&text.as_bytes()[offset..]);
        std::iter::from_fn(move || {
            let (before, mut cells) = (reader.position().byte() as usize, StringRecord::new());
            reader.read_record(&mut cells).ok().filter(|more| *more)?;
            let end = offset + reader.position().byte() as usize;
            let raw = text[offset + before..end].trim_start_matches('\n');
            let is_well_quoted = !has_quoting || is_written_as(raw, &cells);
            Some(Record { start: end - raw.len(), cells, is_well_quoted })
        })
    }
}

/// Whether every line of `above` has fewer cells than `header`.
fn is_title(above: &str, delimiter: u8, header: &StringRecord) -> bool {
    let filled = |line: &str| line.split(char::from(delimiter)).filter(|it| !it.is_empty()).count();
    above.lines().all(|line| filled(line) < header.len())
}

/// Whether each cell that opens with a quote is closed, doubles its quotes, and ends there.
fn is_written_as(mut raw: &str, cells: &StringRecord) -> bool {
    cells.iter().all(|cell| {
        let rest = match raw.starts_with('"') {
            true => raw.strip_prefix(&format!("\"{}\"", cell.replace('"', "\"\""))),
            false => raw.strip_prefix(cell),
        };
        rest.inspect(|rest| raw = rest.get(1..).unwrap_or_default()).is_some()
    })
}
