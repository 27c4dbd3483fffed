//! From a request at a `door` to its receipt. `sale` tells one from top to bottom.

pub(crate) mod door;
pub(crate) mod gateway;
pub(crate) mod lister;
pub(crate) mod meter;
pub(crate) mod outlet;
pub(crate) mod payment_method;
pub(crate) mod sale;
pub(crate) mod sales;
pub(crate) mod tally;
pub(crate) mod window;
