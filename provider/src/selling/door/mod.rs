//! Ways for a request to reach the gateway. A door holds no billing or engine code.

pub(crate) mod body;
pub(crate) mod http;
pub(crate) mod listener;
mod quote;
pub(crate) mod refusal;
mod relay;
pub(crate) mod status;
mod tuning;
