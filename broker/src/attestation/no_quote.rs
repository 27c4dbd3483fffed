//! Takes the place of `quote.rs` in a build that cannot check quotes.

use infertab_protocol::attestation::Evidence;

use super::{Attested, Unattested};

const ABSENT: &str = "this program is built without infertab-broker's `attestation` feature";

pub(super) type TcbStatus = std::convert::Infallible;

pub(super) fn status(_: &str) -> Result<TcbStatus, String> {
    Err(ABSENT.into())
}

pub(super) fn verify(_: &Evidence, _: Option<Vec<u8>>, _: u64) -> Result<Attested, Unattested> {
    Err(Unattested::Quote(ABSENT.into()))
}
