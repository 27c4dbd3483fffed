//! How a caller hears of the steps that take long.

use std::any::Any;

/// Shows what a [`Market`](crate::Market) is waiting for.
#[derive(Clone, Copy)]
pub struct Progress {
    /// Says that something is about to be installed.
    pub note: fn(String),
    /// Shows a message until what it returns is dropped.
    pub wait: fn(&str) -> Box<dyn Any>,
}

impl Progress {
    pub(crate) async fn waiting<T>(self, message: &str, work: impl Future<Output = T>) -> T {
        let _shown = (self.wait)(message);
        work.await
    }
}
