//! The two ways in which a 0G quote names its signer.

use infertab_protocol::{Address, keccak256};

/// The newer layout's version, and the zeros that end it.
const TAIL: [u8; 12] = [0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0];

/// The address as text. 0G's SDK reads this one.
pub(crate) fn legacy(signer: Address) -> [u8; 64] {
    let (text, mut data) = (signer.to_string(), [0; 64]);
    data[..text.len()].copy_from_slice(text.as_bytes());
    data
}

/// An X25519 key for sealed requests, the address and a version. The seller takes no sealed
/// requests, so its key is a hash, whose secret nobody has. Zeros would let anyone open them.
pub(crate) fn versioned(signer: Address) -> [u8; 64] {
    let mut data = [0; 64];
    data[..32].copy_from_slice(&keccak256("infertab takes no sealed requests")[..]);
    data[31] &= 0x7f;
    data[32..52].copy_from_slice(&signer[..]);
    data[52..].copy_from_slice(&TAIL);
    data
}

/// The signer in either layout.
pub(crate) fn signer(data: &[u8]) -> Option<Address> {
    match data.get(52..) == Some(&TAIL[..]) {
        true => Some(Address::from_slice(&data[32..52])),
        false => str::from_utf8(data).ok()?.trim_end_matches('\0').parse().ok(),
    }
}

#[test]
fn a_signer_is_read_from_both_layouts_and_from_no_later_version() {
    let address = Address::repeat_byte(0xab);
    assert_eq!([signer(&legacy(address)), signer(&versioned(address))], [Some(address); 2]);
    let mut later = versioned(address);
    later[55] = 2;
    assert_eq!([signer(&later), signer(&[])], [None; 2]);
}
