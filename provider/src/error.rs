use std::{io, net::SocketAddr, path::PathBuf};

use infertab_bindings::ChainError;
use infertab_protocol::{Fault, FaultCode};

/// Why the provider cannot start or go on. Customers never see these: see [`Fault`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The chain, or a contract on it, refused.
    #[error(transparent)]
    Chain(#[from] ChainError),
    /// The node lacks a block that the book relies on.
    #[error(
        "the RPC server does not have block {0}, which this provider has already seen. Wait until it has caught up, or use another RPC URL"
    )]
    NodeBehind(u64),
    /// A setting does not suit the node or the ledger.
    #[error("`{setting}` cannot be used as it is set: {reason}")]
    Unsupported {
        /// Its key.
        setting: &'static str,
        /// Why, and what to do.
        reason: String,
    },
    /// The database failed.
    #[error("the book cannot be read or written ({0}). Check the database and its free space")]
    Book(String),
    /// The book cannot be opened.
    #[error("cannot use the book {book}: {reason}")]
    BookUnusable {
        /// Where it is, without any password.
        book: String,
        /// Why, and what to do.
        reason: String,
    },
    /// The gateway cannot listen.
    #[error("cannot listen on {address} ({cause}). Change the address, or stop what is using it")]
    Listen {
        /// The configured address.
        address: SocketAddr,
        /// What went wrong.
        cause: io::Error,
    },
    /// An engine's API key is not in the environment.
    #[error(
        "the environment variable {0}, named by `engine_key_env`, is not set. Set it to the engine's API key"
    )]
    EngineKey(String),
    /// Datasets or models cannot be stored or read.
    #[error(
        "the fine-tuning storage failed ({0}). Check `storage` and `work`, and their free space"
    )]
    Storage(String),
    /// A base model's folder cannot be read.
    #[error("cannot use the weights in {} ({cause}). Correct `weights`", .path.display())]
    Weights {
        /// The folder.
        path: PathBuf,
        /// What went wrong.
        cause: String,
    },
    /// The trainer cannot be started, or broke off.
    #[error("the trainer failed: {0}")]
    Trainer(String),
    /// No quote can be had.
    #[error("cannot attest: {0}. Check [attestation], or remove it to sell as signed-only")]
    Attestation(String),
    /// Another crate's door cannot open or go on.
    #[error("{0}")]
    Door(String),
    /// An engine cannot be started.
    #[error("cannot start the engine `{command}` ({cause}). Install it, or correct `command`")]
    Launch {
        /// The program.
        command: String,
        /// What went wrong.
        cause: io::Error,
    },
}

pub(crate) const BOOK_MISSING: &str =
    "it has not been set up yet. `infertab provider serve` does that";

impl Error {
    /// Whether no gateway has ever been started on the book.
    pub fn is_book_missing(&self) -> bool {
        matches!(self, Self::BookUnusable { reason, .. } if reason == BOOK_MISSING)
    }
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        Self::Book(error.to_string())
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        Self::Book(error.to_string())
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        tracing::error!(%error, "refusing a request");
        let part = match error {
            Error::Storage(_) => "its storage",
            Error::Trainer(_) => "its trainer",
            Error::Attestation(_) => "its TEE",
            _ => "its book or the chain",
        };
        Self::new(
            FaultCode::Unavailable,
            format!("the provider cannot reach {part}. Try again shortly"),
        )
    }
}
