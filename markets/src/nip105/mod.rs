//! NIP-105: HTTP APIs that are announced on Nostr, and paid for by the call.

mod buy;
mod offer;
mod sell;

pub use buy::{Called, Nip105};
pub(crate) use offer::offers;
pub use offer::{Offering, schema_hash};
pub(crate) use sell::{routes, see_to};

/// The market's name.
pub const MARKET: &str = "nip105";
pub(crate) const OFFER: u16 = 31402;
pub(crate) const ZAP_RECEIPT: &str = "zap-receipt";
const ZAP_REQUEST: &str = "zap-request";
/// The request header with the secret of an account.
const CREDIT: &str = "x-infertab-credit";

/// JSON that every HTTP library takes as a header's value.
fn header_json(event: &nostr::event::Event) -> String {
    let escaped = |unit: u16| match u8::try_from(unit) {
        Ok(byte @ ..0x7f) => char::from(byte).into(),
        _ => format!("\\u{unit:04x}"),
    };
    serde_json::json!(event).to_string().encode_utf16().map(escaped).collect()
}
