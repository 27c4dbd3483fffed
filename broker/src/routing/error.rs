use infertab_protocol::{RequestError, text::one_line, tuning::JobId};

use crate::{Error, journal::OverLimit, store::StoreError};

const REASONS_SHOWN: usize = 5;

/// Why a router got no answer.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RouteError {
    /// The request names no model.
    #[error("the request needs a `model`. `GET /v1/models` and `infertab services` list them")]
    NoModel,
    /// Nobody lists the model for this route.
    #[error(
        "no provider offers the model `{}` for this route. `GET /v1/models` and `infertab services` list what is on offer", one_line(.0)
    )]
    UnknownModel(String),
    /// The model names an adapter that no provider serves to this wallet.
    #[error(
        "this adapter is not deployed for this wallet. Its owner runs `infertab finetune deploy {0}`"
    )]
    NotDeployed(JobId),
    /// Every provider of the model is ruled out, is down or has failed.
    #[error("no provider could serve `{}`. {}", one_line(.model), summary(.reasons))]
    Unserved {
        /// The model.
        model: String,
        /// Each seller, and why not.
        reasons: Vec<(String, String)>,
    },
    /// The provider failed after it was paid, so the request goes to no other.
    #[error(transparent)]
    PaidFor(Error),
    /// A budget has no room for the request.
    #[error(transparent)]
    OverLimit(#[from] OverLimit),
    /// The request, the ledger or the journal is at fault, or the one provider asked for.
    #[error(transparent)]
    Broker(#[from] Error),
}

fn summary(reasons: &[(String, String)]) -> String {
    let shown = reasons.iter().take(REASONS_SHOWN);
    let mut parts: Vec<_> = shown.map(|(seller, why)| format!("{seller}: {why}")).collect();
    if reasons.len() > REASONS_SHOWN {
        parts.push(format!(
            "And {} more, which `infertab doctor` shows",
            reasons.len() - REASONS_SHOWN
        ));
    }
    one_line(&parts.join(". "))
}

impl RouteError {
    /// A stable name for the kind of error.
    pub fn code(&self) -> &'static str {
        match self {
            Self::NoModel => "invalid_request",
            Self::UnknownModel(_) | Self::NotDeployed(_) => "model_not_found",
            Self::Unserved { .. } => "no_provider",
            Self::OverLimit(_) => "over_budget",
            Self::Broker(error) | Self::PaidFor(error) => error.code(),
        }
    }

    /// The flag or command of `infertab` that lifts the limit, when this is one.
    pub fn lifted_by(&self) -> Option<&'static str> {
        match self {
            Self::OverLimit(over) if over.is_shared() => Some("--daily-limit"),
            Self::OverLimit(_) => Some("infertab proxy key limit"),
            Self::Broker(error) | Self::PaidFor(error) => error.lifted_by(),
            _ => None,
        }
    }
}

impl From<StoreError> for RouteError {
    fn from(error: StoreError) -> Self {
        Self::Broker(error.into())
    }
}

impl From<RequestError> for RouteError {
    fn from(error: RequestError) -> Self {
        Self::Broker(error.into())
    }
}

/// Whose fault a failed purchase is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Blame {
    /// What the seller has signed fails verification.
    Cheat,
    /// The seller is down, or cannot be bought from.
    Seller,
    /// The seller is well, and has no room just now.
    Busy,
    /// The seller says that the request is wrong. Another may have a longer context.
    Request,
    /// The ledger, the wallet or the chain. Another seller's sub-account may still be funded.
    Funds,
    /// This machine, so no other seller helps.
    Local,
}

impl Blame {
    pub(super) fn of(error: &Error) -> Self {
        use crate::Invalid::UnknownRequest;
        match error {
            Error::Invalid(UnknownRequest)
            | Error::Store(_)
            | Error::NoWallet
            | Error::Randomness(_)
            | Error::Request(_) => Self::Local,
            Error::Invalid(reason) if reason.is_cheating() => Self::Cheat,
            Error::Market { code: "verification_failed", .. } => Self::Cheat,
            Error::Refused(fault) => match fault.status {
                400 | 413 | 422 => Self::Request,
                429 => Self::Busy,
                _ => Self::Seller,
            },
            Error::Market { code: "wallet" | "no_ledger" | "over_budget" | "reverted", .. } => {
                Self::Funds
            }
            Error::Market { code: "invalid_request", .. } => Self::Request,
            Error::Relisted => Self::Busy,
            Error::Chain(crate::ChainError::Revert(crate::Revert::NoService { .. })) => {
                Self::Seller
            }
            Error::Chain(_)
            | Error::OverBudget { .. }
            | Error::RequestTooDear { .. }
            | Error::RelayTooDear { .. }
            | Error::WalletShort { .. }
            | Error::NeedsGas { .. } => Self::Funds,
            _ => Self::Seller,
        }
    }
}
