//! The provider's dealings with the chain: following it, listing on it, and claiming.

pub(crate) mod claims;
pub(crate) mod listing;
pub(crate) mod sender;
pub(crate) mod watch;
