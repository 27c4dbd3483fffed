use alloy_primitives::B256;
use alloy_sol_types::SolStruct;
use serde::{Deserialize, Serialize};

use crate::{Amount, Prices};

mod typed {
    alloy_sol_types::sol! {
        struct Voucher {
            bytes32 grant;
            uint128 total;
            bytes32 terms;
        }

        struct Terms {
            bytes32 nonce;
            uint64 deadline;
            string service;
            uint128 inputPrice;
            uint128 cachedInputPrice;
            uint128 outputPrice;
            bytes32 body;
        }
    }
}

/// A device's statement of all that its grant has paid so far.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Voucher {
    /// The grant's id.
    pub grant: B256,
    /// The running total.
    pub total: Amount,
    /// The hash of one request's [`Terms`], or zero when the voucher only pays.
    pub terms: B256,
}

impl Voucher {
    /// The EIP-712 struct hash.
    pub fn hash(&self) -> B256 {
        typed::Voucher { grant: self.grant, total: self.total.units(), terms: self.terms }
            .eip712_hash_struct()
    }
}

/// What one voucher allows: a single request. Only its hash ever reaches the chain.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    /// Random. A provider serves each nonce of a grant once.
    pub nonce: B256,
    /// The last Unix second in which the request may arrive.
    pub deadline: u64,
    /// The service's name.
    pub service: String,
    /// The highest prices that the customer agrees to.
    #[serde(flatten)]
    pub prices: Prices,
    /// The Keccak-256 of the request body, or zero when the signer did not see the body.
    pub body: B256,
}

impl Terms {
    /// The EIP-712 struct hash.
    pub fn hash(&self) -> B256 {
        typed::Terms {
            nonce: self.nonce,
            deadline: self.deadline,
            service: self.service.clone(),
            inputPrice: self.prices.input.units(),
            cachedInputPrice: self.prices.cached_input.units(),
            outputPrice: self.prices.output.units(),
            body: self.body,
        }
        .eip712_hash_struct()
    }
}
