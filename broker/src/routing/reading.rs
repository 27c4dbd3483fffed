//! One reading of a source for all who ask at once.

use tokio::{sync::Mutex, time::Instant};

/// The last reading of a source, and when it began.
pub struct Reading<T>(Mutex<Option<(Instant, T)>>);

impl<T> Default for Reading<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: Clone> Reading<T> {
    /// One that began no earlier than `since`. It comes from `read` if there is none yet.
    pub async fn since<E>(
        &self,
        since: Instant,
        read: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let mut last = self.0.lock().await;
        match &*last {
            Some((began, value)) if *began >= since => Ok(value.clone()),
            _ => Ok(last.insert((Instant::now(), read.await?)).1.clone()),
        }
    }
}
