//! An engine's failures as faults. 503 and 429 say that no work was done, so another try may help.

use infertab_protocol::{Fault, FaultCode};
use serde_json::Value;

/// llama.cpp answers 500 with these words to requests that can never work.
const HOPELESS: [&str; 14] = [
    "input is not supported",
    "is too large to process",
    "Failed to parse messages",
    "Failed to parse tools",
    "Failed to parse tool call arguments",
    "[json.exception.",
    "Jinja Exception",
    "Unknown reasoning format",
    "requires --jinja",
    "Unsupported param",
    "Only no echo is supported",
    "Invalid base64",
    "Invalid uri",
    "must be base64 encoded",
];

/// After these words, llama.cpp and Ollama quote the output that they could not parse.
const BEFORE_OUTPUT: [&str; 4] =
    ["Failed to parse input", "Invalid diff", "last read", "error parsing tool call"];
const FREE: &str = "the engine failed, and nothing was charged: ";

pub(crate) fn failure(reason: &str) -> Fault {
    Fault::new(FaultCode::EngineError, format!("{FREE}{reason}"))
}

/// Why the engine failed, with no word on the price.
pub(crate) fn reason_of(failure: &Fault) -> &str {
    failure.message.strip_prefix(FREE).unwrap_or(&failure.message)
}

pub(super) fn invalid(reason: String) -> Fault {
    Fault::new(FaultCode::InvalidRequest, reason)
}

pub(crate) fn ended_early() -> Fault {
    failure("its stream ended early")
}

pub(super) fn unreachable() -> Fault {
    with_status(503, "it did not answer")
}

/// An engine's own error. One that the customer can act on keeps its status.
pub(super) fn refusal(status: u16, body: &[u8]) -> Fault {
    let said = Fault::from_response(status, body);
    let hopeless = HOPELESS.iter().any(|words| said.message.contains(words));
    let status = match status {
        400 | 413 | 422 | 429 | 503 => status,
        501 => 400,
        _ if hopeless || said.is_context_overflow() => 400,
        // A proxy in front of the engine cannot reach it.
        502 => 503,
        _ => 502,
    };
    // An error is free, so it must not hold the answer.
    let quotes =
        BEFORE_OUTPUT.iter().filter_map(|words| Some(said.message.find(words)? + words.len()));
    with_status(status, &said.message[..quotes.min().unwrap_or(said.message.len())])
}

/// An error that comes after a 200, with the status that it would have had in `code`.
pub(crate) fn error_in_answer(body: &[u8]) -> Fault {
    let json: Value = serde_json::from_slice(body).unwrap_or_default();
    let code = json["error"]["code"].as_u64().or(json["code"].as_u64());
    refusal(code.and_then(|code| code.try_into().ok()).unwrap_or(500), body)
}

fn with_status(status: u16, reason: &str) -> Fault {
    let mut fault = failure(reason);
    fault.status = status;
    fault
}
