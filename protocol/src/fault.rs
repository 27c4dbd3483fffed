use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{Amount, text};

/// How engines say that a request does not fit the context, in lower case.
const OVERFLOW_WORDS: [&str; 12] = [
    // vLLM, and OpenAI's chat completions
    "maximum context length",
    "maximum model length",
    "context length is only",
    "greater than max_model_len=",
    // llama.cpp
    "exceeds the available context size",
    "larger than the max context size",
    // SGLang
    "longer than the model's context length",
    "exceeds the maximum allowed length",
    "max_completion_tokens is too large",
    // OpenAI
    "exceeds the context window",
    "input tokens exceed the configured limit",
    // Ollama
    "input length exceeds the context length",
];

/// The stable `code` of a provider's error.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FaultCode {
    /// The body is not a request that can be priced.
    InvalidRequest,
    /// The billing header is absent.
    HeaderMissing,
    /// The header is malformed, badly signed, or meant for something else.
    HeaderInvalid,
    /// The header's deadline has passed.
    HeaderExpired,
    /// The header has already been served.
    HeaderUsed,
    /// The grant is expired or revoked.
    GrantEnded,
    /// The user has not acknowledged the provider's current signer.
    SignerNotAcknowledged,
    /// The prices are above those in the header.
    PriceChanged,
    /// The vouchers and the credit do not cover the request.
    PaymentRequired,
    /// The sub-account does not cover the request.
    InsufficientBalance,
    /// No such service or route.
    NotFound,
    /// The service has another model.
    ModelNotFound,
    /// No request with this id has been served.
    ReceiptNotFound,
    /// The request is still running.
    ReceiptPending,
    /// The request is beyond a limit on its size.
    TooLarge,
    /// The request is beyond a limit on number or rate.
    TooManyRequests,
    /// The request took too long to arrive.
    TooSlow,
    /// The engine refused or failed. It costs nothing.
    EngineError,
    /// The provider cannot reach its book or the chain.
    Unavailable,
    /// The fine-tuning API key is absent, expired or not genuine.
    InvalidApiKey,
    /// The dataset has a bad row, or is not the one that was announced.
    InvalidDataset,
    /// The job or file is not in a state that allows this.
    Conflict,
    /// A code that this version does not know.
    #[serde(other)]
    Other,
}

/// An error from a provider. On the wire it has OpenAI's shape.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
#[non_exhaustive]
pub struct Fault {
    /// What kind of error it is.
    pub code: FaultCode,
    /// What happened and what to do next.
    pub message: String,
    /// On a 402: the fees that no voucher covers yet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub owed: Option<Amount>,
    /// On a 402: how much more would have admitted the request.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub needed: Option<Amount>,
    /// On a 402: the grant's highest voucher, when that is not the request's own. It is a
    /// [`Payment`](crate::Payment), encoded like a header.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub highest: Option<Box<str>>,
    /// The HTTP status.
    #[serde(skip)]
    pub status: u16,
}

impl Fault {
    /// An error with its code's usual status.
    pub fn new(code: FaultCode, message: impl Into<String>) -> Self {
        use FaultCode::*;
        let status = match code {
            InvalidRequest | InvalidDataset => 400,
            HeaderMissing | HeaderInvalid | HeaderExpired | GrantEnded | InvalidApiKey => 401,
            PaymentRequired | InsufficientBalance => 402,
            SignerNotAcknowledged => 403,
            NotFound | ModelNotFound | ReceiptNotFound | ReceiptPending => 404,
            HeaderUsed | PriceChanged | Conflict => 409,
            TooSlow => 408,
            TooLarge => 413,
            TooManyRequests => 429,
            EngineError | Other => 502,
            Unavailable => 503,
        };
        Self { code, message: message.into(), owed: None, needed: None, highest: None, status }
    }

