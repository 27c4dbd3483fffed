//! What all requests share.

use infertab_broker::routing::Router;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{Access, Options, store::ResponseStore};

pub(crate) struct Shared {
    pub(crate) router: Router,
    pub(crate) access: Access,
    pub(crate) options: Options,
    pub(crate) store: ResponseStore,
    /// Whether other machines can connect.
    pub(crate) exposed: bool,
    /// Each purchase, until it is paid or has failed.
    pub(crate) billing: TaskTracker,
    /// Ends the requests that are still running when the time to stop is up.
    pub(crate) closing: CancellationToken,
}

/// The name of a request's API key, if the proxy has keys.
#[derive(Clone)]
pub(crate) struct Caller(pub(crate) Option<String>);
