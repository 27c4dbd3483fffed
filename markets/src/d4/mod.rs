//! D4: calls of functions, priced by the iteration and capped. Calls and results are public notes.

mod buy;
mod deposit;
mod functions;
mod message;
mod sell;

pub use buy::{Answered, Comparison, D4, Function};
pub(crate) use functions::{Functions, announcement};
pub use message::{Call, Response};
pub(crate) use sell::{filters, is_request, respond, see_to, turn_away};

/// The market's name.
pub const MARKET: &str = "d4";
pub(crate) const NOTE: u16 = 1;
/// NIP-89's kind, in which a worker says that it is up, and at which prices.
const HANDLER: u16 = 31990;
const VERSION: &str = "0.1.0";
/// The only id that the specification gives for its "negotiate price" function.
const NEGOTIATE: &str = "321ddfdaba3a2637e79c9b2f7ec8ec2d9ce6cc0983c7de0c621c0c407a6daab7";
const ZAPS: &str = "nip57";