    /// Whether an engine refused because the request does not fit the model's context. Engines say
    /// that only in words, and agents act on it by shortening their history.
    pub fn is_context_overflow(&self) -> bool {
        let message = self.message.to_ascii_lowercase();
        OVERFLOW_WORDS.iter().any(|words| message.contains(words))
    }

    /// The response body. It repeats the status, which an error inside a stream has no other way to give.
    pub fn body(&self) -> Value {
        let mut error = json!(self);
        error["type"] = json!(match self.status {
            402 => "billing_error",
            500.. => "server_error",
            _ => "invalid_request_error",
        });
        error["param"] = Value::Null;
        error["status"] = json!(self.status);
        json!({ "error": error })
    }

    /// Reads any error response, also an engine's or a proxy's. The message is cut short and made
    /// safe to print. A status that the body gives stands in for `status`.
    pub fn from_response(status: u16, body: &[u8]) -> Self {
        let json: Value = serde_json::from_slice(body).unwrap_or_default();
        let error = json.get("error").unwrap_or(&json);
        let mut fault = Self::deserialize(error).unwrap_or_else(|_| {
            let message = error["message"].as_str().or(error.as_str());
            Self::new(
                FaultCode::Other,
                message.map_or_else(|| format!("HTTP status {status}"), String::from),
            )
        });
        fault.message = text::one_line(&fault.message.chars().take(1000).collect::<String>());
        let own = error["status"].as_u64().and_then(|status| u16::try_from(status).ok());
        Self { status: own.filter(|own| (400..600).contains(own)).unwrap_or(status), ..fault }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fault_survives_the_wire() {
        let mut fault = Fault::new(FaultCode::PaymentRequired, "pay");
        fault.owed = Some(Amount::from_units(7));
        assert_eq!(fault.body()["error"]["owed"], "7");
        assert_eq!(Fault::from_response(402, fault.body().to_string().as_bytes()), fault);
    }

    #[test]
    fn an_error_inside_a_stream_keeps_its_status() {
        let body = Fault::new(FaultCode::TooManyRequests, "wait").body().to_string();
        assert_eq!(Fault::from_response(502, body.as_bytes()).status, 429);
        for status in ["200", "65936", "\"INTERNAL\""] {
            let body = format!(r#"{{"error":{{"message":"no","status":{status}}}}}"#);
            assert_eq!(Fault::from_response(502, body.as_bytes()).status, 502);
        }
    }

    #[test]
    fn an_overflow_is_told_from_other_talk_of_contexts() {
        let overflows = |message| Fault::new(FaultCode::EngineError, message).is_context_overflow();
        for message in [
            "This model's maximum context length is 2048 tokens. However, your prompt contains at least 2049 input tokens",
            "The decoder prompt (length 9000) is longer than the maximum model length of 8192.",
            "max_tokens=5000 cannot be greater than max_model_len=2048.",
            "request (631 tokens) exceeds the available context size (512 tokens), try increasing it",
            "The input (9000 tokens) is longer than the model's context length (8192 tokens).",
            "Input length (8190 tokens) exceeds the maximum allowed length (8186 tokens).",
            "Your input exceeds the context window of this model.",
        ] {
            assert!(overflows(message), "{message}");
        }
        for message in [
            // llama.cpp, when other requests have filled the cache that its slots share.
            "Context size has been exceeded.",
            "N-gram embedding requires context length >= 1.",
            "truncate_prompt_tokens=9000 cannot be greater than max_model_len = 2048.",
            "context deadline exceeded",
            "past the limit of 33554432 bytes for a request body",
        ] {
            assert!(!overflows(message), "{message}");
        }
    }

    #[test]
    fn foreign_errors_keep_their_message_and_lose_their_escapes() {
        let engine = br#"{"error":{"code":400,"message":"too \u001b[2Jlong"}}"#;
        assert_eq!(Fault::from_response(400, engine).message, "too \u{fffd}[2Jlong");
        assert_eq!(Fault::from_response(504, b"<html>").message, "HTTP status 504");
    }
}
