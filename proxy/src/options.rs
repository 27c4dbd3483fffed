use std::time::Duration;

use crate::Aliases;

/// How a proxy treats the requests that it lets in.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Other names for models.
    pub aliases: Aliases,
    /// Request fields and types of tool to leave out, where they would be refused.
    pub ignore: Vec<String>,
    /// The largest request, once inflated and with the stored items that it names.
    pub max_request_bytes: usize,
    /// The longest that a request may take to arrive.
    pub upload_timeout: Duration,
    /// The memory for stored responses, over all keys.
    pub store_bytes: usize,
    /// The longest silence once a response has begun.
    pub keep_alive: Duration,
    /// How long the status of a stream waits for its first chunk. A later error comes as an event.
    pub stream_status_wait: Duration,
    /// How long the status of a whole answer waits for it. A later error comes with status 200.
    /// By default it waits about as long as the client would.
    pub whole_status_wait: Option<Duration>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            aliases: Aliases::default(),
            ignore: Vec::new(),
            max_request_bytes: 32 << 20,
            upload_timeout: Duration::from_secs(60),
            store_bytes: 128 << 20,
            keep_alive: Duration::from_secs(10),
            // Longer than a request waits for room in a budget.
            stream_status_wait: Duration::from_secs(45),
            whole_status_wait: None,
        }
    }
}
