//! The text form of messages in HTTP headers: `v1.`, then JSON in unpadded base64url.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde::{Serialize, de::DeserializeOwned};

const VERSION: &str = "v1.";
const MAX_LENGTH: usize = 4096;

/// Why a billing header or a receipt cannot be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum WireError {
    /// It is too long to be a real one.
    #[error("it is longer than {MAX_LENGTH} bytes")]
    TooLong,
    /// It is of another version.
    #[error("it does not start with `{VERSION}`")]
    Version,
    /// It is not base64url.
    #[error("it is not base64url")]
    Encoding,
    /// Its JSON has the wrong shape.
    #[error("its JSON is wrong: {0}")]
    Json(serde_json::Error),
    /// A chat id has the wrong shape.
    #[error("a chat id is `chatcmpl-` and 64 hex digits. Use the `id` field of the response")]
    ChatId,
}

pub(crate) fn encode(message: &impl Serialize) -> String {
    let json = serde_json::to_vec(message).expect("messages hold only strings and integers");
    format!("{VERSION}{}", URL_SAFE_NO_PAD.encode(json))
}

pub(crate) fn decode<T: DeserializeOwned>(text: &str) -> Result<T, WireError> {
    if text.len() > MAX_LENGTH {
        return Err(WireError::TooLong);
    }
    let encoded = text.trim().strip_prefix(VERSION).ok_or(WireError::Version)?;
    let json = URL_SAFE_NO_PAD.decode(encoded).map_err(|_| WireError::Encoding)?;
    serde_json::from_slice(&json).map_err(WireError::Json)
}
