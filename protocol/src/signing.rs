use std::fmt;

use alloy_primitives::{Address, B256, FixedBytes, U256, keccak256};
use alloy_sol_types::{Eip712Domain, eip712_domain};
use serde::{Deserialize, Serialize};

/// Binds every signature to one chain and one contract.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Domain {
    chain_id: u64,
    contract: Address,
    separator: B256,
}

impl Domain {
    /// The domain of the serving contract at `contract`.
    pub fn new(chain_id: u64, contract: Address) -> Self {
        let unhashed = Self { chain_id, contract, separator: B256::ZERO };
        Self { separator: unhashed.eip712().separator(), ..unhashed }
    }

    /// The chain's id.
    pub fn chain_id(&self) -> u64 {
        self.chain_id
    }

    /// The serving contract.
    pub fn contract(&self) -> Address {
        self.contract
    }

    /// The domain as wallets take it.
    pub fn eip712(&self) -> Eip712Domain {
        eip712_domain! {
            name: "infertab",
            version: "1",
            chain_id: self.chain_id,
            verifying_contract: self.contract,
        }
    }

    fn digest(&self, struct_hash: B256) -> B256 {
        keccak256([&[0x19, 0x01], &self.separator[..], &struct_hash[..]].concat())
    }
}

/// A JSON number would lose digits on its way to a wallet.
pub(crate) fn as_string<S: serde::Serializer>(
    units: &u128,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.collect_str(units)
}

/// A signature as 65 bytes: r, s, and v as 27 or 28.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signature(pub FixedBytes<65>);

impl Signature {
    /// Who signed the message with this struct hash. It refuses all that the contract refuses, a
    /// high `s` among it, so that no provider serves on a voucher that it could not claim.
    pub fn signer(&self, domain: &Domain, struct_hash: B256) -> Option<Address> {
        let parsed = alloy_primitives::Signature::from_raw_array(&self.0.0).ok()?;
        if !matches!(self.0[64], 27 | 28) || parsed.normalize_s().is_some() {
            return None;
        }
        parsed.recover_address_from_prehash(&domain.digest(struct_hash)).ok()
    }

    /// The ERC-2098 form, in which a claim carries a voucher's signature.
    pub fn compact(&self) -> (B256, B256) {
        let parity = U256::from(self.0[64] == 28) << 255;
        let s = U256::from_be_slice(&self.0[32..64]);
        (B256::from_slice(&self.0[..32]), B256::from(s | parity))
    }
}

impl From<alloy_primitives::Signature> for Signature {
    fn from(signature: alloy_primitives::Signature) -> Self {
        Self(signature.normalized_s().as_bytes().into())
    }
}

/// A key held in memory: a device key, or a provider's signer.
#[derive(Clone)]
pub struct SigningKey {
    key: curve::Key,
    address: Address,
}

impl SigningKey {
    /// The key with these bytes, unless they are zero or beyond the curve's order.
    pub fn from_bytes(bytes: B256) -> Option<Self> {
        curve::load(bytes).map(|(key, address)| Self { key, address })
    }

    /// The key that belongs to `secret` and `purpose`. It reveals nothing about the secret, and
    /// it never has to be stored.
    pub fn derive(secret: B256, purpose: &[u8]) -> Self {
        let mut bytes = keccak256([&secret[..], purpose].concat());
        loop {
            match Self::from_bytes(bytes) {
                Some(key) => return key,
                None => bytes = keccak256(bytes),
            }
        }
    }

    /// The key's address.
    pub fn address(&self) -> Address {
        self.address
    }

    /// A secret for `purpose` that only this key's holder can make, and can always make again.
    pub fn secret_for(&self, purpose: &[u8]) -> B256 {
        keccak256([&self.to_bytes()[..], b"secret for ", purpose].concat())
    }

    pub(crate) fn to_bytes(&self) -> B256 {
        curve::bytes(&self.key)
    }

    pub(crate) fn public_key(&self) -> FixedBytes<33> {
        curve::compressed(&self.key)
    }

    /// Signs the message with this struct hash.
    pub fn sign(&self, domain: &Domain, struct_hash: B256) -> Signature {
        curve::sign(&self.key, domain.digest(struct_hash)).into()
    }
}

impl fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SigningKey").field("address", &self.address).finish_non_exhaustive()
    }
}

#[cfg(not(target_arch = "wasm32"))]
mod curve {
    use alloy_primitives::{Address, B256, Signature};
    pub(super) use secp256k1::SecretKey as Key;
    use secp256k1::{Message, SECP256K1};

    pub(super) fn load(bytes: B256) -> Option<(Key, Address)> {
        let key = Key::from_byte_array(bytes.0).ok()?;
        let public = key.public_key(SECP256K1).serialize_uncompressed();
        Some((key, Address::from_raw_public_key(&public[1..])))
    }

    pub(super) fn bytes(key: &Key) -> B256 {
        key.secret_bytes().into()
    }

    pub(super) fn compressed(key: &Key) -> super::FixedBytes<33> {
        key.public_key(SECP256K1).serialize().into()
    }

    pub(super) fn sign(key: &Key, digest: B256) -> Signature {
        SECP256K1.sign_ecdsa_recoverable(Message::from_digest(digest.0), key).into()
    }
}

#[cfg(target_arch = "wasm32")]
mod curve {
    use alloy_primitives::{Address, B256, Signature};
    pub(super) use k256::ecdsa::SigningKey as Key;

    pub(super) fn load(bytes: B256) -> Option<(Key, Address)> {
        let key = Key::from_slice(&bytes[..]).ok()?;
        let address = Address::from_private_key(&key);
        Some((key, address))
    }

    pub(super) fn bytes(key: &Key) -> B256 {
        B256::from_slice(&key.to_bytes())
    }

    pub(super) fn compressed(key: &Key) -> super::FixedBytes<33> {
        super::FixedBytes::from_slice(key.verifying_key().to_encoded_point(true).as_bytes())
    }

    pub(super) fn sign(key: &Key, digest: B256) -> Signature {
        key.sign_prehash_recoverable(&digest[..]).expect("a 32-byte digest can be signed").into()
    }
}
