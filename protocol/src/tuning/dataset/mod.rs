//! Datasets as people save them, and the one form that a trainer reads.
//!
//! A customer calls [`prepare`], which reports on every row and converts what a provider might not
//! read. A provider calls [`check`] and [`read_samples`], which stop at the first bad row.

mod chat;
mod error;
mod fields;
mod forms;
mod json;
mod prepare;
mod sample;
#[cfg(test)]
mod tests;

pub use error::{BadRows, DatasetError, Flaw, Place};
pub use forms::{Options, is_known_key};
pub use json::{as_lines, decode};
pub use prepare::{Converter, Prepared, Report, prepare};
pub use sample::{Example, Message, Sample, Summary, ToolCall, Turn};

/// The largest dataset, in bytes.
pub const MAX_BYTES: u64 = 256 << 20;

/// Checks a dataset.
pub fn check(bytes: &[u8]) -> Result<Summary, DatasetError> {
    read_samples(bytes, |_| Ok(()))
}

/// Like [`read_samples`], for a caller that cannot train on tools.
pub fn read(bytes: &[u8], mut each: impl FnMut(Example)) -> Result<Summary, DatasetError> {
    read_samples(bytes, |sample| sample.try_into().map(&mut each))
}

/// Hands each example to `each`, until a row is bad or `each` says what is wrong with it.
pub fn read_samples(
    bytes: &[u8],
    mut each: impl FnMut(Sample) -> Result<(), String>,
) -> Result<Summary, DatasetError> {
    let (mut summary, options) = (Summary::default(), Options::default());
    json::rows(bytes, |line, row| {
        let taken = forms::parse(row, &options, &mut Default::default()).and_then(|sample| {
            summary.add(&sample);
            each(sample)
        });
        taken.map_err(|cause| DatasetError::Row { line, cause })
    })?;
    if summary.examples == 0 { Err(DatasetError::Empty) } else { Ok(summary) }
}
