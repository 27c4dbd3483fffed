//! 0G's bearer token. It covers no request, amount, chain or contract.

use alloy::{
    primitives::Signature,
    signers::{SignerSync, local::PrivateKeySigner},
};
use base64::{Engine, engine::general_purpose::STANDARD};
use infertab_protocol::{Address, B256, keccak256};
use serde::{Deserialize, Serialize};

const PREFIX: &str = "app-sk-";
/// The id of a token that must expire, and cannot be revoked alone.
pub(crate) const SESSION: u8 = 255;
const LONGEST_SESSION: u64 = 24 * 3600 * 1000;
const CLOCK_SLACK: u64 = 300 * 1000;

/// Times are in Unix milliseconds, and the fields are in the order of the wire.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Token {
    #[serde(serialize_with = "checksummed")]
    pub(crate) address: Address,
    #[serde(serialize_with = "checksummed")]
    pub(crate) provider: Address,
    pub(crate) timestamp: u64,
    /// 0 is never.
    pub(crate) expires_at: u64,
    pub(crate) nonce: String,
    pub(crate) generation: u64,
    pub(crate) token_id: u8,
}

fn checksummed<S: serde::Serializer>(address: &Address, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(address)
}

pub(crate) fn random() -> B256 {
    keccak256(PrivateKeySigner::random().to_bytes())
}

/// An EIP-191 signature, in hex.
pub(crate) fn personal(key: &PrivateKeySigner, message: impl AsRef<[u8]>) -> String {
    key.sign_message_sync(message.as_ref()).expect("a key in memory can always sign").to_string()
}

pub(crate) fn personal_signer(signature: &str, message: impl AsRef<[u8]>) -> Option<Address> {
    signature.parse::<Signature>().ok()?.recover_address_from_msg(message).ok()
}

impl Token {
    pub(crate) fn sign(&self, key: &PrivateKeySigner) -> String {
        let json = serde_json::to_string(self).unwrap_or_default();
        format!(
            "{PREFIX}{}",
            STANDARD.encode(format!("{json}|{}", personal(key, keccak256(&json))))
        )
    }

    /// Checks all that needs no chain. `now` is in milliseconds.
    pub(crate) fn read(header: &str, provider: Address, now: u64) -> Result<Self, &'static str> {
        let malformed = "the Authorization header is not `Bearer app-sk-...`, as 0G's SDK makes it";
        let encoded = header
            .split_once(' ')
            .and_then(|(_, token)| token.trim().strip_prefix(PREFIX))
            .ok_or(malformed)?;
        let text = STANDARD
            .decode(encoded)
            .ok()
            .and_then(|bytes| String::from_utf8(bytes).ok())
            .ok_or(malformed)?;
        let (json, signature) = text.rsplit_once('|').ok_or(malformed)?;
        let token: Self = serde_json::from_str(json).map_err(|_| malformed)?;
        let lasts_too_long =
            token.expires_at == 0 || token.expires_at > now + LONGEST_SESSION + CLOCK_SLACK;
        if token.provider != provider {
            Err("the token is for another provider")
        } else if token.expires_at != 0 && token.expires_at <= now {
            Err("the token has expired")
        } else if token.token_id == SESSION && lasts_too_long {
            Err("a session token must expire within 24 hours")
        } else if personal_signer(signature, keccak256(json)) != Some(token.address) {
            Err("the token is not signed by its address")
        } else {
            Ok(token)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_refused_for_each_thing_that_is_wrong_with_it() {
        let (key, provider, now) = (PrivateKeySigner::random(), Address::repeat_byte(1), 1_000_000);
        let read = |edit: fn(&mut Token)| {
            let mut token = Token {
                address: key.address(),
                provider,
                timestamp: now,
                expires_at: now + 1,
                nonce: "a|b".into(),
                generation: 0,
                token_id: SESSION,
            };
            edit(&mut token);
            Token::read(&format!("Bearer {}", token.sign(&key)), provider, now)
                .err()
                .unwrap_or_default()
        };
        assert_eq!(read(|_| {}), "");
        assert_eq!(read(|token| (token.token_id, token.expires_at) = (3, 0)), "");
        assert!(read(|token| token.expires_at = 0).contains("24 hours"));
        assert!(read(|token| token.expires_at += 2 * LONGEST_SESSION).contains("24 hours"));
        assert!(read(|token| token.expires_at -= 1).contains("expired"));
        assert!(read(|token| token.provider = Address::ZERO).contains("another provider"));
        assert!(read(|token| token.address = Address::ZERO).contains("not signed"));
    }
}
