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
    /// The database failed.
    #[error("the book cannot be read or written ({0}). Check its file, permissions and free space")]
    Book(#[from] sqlx::Error),
    /// The book's file cannot be used.
    #[error("cannot use the book {path}: {reason}")]
    BookFile {
        /// The file.
        path: PathBuf,
        /// Why, and what to do.
        reason: String,
    },
    /// The gateway cannot listen.
    #[error("cannot listen on {address} ({cause}). Change `listen`, or stop what is using it")]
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
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        tracing::error!(%error, "refusing a request");
        Self::new(
            FaultCode::Unavailable,
            "the provider cannot reach its book or the chain. Try again shortly",
        )
    }
}
