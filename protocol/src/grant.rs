use alloy_primitives::{Address, B256};
use alloy_sol_types::SolStruct;
use serde::{Deserialize, Serialize};

use crate::{Amount, Signature};

mod typed {
    use crate::signing::as_string;

    alloy_sol_types::sol! {
        #[derive(serde::Serialize)]
        struct Grant {
            address user;
            address provider;
            address device;
            #[serde(serialize_with = "as_string")]
            uint128 cap;
            uint64 expiry;
            uint32 epoch;
        }
    }
}

/// A wallet's permission for one device key to spend with one provider.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    /// The wallet.
    pub user: Address,
    /// The only provider that can claim.
    pub provider: Address,
    /// The key that signs vouchers.
    pub device: Address,
    /// The most that can ever be claimed on this grant.
    pub cap: Amount,
    /// When it stops being served, in Unix seconds.
    pub expiry: u64,
    /// The sub-account's epoch. Ending an epoch revokes every grant made in it.
    pub epoch: u32,
}

impl Grant {
    /// The EIP-712 struct hash, which also names the grant.
    pub fn id(&self) -> B256 {
        self.typed().eip712_hash_struct()
    }

    /// The grant as typed data, for a wallet to show and sign.
    pub fn typed(&self) -> impl SolStruct + Serialize + use<> {
        let Self { user, provider, device, cap, expiry, epoch } = *self;
        typed::Grant { user, provider, device, cap: cap.units(), expiry, epoch }
    }
}

/// A grant and the wallet's consent to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignedGrant {
    /// The grant.
    pub message: Grant,
    /// Absent when the wallet registered the grant on chain instead.
    pub signature: Option<Signature>,
}
