//! The addresses of keystores that do not state their own, kept once a password has shown them.

use std::{collections::BTreeMap, path::Path};

use infertab_protocol::Address;
use serde::{Deserialize, Serialize};

use crate::files;

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Known {
    version: u32,
    /// By the keystore's MAC, which no other key or password has.
    addresses: BTreeMap<String, Address>,
}

fn load(path: &Path) -> Option<Known> {
    let known: Known = serde_json::from_str(&files::read(path).ok()?).ok()?;
    (known.version == VERSION).then_some(known)
}

pub(super) fn recall(path: &Path, mac: &str) -> Option<Address> {
    load(path)?.addresses.get(mac).copied()
}

/// A failure only means that the password is asked for again.
pub(super) fn remember(path: &Path, mac: &str, address: Address) {
    let mut known = load(path).unwrap_or(Known { version: VERSION, addresses: BTreeMap::new() });
    if known.addresses.insert(mac.into(), address) != Some(address) {
        files::replace(path, &serde_json::json!(known).to_string()).ok();
    }
}

#[test]
fn a_file_of_format_1_opens() {
    let path = Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/formats/addresses-1.json"));
    let address = "0x70997970C51812dc3A010C7d01b50e0d17dc79C8".parse().ok();
    assert_eq!(recall(path, &"5f".repeat(32)), address);
    assert_eq!(recall(path, "another"), None);
}
