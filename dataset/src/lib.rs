//! Reads a fine-tuning dataset from any file that people keep one in: JSONL, a JSON array, CSV, TSV
//! or Parquet, each with or without gzip. What a row means is up to [`infertab_protocol`].
//!
//! ```
//! use infertab_dataset::{Options, prepare};
//!
//! let mut options = Options::default();
//! options.columns = vec![("instruction".into(), "Q".into()), ("output".into(), "A".into())];
//! let prepared = prepare(b"Q;A;Author\nName a tree.;Oak.;me\n", &options)?;
//! assert_eq!(prepared.report.ignored, ["author"]);
//! // `prepared.bytes` is what a broker uploads.
//! # Ok::<_, infertab_dataset::DatasetError>(())
//! ```

mod delimited;
mod layout;
mod parquet;

use std::{borrow::Cow, io::Read};

use flate2::read::MultiGzDecoder;
use infertab_protocol::tuning::dataset::{Converter, MAX_BYTES, decode};
pub use infertab_protocol::tuning::dataset::{DatasetError, Options, Prepared, Report};

use self::layout::Layout;

/// Checks every row, and converts the examples to JSONL unless any provider reads the file as it is.
/// The format is told from the bytes.
pub fn prepare<'a>(bytes: &'a [u8], options: &Options) -> Result<Prepared<'a>, DatasetError> {
    let mut converter = Converter::new(options)?;
    let content =
        if bytes.starts_with(&[0x1f, 0x8b]) { unzip(bytes)?.into() } else { Cow::from(bytes) };
    let is_zipped = matches!(content, Cow::Owned(_));
    if content.starts_with(b"PAR1") {
        parquet::read(content.into_owned(), &mut converter)?;
    } else if let Some((text, layout)) = table_in(&content, options)? {
        delimited::read(&text, &layout, &mut converter)?;
    } else {
        converter.take_json(&content)?;
        return converter.finish(Some(bytes).filter(|_| !is_zipped));
    }
    converter.finish(None)
}

fn unzip(bytes: &[u8]) -> Result<Vec<u8>, DatasetError> {
    let mut plain = Vec::new();
    match MultiGzDecoder::new(bytes).take(MAX_BYTES + 1).read_to_end(&mut plain) {
        Ok(size) if size as u64 > MAX_BYTES => Err(DatasetError::TooLarge),
        Ok(_) => Ok(plain),
        Err(error) => {
            Err(DatasetError::Unreadable(format!("its gzip is damaged or cut short ({error})")))
        }
    }
}

fn table_in(bytes: &[u8], options: &Options) -> Result<Option<(String, Layout)>, DatasetError> {
    let text = decode(bytes)?;
    let mut lines = text.lines().map(str::trim).filter(|line| !line.is_empty()).take(5).peekable();
    if lines.peek().is_none_or(|first| first.starts_with(['{', '['])) {
        return Ok(None);
    }
    let (has_objects, layout) =
        (lines.any(|line| line.starts_with('{')), Layout::of(&text, options));
    Ok((layout.is_recognised || !has_objects).then_some((text, layout)))
}
