//! Ways for a request to reach the shop. A door holds no billing or engine code.

pub(crate) mod http;
pub(crate) mod listener;
mod quote;
pub(crate) mod status;
mod tuning;
