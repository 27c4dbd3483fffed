use std::path::Path;

use alloy::sol_types::{SolInterface, decode_revert_reason};
use infertab_bindings::{ChainError, abi::amount};
use infertab_broker::store::StoreError;
use infertab_protocol::{Address, Amount, Fault, text::one_line};

use crate::abi::Refusals::RefusalsErrors as Refusal;

/// Why something on 0G failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The chain or the wallet failed.
    #[error(transparent)]
    Chain(#[from] ChainError),
    /// The wallet has no ledger.
    #[error("this wallet has no ledger on 0G. Open one with `infertab zerog deposit 3`")]
    NoLedger,
    /// The wallet has no sub-account with this provider.
    #[error("there is no sub-account with {0}. Open one with `infertab zerog transfer {0} 1`")]
    NoAccount(Address),
    /// The provider lists nothing.
    #[error("{0} has no such service on 0G. `infertab services` lists those there are")]
    NoService(Address),
    /// A contract refused the call. Nothing changed.
    #[error("0G's contract refused: {0}")]
    Reverted(String),
    /// A top-up would pass the budget.
    #[error(
        "{provider} needs {needed} more in its sub-account, because 0G's providers ask for 1 above all fees. {moved} have been moved there, and the budget is {budget}. Raise it with --budget"
    )]
    OverBudget {
        /// The provider.
        provider: Address,
        /// What is missing.
        needed: Amount,
        /// What top-ups have moved since the last transfer or retrieval by hand.
        moved: Amount,
        /// The most that they may move.
        budget: Amount,
    },
    /// More has left a sub-account than its answers cost.
    #[error(
        "the sub-account with {provider} lacks {needed}, and this device's answers do not explain that, so it is not refilled. If you have used it in another way, run `infertab zerog transfer {provider} AMOUNT`"
    )]
    Unexplained {
        /// The provider.
        provider: Address,
        /// What is missing.
        needed: Amount,
    },
    /// An answer or a model failed verification.
    #[error("{0}")]
    Invalid(String),
    /// An answer lacks the signature that [`Options`](crate::Options) require, or would lack it.
    /// That is no proof of cheating.
    #[error("{0}")]
    Unproven(String),
    /// 0G Storage's indexer or nodes failed.
    #[error("{0}")]
    Storage(String),
    /// An upload would pass the limit. Nothing was paid.
    #[error(
        "storing this costs {fee} 0G, and the limit is {limit} 0G. Raise it with --storage-fee-limit"
    )]
    StorageTooDear {
        /// What it costs.
        fee: Amount,
        /// The most that it may cost.
        limit: Amount,
    },
    /// What was asked is wrong, or a file cannot be used.
    #[error("{0}")]
    Request(String),
    /// The provider refused, cannot be reached or is not attested, or the journal failed.
    #[error(transparent)]
    Broker(#[from] infertab_broker::Error),
    /// The provider's book failed.
    #[error(transparent)]
    Provider(#[from] infertab_provider::Error),
}

impl Error {
    /// A stable name for the kind of error.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Chain(_) => "chain",
            Self::NoLedger => "no_ledger",
            Self::NoAccount(_) => "no_account",
            Self::NoService(_) => "no_service",
            Self::Reverted(_) => "reverted",
            Self::OverBudget { .. } | Self::Unexplained { .. } | Self::StorageTooDear { .. } => {
                "over_budget"
            }
            Self::Storage(_) => "storage",
            Self::Invalid(_) => "verification_failed",
            Self::Unproven(_) => "unproven",
            Self::Request(_) => "invalid_request",
            Self::Broker(error) => error.code(),
            Self::Provider(_) => "book",
        }
    }

    pub(crate) fn file(path: &Path) -> impl Fn(std::io::Error) -> Self + use<> {
        let path = path.to_owned();
        move |error| Self::Request(format!("cannot use {} ({error})", path.display()))
    }

    pub(crate) fn of_revert(data: &[u8]) -> Self {
        Self::Reverted(match Refusal::abi_decode(data) {
            Ok(Refusal::LedgerNotExists(_)) => return Self::NoLedger,
            Ok(Refusal::AccountNotExists(absent)) => return Self::NoAccount(absent.provider),
            Ok(Refusal::ServiceNotExist(absent)) => return Self::NoService(absent.provider),
            Ok(Refusal::DeliverableNotExists(_)) => {
                "the task has no model on chain yet. Check its status".into()
            }
            Ok(Refusal::InsufficientAvailableBalance(lack)) => format!(
                "the ledger has {} available, and {} are needed. Deposit more",
                amount(lack.available),
                amount(lack.needed)
            ),
            Ok(Refusal::InsufficientBalance(_)) => "the ledger has less available than that".into(),
            Ok(Refusal::InsufficientStake(lack)) => {
                format!("a provider must stake {}. Set `stake` in [zerog]", amount(lack.needed))
            }
            Ok(Refusal::MinimumDepositRequired(lack)) => format!(
                "it takes at least {} here, and this makes {}. A ledger needs 3, and a new sub-account 1",
                amount(lack.needed),
                amount(lack.given)
            ),
            Ok(Refusal::ServiceNotRegistered(unknown)) => format!(
                "its ledger does not know the contract {}. Check the addresses",
                unknown.service
            ),
            Ok(Refusal::TooManyProvidersForService(limit)) => {
                format!("a ledger can have {} providers at most", limit.most)
            }
            Ok(Refusal::TooManyRefunds(_)) => {
                "five refunds are pending already. Wait until one is unlocked".into()
            }
            Ok(Refusal::ZeroAmountNotAllowed(_)) => "the amount must be above 0".into(),
            Err(_) => one_line(&decode_revert_reason(data).unwrap_or_else(|| {
                format!("error {}", alloy::hex::encode_prefixed(&data[..data.len().min(4)]))
            })),
        })
    }
}

impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        Self::Broker(error.into())
    }
}

impl From<Error> for infertab_broker::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Broker(error) => error,
            Error::Chain(error) => error.into(),
            error => Self::Market { code: error.code(), message: error.to_string() },
        }
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        infertab_provider::Error::Door(error.to_string()).into()
    }
}
