//! The provider's dealings with the chain: following it, listing on it, claiming, and relaying.

pub(crate) mod claims;
pub(crate) mod listing;
pub(crate) mod relay;
pub(crate) mod sender;
pub(crate) mod watch;
