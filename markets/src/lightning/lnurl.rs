//! Where a profile takes zaps: LUD-06 and LUD-16.

use serde_json::Value;

pub(crate) fn encode(url: &str) -> String {
    bech32::encode::<bech32::Bech32>(bech32::Hrp::parse_unchecked("lnurl"), url.as_bytes())
        .unwrap_or_default()
}

/// The LNURL-pay endpoint in the content of a kind 0 event.
pub(crate) fn endpoint(profile: &Value) -> Option<String> {
    let encoded = profile["lud06"].as_str().and_then(|text| bech32::decode(text).ok());
    encoded.and_then(|(_, url)| String::from_utf8(url).ok()).or_else(|| {
        let (name, domain) = profile["lud16"].as_str()?.split_once('@')?;
        Some(format!("https://{domain}/.well-known/lnurlp/{name}"))
    })
}
