//! What a provider shows to prove that its signer lives in a trusted execution environment.

use alloy_primitives::{Address, B256, Bytes};
use serde::{Deserialize, Serialize};

/// The `verifiability` of a service that has only signatures to show.
pub const SIGNED: &str = "signed";
/// The `verifiability` of a service that says that it gives quotes. Only a quote proves it.
pub const ATTESTED: &str = "attested";

/// The reply of a provider's `quote` route.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Identity {
    /// The key that signs its receipts and deliveries.
    pub signer: Address,
    /// [`SIGNED`] or [`ATTESTED`].
    pub verifiability: String,
    /// Absent when the provider has no TEE.
    pub evidence: Option<Evidence>,
}

/// A quote, and what Intel has signed about the machine that made it. None of it is taken on trust.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Evidence {
    /// A TDX or SGX quote over [`report_data`].
    pub quote: Bytes,
    /// Intel's documents.
    pub collateral: Collateral,
    /// dstack's log of what went into the runtime measurements, for other tools to replay.
    #[serde(default)]
    pub event_log: String,
}

/// Intel's revocation lists and security levels, under the names that dcap-qvl gives them.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Collateral {
    pub pck_crl_issuer_chain: String,
    pub root_ca_crl: Bytes,
    pub pck_crl: Bytes,
    pub tcb_info_issuer_chain: String,
    pub tcb_info: String,
    pub tcb_info_signature: Bytes,
    pub qe_identity_issuer_chain: String,
    pub qe_identity: String,
    pub qe_identity_signature: Bytes,
}

/// What a quote must hold: the signer, zeros up to 32 bytes, and the asker's nonce.
pub fn report_data(signer: Address, nonce: B256) -> [u8; 64] {
    let mut data = [0; 64];
    data[..20].copy_from_slice(&signer[..]);
    data[32..].copy_from_slice(&nonce[..]);
    data
}
