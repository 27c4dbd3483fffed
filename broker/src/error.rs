use infertab_bindings::{ChainError, Revert};
use infertab_protocol::{Address, Amount, Fault, Prices, RequestError};

use crate::{Invalid, store::StoreError};

fn rise(from: Amount, to: Amount) -> String {
    format!("from {} to {} coins", from * Prices::MILLION, to * Prices::MILLION)
}

/// Why a broker call failed. Messages give amounts in coins, and [`Currency::label`](crate::Currency::label)
/// puts the ledger's symbol there.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The chain, or a contract on it, refused.
    #[error(transparent)]
    Chain(#[from] ChainError),
    /// The broker's state cannot be read or written.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The request cannot be priced.
    #[error(transparent)]
    Request(#[from] RequestError),
    /// The provider refused. On a 402, the fault holds the amount owed.
    #[error("the provider refused: {0}")]
    Refused(Fault),
    /// The answer does not match its receipt.
    #[error("the answer failed verification and was not paid for: {0}")]
    Invalid(#[from] Invalid),
    /// The provider cannot be reached, or its reply broke off.
    #[error(
        "no complete reply from the provider at {url} ({cause}). Try again, or choose another provider"
    )]
    Transport {
        /// The service's URL.
        url: String,
        /// What went wrong.
        cause: String,
    },
    /// A payment is signed and stored, but the provider did not confirm it.
    #[error(
        "the payment is signed but not delivered: {0}. Repeating the call does not pay twice, and the next request delivers it too"
    )]
    Undelivered(Box<Error>),
    /// The call needs a wallet.
    #[error("this needs a wallet. Give the broker a signer")]
    NoWallet,
    /// An amount of nothing would only spend gas.
    #[error("the amount is zero. Give an amount above zero")]
    ZeroAmount,
    /// The budget for this provider is used up.
    #[error(
        "this would bring the spending with {provider} to {needed} coins, and the budget is {budget} coins. Raise the budget to go on"
    )]
    OverBudget {
        /// The provider.
        provider: Address,
        /// The spending so far, and what is asked now.
        needed: Amount,
        /// [`Budget::per_provider`](crate::Budget::per_provider).
        budget: Amount,
    },
    /// One request could cost too much.
    #[error(
        "this request could cost {cost} coins, and the limit for one request is {limit} coins. Shorten the prompt or the output limit, or raise that limit"
    )]
    RequestTooDear {
        /// The most it could cost.
        cost: Amount,
        /// [`Budget::per_request`](crate::Budget::per_request).
        limit: Amount,
    },
    /// A provider asks more for relaying than the budget allows.
    #[error(
        "{relayer} asks {fee} coins for sending this wallet's transaction, and the limit is {limit} coins. Wait for cheaper gas, or raise that limit"
    )]
    RelayTooDear {
        /// The provider.
        relayer: Address,
        /// What it asks.
        fee: Amount,
        /// [`Budget::relay_fee`](crate::Budget::relay_fee).
        limit: Amount,
    },
    /// A step that needs no gas could not be taken that way.
    #[error(
        "nothing was relayed ({0}). With gas of your own, `infertab ledger deposit AMOUNT` funds the ledger, and `infertab ledger sweep --to-wallet` empties it"
    )]
    NotRelayed(String),
    /// The wallet lacks the tokens for a relayed step.
    #[error(
        "the wallet {wallet} holds {held} coins, and this needs {needed} coins. Send more to it"
    )]
    WalletShort {
        /// The wallet.
        wallet: Address,
        /// What it holds of the token.
        held: Amount,
        /// The least that the step takes, with its fee.
        needed: Amount,
    },
    /// On a token ledger, the step is one of those that nobody relays.
    #[error(
        "this takes gas, and the wallet {wallet} has too little for that. Send it some {coin}. Buying answers takes none, and nor does `infertab ledger leave`"
    )]
    NeedsGas {
        /// The wallet.
        wallet: Address,
        /// The symbol of the chain's own coin.
        coin: String,
    },
    /// The provider has a new signer, which the user has not accepted.
    #[error(
        "{provider} has changed its signer from {acknowledged} to {current}. If you still trust it, run `infertab ledger acknowledge {provider}`"
    )]
    SignerChanged {
        /// The provider.
        provider: Address,
        /// The signer that the user accepted.
        acknowledged: Address,
        /// The signer on chain.
        current: Address,
    },
    /// The provider has raised a price since this device first used the service.
    #[error(
        "{provider} has raised its prices per million tokens: input {}, cached input {}, output {}. To accept them, run `infertab ledger acknowledge {provider}`",
        rise(.agreed.input, .current.input), rise(.agreed.cached_input, .current.cached_input), rise(.agreed.output, .current.output)
    )]
    PriceRaised {
        /// The provider.
        provider: Address,
        /// The prices accepted so far.
        agreed: Box<Prices>,
        /// The prices on chain.
        current: Box<Prices>,
    },
    /// The provider changed its offer between the listing and the request.
    #[error("the provider has just changed its offer, and nothing was signed. Try again")]
    Relisted,
    /// The provider has not shown a quote that meets the policy.
    #[error("{provider} is not attested: {reason}")]
    NotAttested {
        /// The provider.
        provider: Address,
        /// Why not.
        reason: String,
    },
    /// This device holds no grant to revoke.
    #[error("this device has no grant with {0}. To end other devices' grants, revoke all of them")]
    NoGrant(Address),
    /// The request or the response does not fit the Rust types given for it.
    #[error("the OpenAI client failed: {0}")]
    OpenAi(String),
    /// Another market failed in a way of its own.
    #[cfg(feature = "routing")]
    #[error("{message}")]
    Market {
        /// A stable name. `wallet`, `no_ledger`, `over_budget` and `reverted` blame the buyer's
        /// funds, `invalid_request` the request, and any other the seller, whom
        /// `verification_failed` drops.
        code: &'static str,
        /// What happened, and what to do.
        message: String,
    },
    /// The system has no randomness for keys and nonces.
    #[error("the system gives no random numbers ({0})")]
    Randomness(getrandom::Error),
}

