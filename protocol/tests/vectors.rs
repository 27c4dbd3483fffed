//! The Solidity tests check the same file.
#![allow(clippy::unwrap_used)]

use alloy_primitives::{U256, uint};
use infertab_protocol::*;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

fn vector(name: &str) -> Value {
    serde_json::from_str::<Value>(include_str!("../vectors/messages.json")).unwrap()[name].take()
}

fn read<T: DeserializeOwned>(value: &Value) -> T {
    serde_json::from_value(value.clone()).unwrap()
}

fn domain() -> Domain {
    let domain = vector("domain");
    Domain::new(read(&domain["chainId"]), read(&domain["verifyingContract"]))
}

fn check(name: &str, hash: B256) {
    let vector = vector(name);
    assert_eq!(hash, read::<B256>(&vector["hash"]));
    let signature = SigningKey::from_bytes(read(&vector["key"])).unwrap().sign(&domain(), hash);
    assert_eq!(signature, read(&vector["signature"]));
    assert_eq!(signature.signer(&domain(), hash), Some(read(&vector["signer"])));
}

#[test]
fn grant() {
    check("grant", read::<Grant>(&vector("grant")["message"]).id());
}

#[test]
fn voucher() {
    let message = vector("voucher")["message"].take();
    let terms = read::<Terms>(&vector("terms")["message"]).hash();
    check(
        "voucher",
        Voucher { grant: read(&message["grant"]), total: read(&message["total"]), terms }.hash(),
    );
}

#[test]
fn receipt() {
    let mut message = vector("receipt")["message"].take();
    message["outcome"] = json!("cancelled");
    let receipt: Receipt = read(&message);
    assert_eq!(receipt.prices.fee(receipt.usage), receipt.fee);
    check("receipt", receipt.hash());
}

#[test]
fn signatures_that_the_contract_refuses_recover_nobody() {
    let (hash, good): (B256, Signature) =
        (read(&vector("grant")["hash"]), read(&vector("grant")["signature"]));
    let order = uint!(0xFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFEBAAEDCE6AF48A03BBFD25E8CD0364141_U256);
    let mut mirrored = good;
    mirrored.0[32..64]
        .copy_from_slice(&(order - U256::from_be_slice(&good.0[32..64])).to_be_bytes::<32>());
    mirrored.0[64] = 55 - good.0[64];
    let mut bare_parity = good;
    bare_parity.0[64] -= 27;
    assert_eq!(mirrored.signer(&domain(), hash), None);
    assert_eq!(bare_parity.signer(&domain(), hash), None);
}
