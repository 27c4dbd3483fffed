//! Version 3 keystores, as Foundry, geth and ethers write them.

use aes::{
    Aes128,
    cipher::{KeyIvInit, StreamCipher},
};
use alloy::{
    hex,
    primitives::{Address, keccak256},
    signers::local::PrivateKeySigner,
};
use anyhow::{Result, anyhow};
use serde_json::{Value, json};
use zeroize::Zeroizing;

/// scrypt's N as a power of two, r and p. They are geth's standard ones, and take 256 MiB.
const SCRYPT: (u8, u32, u32) = (18, 8, 1);
/// Four times what those need.
const MAX_SCRYPT_WORK: u64 = 1 << 23;

/// A new keystore's text. alloy can read it, but itself writes only N = 8192.
pub(super) fn encrypt(key: &PrivateKeySigner, password: &str) -> Result<String> {
    let ((log_n, r, p), (salt, iv, id)) = (SCRYPT, rand::random::<([u8; 32], [u8; 16], _)>());
    let mut derived = Zeroizing::new([0; 32]);
    let cost = scrypt::Params::new(log_n, r, p).map_err(|error| anyhow!(error))?;
    scrypt::scrypt(password.as_bytes(), &salt, &cost, &mut *derived)
        .map_err(|error| anyhow!(error))?;
    let (cipher_key, mac_key) = derived.split_at(16);
    let mut ciphertext = key.to_bytes().0;
    ctr::Ctr128BE::<Aes128>::new(cipher_key.into(), &iv.into()).apply_keystream(&mut ciphertext);
    let mac = keccak256(Zeroizing::new([mac_key, &ciphertext].concat()));
    let crypto = json!({
        "cipher": "aes-128-ctr",
        "cipherparams": {"iv": hex::encode(iv)},
        "ciphertext": hex::encode(ciphertext),
        "kdf": "scrypt",
        "kdfparams": {"dklen": 32, "n": 1u32 << log_n, "r": r, "p": p, "salt": hex::encode(salt)},
        "mac": hex::encode(mac),
    });
    let id = uuid::Builder::from_random_bytes(id).into_uuid().to_string();
    let address = hex::encode(key.address());
    Ok(json!({"version": 3, "id": id, "address": address, "crypto": crypto}).to_string())
}

/// The address that a keystore states in the clear. geth and ethers write one.
pub(super) fn stated_address(text: &str) -> Option<Address> {
    serde_json::from_str::<Value>(text).ok()?["address"].as_str()?.parse().ok()
}

/// The `crypto` object, if alloy can take it without a panic or an endless wait.
pub(super) fn crypto_section(text: &str) -> Option<Value> {
    let keystore: Value = serde_json::from_str(text).ok()?;
    let crypto = keystore.get("crypto").or(keystore.get("Crypto"))?;
    let number = |name: &str| crypto["kdfparams"][name].as_u64();
    let bearable = match crypto["kdf"].as_str()? {
        "scrypt" => {
            number("n")?.checked_mul(number("r")?)?.checked_mul(number("p")?)? <= MAX_SCRYPT_WORK
        }
        _ => number("c")? <= 10_000_000,
    };
    let sized = number("dklen")? >= 32 && crypto["cipherparams"]["iv"].as_str()?.len() == 32;
    (bearable && sized && crypto["cipher"] == "aes-128-ctr").then(|| crypto.clone())
}
