use std::{io, net::SocketAddr};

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
    /// An engine cannot be started.
    #[error("cannot start the engine `{command}` ({cause}). Install it, or correct `command`")]
    Launch {
        /// The program.
        command: String,
        /// What went wrong.
        cause: io::Error,
    },
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        Self::Book(error.to_string())
    }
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
