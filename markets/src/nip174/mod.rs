//! NIP-174: experts that are found by an ask, prompted in private and paid by the answer.

mod buy;
mod discovery;
mod ledger;
mod message;
mod offer;
mod prompt;
mod reply;
mod sell;
mod wanted;

pub use discovery::{Expert, Nip174};
pub use ledger::Nip174OnLedger;
pub(crate) use offer::{bid, filters, profile};
pub(crate) use sell::{Mail, abandon, converse, refuse};

/// The market's name.
pub const MARKET: &str = "nip174";
/// The name of the market in which experts are paid on the ledger.
pub const LEDGER_MARKET: &str = "nip174-ledger";

pub(crate) const PROFILE: u16 = 10174;
const LIST: u16 = 30174;
pub(crate) const ASK: u16 = 20174;
const BID: u16 = 20175;
const BID_PAYLOAD: u16 = 20176;
pub(crate) const PROMPT: u16 = 20177;
const QUOTE: u16 = 20178;
pub(crate) const PROOF: u16 = 20179;
const REPLY: u16 = 20180;

const LIGHTNING: &str = "lightning";
const LEDGER: &str = "infertab";
const OPENAI: &str = "openai";
const TEXT: &str = "text";
