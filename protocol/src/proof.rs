use alloy_primitives::Address;
use serde::{Deserialize, Serialize};

use crate::{Amount, BillingHeader, Domain, SignedReceipt};

/// One purchase from the wallet's grant to the provider's receipt. It can be checked without a
/// network.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Proof {
    /// The chain that all signatures are bound to.
    pub chain_id: u64,
    /// The inference contract that they are bound to.
    pub contract: Address,
    /// What the customer sent.
    pub header: BillingHeader,
    /// Who signed the receipt. Only the chain shows that this key is the provider's.
    pub signer: Address,
    /// What the provider answered.
    pub receipt: SignedReceipt,
}

/// Why a [`Proof`] does not hold.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum ProofError {
    #[error("the grant is not signed by its user {0}")]
    Grant(Address),
    #[error("the voucher is not signed by the grant's device for these terms")]
    Voucher,
    #[error("the receipt is not signed by {0}")]
    Signer(Address),
    #[error("the receipt is for another request")]
    Request,
    #[error("the receipt's prices are above the agreed ones")]
    Price,
    #[error("the receipt asks {stated} coins, but its tokens and prices make {computed} coins")]
    Fee { stated: Amount, computed: Amount },
}

impl Proof {
    /// Checks the signatures, that each message answers the one before, and the arithmetic. A grant
    /// without a signature passes, since a contract wallet consents on chain.
    pub fn check(&self) -> Result<(), ProofError> {
        let require = |holds: bool, error| if holds { Ok(()) } else { Err(error) };
        let domain = &Domain::new(self.chain_id, self.contract);
        let BillingHeader { payment, terms } = &self.header;
        let (grant, voucher) = (payment.grant.message, payment.voucher().hash());
        let receipt = &self.receipt.message;

        let wallet = payment.grant.signature.map(|signed| signed.signer(domain, grant.id()));
        require(wallet.is_none_or(|by| by == Some(grant.user)), ProofError::Grant(grant.user))?;
        let device = payment.signature.signer(domain, voucher);
        require(
            device == Some(grant.device) && payment.terms == terms.hash(),
            ProofError::Voucher,
        )?;
        require(self.receipt.signer(domain) == Some(self.signer), ProofError::Signer(self.signer))?;
        let same_body = terms.body.is_zero() || terms.body == receipt.request;
        require(receipt.voucher == voucher && same_body, ProofError::Request)?;
        require(receipt.prices.within(&terms.prices), ProofError::Price)?;
        let computed = receipt.prices.fee(receipt.usage);
        require(receipt.fee == computed, ProofError::Fee { stated: receipt.fee, computed })
    }
}
