//! Why a provider refused. It answers 400 for nearly everything, so its words must tell.

use std::time::Duration;

use infertab_protocol::{Fault, FaultCode};
use reqwest::header::HeaderMap;
use serde_json::Value;

const CHECK_CLOCK: &str = ". Check this device's clock, and try again";
const CHECK_BALANCE: &str = ". `infertab zerog show` gives the sub-account's balance";

/// Words in a provider's own 400, in lower case, with what they mean and what to do. The first fits.
const MEANINGS: [(&str, FaultCode, &str); 10] = [
    ("service not acknowledge", FaultCode::Unavailable, ""),
    ("insufficient balance", FaultCode::InsufficientBalance, CHECK_BALANCE),
    ("not acknowledge", FaultCode::InsufficientBalance, CHECK_BALANCE),
    ("account not exist", FaultCode::InsufficientBalance, CHECK_BALANCE),
    ("get account", FaultCode::InsufficientBalance, CHECK_BALANCE),
    ("session", FaultCode::InvalidApiKey, CHECK_CLOCK),
    ("model not supported", FaultCode::ModelNotFound, ""),
    // Its database or its node has failed.
    ("validate request", FaultCode::Unavailable, ""),
    ("create request", FaultCode::Unavailable, ""),
    ("for request processing", FaultCode::Unavailable, ""),
];

pub(super) struct Refusal {
    /// With the status that a router acts on rightly.
    pub(super) fault: Fault,
    pub(super) kind: Kind,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// The wallet has passed a rate limit. It holds the pause that the provider asks for.
    TooFast(Option<Duration>),
    /// The provider's view of the sub-account does not cover the request.
    Unfunded,
    /// A web server in front of the provider gave up waiting. The provider goes on, and bills.
    Abandoned,
    Other,
}

impl Refusal {
    pub(super) fn read(status: u16, headers: &HeaderMap, body: &[u8]) -> Self {
        let json: Value = serde_json::from_slice(body).unwrap_or_default();
        let given = Fault::from_response(status, body);
        // An upstream's error is passed on as an object, and is never about the buyer's account.
        let own_words = json["error"].is_string().then(|| given.message.to_ascii_lowercase());
        let says = |words: &str| own_words.as_ref().is_some_and(|own| own.contains(words));
        let meaning = match status {
            // LiteLLM reports this as a 503.
            _ if given.is_context_overflow() => Some((FaultCode::InvalidRequest, "")),
            400 => MEANINGS.iter().find(|(words, ..)| says(words)).map(|it| (it.1, it.2)),
            402 if own_words.is_some() => Some((FaultCode::InsufficientBalance, CHECK_BALANCE)),
            429 => Some((FaultCode::TooManyRequests, "")),
            503 if says("too many requests") => Some((FaultCode::TooManyRequests, "")),
            _ => None,
        };
        let kind = match (status, meaning) {
            (429, _) => Kind::TooFast(pause(headers)),
            (_, Some((FaultCode::InsufficientBalance, _))) => Kind::Unfunded,
            (504 | 524, _) if own_words.is_none() => Kind::Abandoned,
            _ => Kind::Other,
        };
        let fault = match meaning {
            Some((code, "")) => Fault::new(code, given.message),
            Some((code, advice)) => {
                Fault::new(code, [given.message.trim_end_matches('.'), advice].concat())
            }
            None => given,
        };
        Self { fault, kind }
    }
}

fn pause(headers: &HeaderMap) -> Option<Duration> {
    let seconds = |name: &str| headers.get(name)?.to_str().ok()?.trim_end_matches('s').parse().ok();
    let spent = ["requests", "tokens"].into_iter().filter_map(|kind| {
        seconds(&format!("x-ratelimit-remaining-{kind}")).filter(|left: &u64| *left == 0)?;
        seconds(&format!("x-ratelimit-reset-{kind}"))
    });
    seconds("retry-after").or(spent.max()).map(Duration::from_secs)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn read(status: u16, body: Value) -> (u16, Kind) {
        let refusal = Refusal::read(status, &HeaderMap::new(), body.to_string().as_bytes());
        (refusal.fault.status, refusal.kind)
    }

    #[test]
    fn only_a_fault_of_the_request_stays_a_400() {
        for (words, status, kind) in [
            ("validate request: insufficient balance: 0.5 0G", 402, Kind::Unfunded),
            ("validate request: user not acknowledge the provider", 402, Kind::Unfunded),
            ("validate session: get account: account not exist", 402, Kind::Unfunded),
            ("validate request: service not acknowledge the tee signer", 503, Kind::Other),
            ("validate session: session token expired", 401, Kind::Other),
            ("create request: connection refused", 503, Kind::Other),
            ("prepare HTTP request: model not supported", 404, Kind::Other),
            ("prepare HTTP request: failed to parse JSON body", 400, Kind::Other),
        ] {
            assert_eq!(read(400, json!({"error": words})), (status, kind), "{words}");
        }
    }

    #[test]
    fn an_upstreams_words_are_not_taken_for_the_providers() {
        let upstream = |message: &str| json!({"error": {"message": message}});
        assert_eq!(read(402, upstream("Insufficient Balance")), (402, Kind::Other));
        assert_eq!(read(400, upstream("unknown field `session`")), (400, Kind::Other));
        assert_eq!(read(503, upstream("maximum context length is 8192")), (400, Kind::Other));
        assert_eq!(read(504, json!({"error": "upstream timed out"})), (504, Kind::Other));
        assert_eq!(read(504, json!("<html>")), (504, Kind::Abandoned));
    }

    #[test]
    fn a_pause_is_that_of_the_limit_which_is_spent() {
        let mut headers = HeaderMap::new();
        for (name, value, seconds) in [
            ("x-ratelimit-reset-tokens", "40s", None),
            ("x-ratelimit-remaining-tokens", "900", None),
            ("x-ratelimit-reset-requests", "2s", None),
            ("x-ratelimit-remaining-requests", "0", Some(2)),
            ("retry-after", "9", Some(9)),
        ] {
            headers.insert(name, value.parse().unwrap());
            assert_eq!(pause(&headers), seconds.map(Duration::from_secs), "{name}");
        }
    }
}