impl Error {
    /// The flag of `infertab` that lifts the limit, when this is one.
    pub fn lifted_by(&self) -> Option<&'static str> {
        match self {
            Self::OverBudget { .. } => Some("--budget"),
            Self::RequestTooDear { .. } => Some("--request-limit"),
            Self::RelayTooDear { .. } => Some("--relay-fee"),
            _ => None,
        }
    }

    /// A stable name for the kind of error. For a provider's refusal, see also [`Fault::code`].
    pub fn code(&self) -> &'static str {
        match self {
            Self::Chain(ChainError::Revert(Revert::NoLedger(_))) => "no_ledger",
            Self::Chain(ChainError::Revert(Revert::StillLocked(_))) => "still_locked",
            Self::Chain(ChainError::Revert(_)) => "reverted",
            Self::Chain(error) if error.is_unreadable() => "rpc_unreachable",
            Self::Chain(ChainError::Store(_)) => "store",
            Self::Chain(ChainError::NotDeployed(_)) => "not_deployed",
            Self::Chain(
                ChainError::WrongChain { .. }
                | ChainError::NoContract { .. }
                | ChainError::WrongCode(_),
            ) => "wrong_chain",
            Self::Chain(ChainError::InsufficientFunds(_))
            | Self::WalletShort { .. }
            | Self::NeedsGas { .. } => "insufficient_funds",
            Self::Chain(ChainError::Rejected) => "rejected",
            Self::Chain(ChainError::AccountChanged) => "account_changed",
            Self::Chain(ChainError::ChainChanged) => "chain_changed",
            Self::Chain(_) => "chain",
            Self::Store(_) => "store",
            Self::Request(_) | Self::ZeroAmount | Self::OpenAi(_) => "invalid_request",
            Self::Refused(_) => "refused",
            Self::Invalid(_) => "verification_failed",
            Self::Transport { .. } => "provider_unreachable",
            Self::Undelivered(_) => "payment_undelivered",
            Self::NoWallet => "no_wallet",
            Self::OverBudget { .. } | Self::RequestTooDear { .. } | Self::RelayTooDear { .. } => {
                "over_budget"
            }
            Self::NotRelayed(_) => "not_relayed",
            Self::SignerChanged { .. } => "signer_changed",
            Self::PriceRaised { .. } => "price_raised",
            Self::Relisted => "price_changed",
            Self::NotAttested { .. } => "not_attested",
            Self::NoGrant(_) => "no_grant",
            #[cfg(feature = "routing")]
            Self::Market { code, .. } => code,
            Self::Randomness(_) => "randomness",
        }
    }
}

impl From<Revert> for Error {
    fn from(revert: Revert) -> Self {
        Self::Chain(revert.into())
    }
}
