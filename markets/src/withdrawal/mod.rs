//! Taking credit and deposits back from a seller. None of the four protocols has a way, so these
//! events are infertab's own.

mod ask;
mod fees;
mod pay_out;

pub use ask::Withdrawn;
pub(crate) use pay_out::{filters, refuse, respond, see_to};
use serde::{Deserialize, Serialize};

use crate::lightning::{Invoice, Msat};

pub(crate) const REQUEST: u16 = 27174;
const REPLY: u16 = 27175;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Request {
    /// The account's secret. Without it, the account is that of the event's key.
    #[serde(skip_serializing_if = "Option::is_none")]
    credit: Option<String>,
    /// Without it, the request only asks what the account holds.
    #[serde(skip_serializing_if = "Option::is_none")]
    invoice: Option<Invoice>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Reply {
    credit_msat: Msat,
    withdrawable_msat: Msat,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}
