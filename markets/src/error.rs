use infertab_broker::{Fault, routing::RouteError};
use infertab_protocol::text::one_line;

use crate::lightning::Msat;

/// Why a trade on Nostr failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No relay took or gave what was needed.
    #[error("{0}. Check the relays, or try again")]
    Relay(String),
    /// The Lightning wallet cannot be used.
    #[error("the Lightning wallet failed: {0}")]
    Wallet(String),
    /// There is something to pay, and no wallet.
    #[error("this needs a Lightning wallet. Set INFERTAB_NWC to a Nostr Wallet Connect URI")]
    NoWallet,
    /// An invoice failed a check, and was not paid.
    #[error("the invoice was not paid: {0}")]
    Invoice(String),
    /// What was asked is wrong.
    #[error("{0}")]
    Request(String),
    /// The other side refused, failed or broke its protocol.
    #[error("{0}")]
    Peer(String),
    /// The seller was paid, and did not deliver.
    #[error(
        "{cause}. {paid} were paid for it. An infertab seller credits that to your next purchase"
    )]
    Unserved {
        /// What was paid.
        paid: Msat,
        /// Why the job failed.
        cause: Box<Error>,
    },
    /// The job failed, and its payment has neither arrived nor come back.
    #[error(
        "{cause}. The fate of {amount} is not known yet. They count in the budgets until it is, and `infertab nostr wallet` looks them up"
    )]
    Unresolved {
        /// What may have been paid.
        amount: Msat,
        /// Why the job failed.
        cause: Box<Error>,
    },
    /// The seller has cheated, and routers drop it.
    #[error("{0}")]
    Cheated(String),
    /// A budget has no room.
    #[error(transparent)]
    Route(Box<RouteError>),
    /// The journal or the ledger failed.
    #[error(transparent)]
    Broker(#[from] infertab_broker::Error),
    /// The provider's book failed.
    #[error(transparent)]
    Provider(#[from] infertab_provider::Error),
}

impl Error {
    /// For a stranger's words.
    pub(crate) fn peer(what: &str, words: impl ToString) -> Self {
        let words: String = words.to_string().chars().take(500).collect();
        Self::Peer(format!("{what}: {}", one_line(&words)))
    }

    /// A stable name for the kind of error.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Relay(_) => "relay_unreachable",
            Self::Wallet(_) | Self::NoWallet => "wallet",
            Self::Invoice(_) => "bad_invoice",
            Self::Request(_) => "invalid_request",
            Self::Peer(_) => "seller_failed",
            Self::Unresolved { cause, .. } if matches!(**cause, Self::Wallet(_)) => "wallet",
            Self::Unserved { .. } | Self::Unresolved { .. } => "paid_not_served",
            Self::Cheated(_) => "verification_failed",
            Self::Route(error) => error.code(),
            Self::Broker(error) => error.code(),
            Self::Provider(_) => "book",
        }
    }

    /// What a customer is told. The provider's own troubles go to its log.
    pub(crate) fn for_customer(self) -> String {
        match self {
            Self::Request(words) | Self::Peer(words) => words,
            Self::Provider(error) => Fault::from(error).message,
            error => {
                tracing::error!(%error, "a Nostr sale failed");
                "the seller cannot reach its wallet or its relays. Try again shortly".into()
            }
        }
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        if fault.status < 500 { Self::Request(fault.message) } else { Self::Peer(fault.message) }
    }
}

impl From<RouteError> for Error {
    fn from(error: RouteError) -> Self {
        Self::Route(error.into())
    }
}

impl From<Error> for infertab_broker::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Broker(error) => error,
            error => Self::Market { code: error.code(), message: error.to_string() },
        }
    }
}
