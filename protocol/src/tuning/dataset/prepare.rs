//! The customer's reading: a report on every row, and the bytes to upload.

use std::borrow::Cow;

use serde::Serialize;
use serde_json::{Map, Value};

use super::{
    BadRows, DatasetError, MAX_BYTES, Options, Place, Sample, Summary, fields::Notes, forms, json,
};

/// What was found in a dataset.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Report {
    /// Of its good rows.
    #[serde(skip)]
    pub summary: Summary,
    /// The first 50 keys that hold something and play no part in training.
    pub ignored: Vec<String>,
    /// The rows that [`Options::skip_bad_rows`] has left out.
    pub skipped: BadRows,
    /// Whether any example [uses tools](Sample::uses_tools).
    pub uses_tools: bool,
    /// The first example.
    pub example: Sample,
}

/// A dataset that is ready for a provider.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Prepared<'a> {
    /// The file itself if every provider reads it rightly, and otherwise its examples as JSONL.
    pub bytes: Cow<'a, [u8]>,
    /// What was found.
    pub report: Report,
}

/// Reads JSONL or a JSON array.
pub fn prepare<'a>(bytes: &'a [u8], options: &Options) -> Result<Prepared<'a>, DatasetError> {
    let mut converter = Converter::new(options)?;
    converter.take_json(bytes)?;
    converter.finish(Some(bytes))
}

/// Takes a dataset row by row, from any kind of file.
pub struct Converter<'a> {
    options: &'a Options,
    notes: Notes,
    summary: Summary,
    bad: BadRows,
    uses_tools: bool,
    first: Option<Sample>,
    lines: Vec<u8>,
}

impl<'a> Converter<'a> {
    /// Fails if the options map a column to no known key.
    pub fn new(options: &'a Options) -> Result<Self, DatasetError> {
        options.check()?;
        let (notes, summary, bad) = Default::default();
        Ok(Self { options, notes, summary, bad, uses_tools: false, first: None, lines: Vec::new() })
    }

    /// Takes all rows of JSONL or a JSON array.
    pub fn take_json(&mut self, bytes: &[u8]) -> Result<(), DatasetError> {
        json::rows(bytes, |line, row| {
            self.take(Place::Line(line), row);
            Ok(())
        })
    }

    /// Takes the text of one JSON object.
    pub fn take(&mut self, place: Place, row: &str) {
        let sample = match forms::parse(row, self.options, &mut self.notes) {
            Ok(sample) => sample,
            Err(cause) => return self.refuse(place, cause),
        };
        // The first release parses even the values that it ignores.
        self.notes.needs_converting =
            self.notes.needs_converting || serde_json::from_str::<Map<String, Value>>(row).is_err();
        self.summary.add(&sample);
        self.uses_tools |= sample.uses_tools();
        if !self.is_too_large() {
            self.lines.extend(sample.to_row().as_bytes());
            self.lines.push(b'\n');
        }
        self.first.get_or_insert(sample);
    }

    /// Notes a row that cannot be read.
    pub fn refuse(&mut self, place: Place, cause: String) {
        self.bad.add(place, cause);
    }

    /// Whether the examples so far are past the limit, once converted.
    pub fn is_too_large(&self) -> bool {
        self.lines.len() as u64 > MAX_BYTES
    }

    /// `original` is the JSON that the rows came from, which is kept unless it needs converting.
    pub fn finish(self, original: Option<&[u8]>) -> Result<Prepared<'_>, DatasetError> {
        let is_too_large = self.is_too_large();
        let Self { options, notes, summary, bad, uses_tools, first, lines } = self;
        if bad.count > 0 && (!options.skip_bad_rows || first.is_none()) {
            return Err(DatasetError::Rows(bad));
        }
        let bytes = match original.filter(|_| !notes.needs_converting && bad.count == 0) {
            Some(original) => Cow::Borrowed(original),
            None if is_too_large => return Err(DatasetError::TooLarge),
            None => Cow::Owned(lines),
        };
        let (ignored, example) =
            (notes.ignored.into_iter().collect(), first.ok_or(DatasetError::Empty)?);
        Ok(Prepared {
            bytes,
            report: Report { summary, ignored, skipped: bad, uses_tools, example },
        })
    }
}
