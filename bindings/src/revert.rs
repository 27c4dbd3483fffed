use alloy::{
    primitives::Address,
    sol_types::{self, SolError, SolInterface},
};
use infertab_protocol::{Amount, text::one_line, tuning::Stage};

use crate::abi::{
    FineTuningServing as T, InferenceServing::InferenceServingErrors, Ledger::LedgerErrors,
    TokenInference, TokenLedger, amount,
};

/// Why a contract refused a call.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum Revert {
    #[error("{0} already has a ledger. Add to it with `infertab ledger deposit AMOUNT`")]
    LedgerExists(Address),
    #[error("{0} has no ledger. Its owner opens one with `infertab ledger deposit AMOUNT`")]
    NoLedger(Address),
    #[error(
        "the ledger has {available} coins available, and this needs {needed} coins. Add more with `infertab ledger deposit`, or bring sub-accounts home with `infertab ledger retrieve`"
    )]
    InsufficientBalance { available: Amount, needed: Amount },
    #[error(
        "the sub-account with {provider} still holds {balance} coins. Empty it with `infertab ledger retrieve` first"
    )]
    SubAccountNotEmpty { provider: Address, balance: Amount },
    #[error("{0} is not a provider. `infertab services` lists the providers")]
    UnknownProvider(Address),
    #[error("{provider} has no service named `{name}`. `infertab services` lists the services")]
    NoService { provider: Address, name: String },
    #[error(
        "the provider has just changed its signer to {0}. Accept it with `infertab ledger acknowledge PROVIDER`"
    )]
    SignerMismatch(Address),
    #[error("there is nothing to retrieve from {0}. `infertab ledger show` lists the sub-accounts")]
    NothingToRetrieve(Address),
    #[error(
        "the refund is locked for {0} more seconds, so that the provider can claim first. Retrieve it after that"
    )]
    StillLocked(u64),
    #[error("only {0} can register or revoke this grant. Use that wallet")]
    NotYourGrant(Address),
    #[error("the contract refused the service's `{0}`. Correct it in the provider's config")]
    InvalidOffer(String),
    #[error("the job is {0}, which does not allow this")]
    WrongStage(Stage),
    #[error("the job can be closed in {0} seconds")]
    NotDue(u64),
    #[error("the job's fee is not set aside")]
    FeeNotCovered,
    #[error("the job's terms do not allow this: {0}")]
    Terms(&'static str),
    #[error("the zero address cannot be used. Give a real address")]
    ZeroAddress,
    #[error("the lock time must be at least one second")]
    ZeroLockTime,
    #[error("the amount is more than the contract can hold. Use a smaller one")]
    TooLarge,
    #[error("the recipient does not accept coins. Pay out to another address")]
    RecipientRefused,
    #[error("the token moves only in steps of {0} coins. Round the amount")]
    NotWholeUnits(Amount),
    #[error("the token did not move the exact amount, so it cannot be used")]
    InexactTransfer,
    #[error("the sub-account has changed since this was signed. Try again")]
    Outdated,
    /// What the token, or a recipient, gave as its reason.
    #[error("the transfer was refused: {0}")]
    Reason(String),
    #[error(
        "the contract refused the call and gave no known reason. Check the addresses, and that the recipient accepts coins"
    )]
    Unknown,
}

impl Revert {
    pub(crate) fn decode(data: &[u8]) -> Self {
        use InferenceServingErrors as S;
        use LedgerErrors as L;
        match (L::abi_decode(data), S::abi_decode(data)) {
            (Ok(L::LedgerExists(e)), _) => Self::LedgerExists(e.user),
            (Ok(L::NoLedger(e)), _) => Self::NoLedger(e.user),
            (Ok(L::InsufficientBalance(e)), _) => Self::InsufficientBalance {
                available: amount(e.available),
                needed: amount(e.needed),
            },
            (Ok(L::SubAccountNotEmpty(e)), _) => {
                Self::SubAccountNotEmpty { provider: e.provider, balance: amount(e.balance) }
            }
            (Ok(L::ZeroRecipient(_)), _) | (_, Ok(S::ZeroAddress(_))) => Self::ZeroAddress,
            (_, Ok(S::UnknownProvider(e))) => Self::UnknownProvider(e.provider),
            (_, Ok(S::NoService(e))) => {
                Self::NoService { provider: e.provider, name: one_line(&e.name) }
            }
            (_, Ok(S::SignerMismatch(e))) => Self::SignerMismatch(e.current),
            (_, Ok(S::NothingToRetrieve(e))) => Self::NothingToRetrieve(e.provider),
            (_, Ok(S::StillLocked(e))) => Self::StillLocked(e.secondsLeft.saturating_to()),
            (_, Ok(S::NotYourGrant(e))) => Self::NotYourGrant(e.user),
            (_, Ok(S::InvalidOffer(e))) => Self::InvalidOffer(one_line(&e.field)),
            (_, Ok(S::ZeroLockTime(_))) => Self::ZeroLockTime,
            (_, Ok(S::SafeCastOverflowedUintDowncast(_))) => Self::TooLarge,
            (_, Ok(S::FailedCall(_))) => Self::RecipientRefused,
            _ => Self::by_selector(data),
        }
    }

    /// By selector, since more decoders of whole interfaces would add much to the wasm.
    fn by_selector(data: &[u8]) -> Self {
        let number = data.last_chunk().copied().map_or(0, u64::from_be_bytes);
        match data.first_chunk().copied().unwrap_or_default() {
            T::WrongStage::SELECTOR => {
                Self::WrongStage(Stage::ALL.get(number as usize).copied().unwrap_or_default())
            }
            T::NotDue::SELECTOR => Self::NotDue(number),
            T::FeeNotCovered::SELECTOR => Self::FeeNotCovered,
            T::NotYourJob::SELECTOR => Self::Terms("it is another wallet's"),
            T::BadSignature::SELECTOR => Self::Terms("a signature is wrong"),
            T::TermsChanged::SELECTOR => Self::Terms("the listing has changed"),
            T::TooLate::SELECTOR => Self::Terms("it is too late"),
            T::WrongModel::SELECTOR => Self::Terms("that is not its model"),
            TokenLedger::NotWholeUnits::SELECTOR => {
                Self::NotWholeUnits(Amount::from_units(number.into()))
            }
            TokenLedger::InexactTransfer::SELECTOR => Self::InexactTransfer,
            TokenInference::WrongTurn::SELECTOR | TokenInference::WrongEpoch::SELECTOR => {
                Self::Outdated
            }
            _ => sol_types::Revert::abi_decode(data)
                .map_or(Self::Unknown, |error| Self::Reason(one_line(&error.reason))),
        }
    }
}
