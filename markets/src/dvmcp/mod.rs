//! DVMCP: the tools of MCP servers, sold as NIP-90 jobs.

mod bridge;
mod buy;
mod sell;
mod tools;

pub use bridge::Bridge;
pub use buy::{Dvmcp, RemoteTool};
pub(crate) use sell::{announcement, filters, respond, see_to, turn_away};
pub(crate) use tools::Tools;

/// The market's name.
pub const MARKET: &str = "dvmcp";
pub(crate) const ANNOUNCEMENT: u16 = 31990;
pub(crate) const REQUEST: u16 = 5910;
const RESPONSE: u16 = 6910;
const FEEDBACK: u16 = 7000;

const LIST_TOOLS: &str = "list-tools";
const EXECUTE_TOOL: &str = "execute-tool";
const PAYMENT_REQUIRED: &str = "payment-required";
