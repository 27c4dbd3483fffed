//! What a request held that the model will not see, named to the app and in the log.

use std::{cell::RefCell, collections::BTreeSet};

use axum::http::{HeaderMap, HeaderValue};

pub(crate) const IGNORED: &str = "x-infertab-ignored";
/// Clients refuse a response whose headers pass a few kilobytes.
const MOST_NAMES: usize = 32;
const LONGEST_NAME: usize = 80;

#[derive(Default)]
pub(crate) struct Ignored(RefCell<BTreeSet<String>>);

impl Ignored {
    /// Notes a path such as `input[3].name`, without its indexes.
    pub(crate) fn note(&self, path: &str) {
        let pieces = path.split(['[', ']']).step_by(2).flat_map(str::chars);
        let plain = |c: char| if c.is_ascii_graphic() && c != ',' { c } else { '?' };
        let mut names = self.0.borrow_mut();
        let full = names.len() >= MOST_NAMES;
        names.insert(if full {
            "...".into()
        } else {
            pieces.map(plain).take(LONGEST_NAME).collect()
        });
    }

    /// Logs the names, and returns the header that has them.
    pub(crate) fn report(self) -> HeaderMap {
        let (names, mut headers) = (Vec::from_iter(self.0.take()).join(", "), HeaderMap::new());
        if let Some(value) = HeaderValue::from_str(&names).ok().filter(|value| !value.is_empty()) {
            tracing::info!(
                "left out of a request, since chat completions have no such thing: {names}"
            );
            headers.insert(IGNORED, value);
        }
        headers
    }
}
