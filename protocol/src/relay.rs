//! What a wallet with no gas signs, so that a provider sends the transaction for it.

use alloy_primitives::{Address, B256, Bytes, U256, keccak256};
use alloy_sol_types::{SolStruct, SolValue};
use serde::{Deserialize, Serialize, Serializer};

use crate::{Amount, Grant};

/// The most seconds that an authorization may stay valid for a provider to relay it.
pub const MAX_LIFETIME: u64 = 3600;

/// Wallets differ on numbers in hex.
fn as_decimal<S: Serializer>(number: &U256, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&number.saturating_to::<u128>())
}

mod typed {
    use super::as_decimal;

    alloy_sol_types::sol! {
        #[derive(serde::Serialize)]
        struct ReceiveWithAuthorization {
            address from;
            address to;
            #[serde(serialize_with = "as_decimal")]
            uint256 value;
            #[serde(serialize_with = "as_decimal")]
            uint256 validAfter;
            #[serde(serialize_with = "as_decimal")]
            uint256 validBefore;
            bytes32 nonce;
        }
    }
}

/// What a provider asks for relaying, at `GET relay`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RelayFees {
    /// For a wallet's first deposit with the provider, and for any with a grant.
    pub open: Amount,
    /// For any other deposit.
    pub top_up: Amount,
    /// For each step of leaving.
    pub leave: Amount,
}

/// What is relayed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Step {
    /// Moves money from the wallet to a sub-account.
    Deposit,
    /// The provider makes its last claim, and pays the rest to the wallet at once.
    Release,
    /// Any relayer ends the grants and starts the lock time.
    RequestExit,
    /// Any relayer pays the unlocked refund to the wallet.
    FinishExit,
}

/// One step, which a wallet signs as an ERC-3009 authorization whose nonce binds these terms.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Authorization {
    /// What is to be done.
    pub step: Step,
    /// The wallet.
    pub user: Address,
    /// Whose sub-account it is about.
    pub provider: Address,
    /// Who earns the fee. For a deposit or a release, that is the provider.
    pub relayer: Address,
    /// What a deposit brings to the sub-account. Zero for other steps.
    pub amount: Amount,
    /// What the wallet pays on top.
    pub fee: Amount,
    /// The provider's signer, for a deposit that acknowledges it, or zero.
    pub signer: Address,
    /// A grant that a deposit registers. Its cap is at most `amount`.
    pub grant: Option<Grant>,
    /// How many relayed steps the sub-account has had. Of all that is signed for one turn, at most
    /// one takes effect.
    pub turn: u64,
    /// In Unix seconds.
    pub valid_before: u64,
}

/// The body of `POST relay`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignedAuthorization {
    /// The step.
    pub message: Authorization,
    /// The wallet's signature, of any length that the token takes.
    pub signature: Bytes,
}

impl Authorization {
    /// All that leaves the wallet.
    pub fn value(&self) -> Amount {
        self.amount + self.fee
    }

    /// The grant as a deposit passes it to the contract. A zero device stands for none.
    pub fn deposit_grant(&self) -> Grant {
        let Self { user, provider, .. } = *self;
        let none =
            Grant { user, provider, device: Address::ZERO, cap: Amount::ZERO, expiry: 0, epoch: 0 };
        Grant { user, provider, ..self.grant.unwrap_or(none) }
    }

    /// The nonce that the contract works out from the same terms.
    pub fn nonce(&self) -> B256 {
        let terms = match self.step {
            Step::Deposit => {
                keccak256((self.deposit_grant().id(), self.signer, self.fee.units()).abi_encode())
            }
            _ => self.relayer.into_word(),
        };
        let step = self.step as u64;
        keccak256((step, self.provider, self.turn, self.valid_before, terms).abi_encode())
    }

    /// What the wallet signs, in the domain of a token whose smallest `unit` is given.
    pub fn typed(&self, ledger: Address, unit: Amount) -> impl SolStruct + Serialize + use<> {
        typed::ReceiveWithAuthorization {
            from: self.user,
            to: ledger,
            value: U256::from(self.value().units() / unit.units().max(1)),
            validAfter: U256::ZERO,
            validBefore: U256::from(self.valid_before),
            nonce: self.nonce(),
        }
    }
}
