//! The RPC URLs of one chain.

use anyhow::{Context, Error, Result};
use infertab_bindings::{Gwei, RpcOptions};
use serde::Deserialize;
use url::Url;

/// One URL or several, as a list or with commas between them.
#[derive(Clone, Deserialize)]
#[serde(untagged, expecting = "a URL in quotes, or a list of them")]
pub(super) enum Urls {
    Text(String),
    List(Vec<String>),
}

impl From<String> for Urls {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

impl Urls {
    /// The URLs stay out of messages, because they often hold API keys.
    pub(super) fn parse(&self) -> Result<Vec<Url>> {
        let texts = match self {
            Self::Text(text) => split(text),
            Self::List(texts) => texts.clone(),
        };
        let parse = |text: &String| {
            Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"))
        };
        let urls = texts.iter().map(parse).collect::<Option<Vec<_>>>();
        urls.filter(|urls| !urls.is_empty())
            .context("the RPC URL must start with http:// or https://, as in http://127.0.0.1:8545")
    }
}

/// A comma that no scheme follows is part of a URL.
fn split(text: &str) -> Vec<String> {
    let mut urls: Vec<String> = Vec::new();
    for part in text.trim().trim_end_matches(',').split(',') {
        match urls.last_mut().filter(|_| !part.contains("://")) {
            Some(url) => *url += &format!(",{part}"),
            None => urls.push(part.into()),
        }
    }
    urls
}

/// The first of `urls`, and the options that hold the rest.
pub(super) fn with_fees(
    mut urls: Vec<Url>,
    priority_fee: Option<Gwei>,
    max_fee: Option<Gwei>,
) -> Result<(Url, RpcOptions)> {
    let fallback_urls = urls.split_off(1.min(urls.len()));
    let options = RpcOptions::new(fallback_urls, priority_fee, max_fee).map_err(Error::msg)?;
    Ok((urls.pop().context("no RPC URL is set")?, options))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commas_part_urls_but_not_a_url() {
        let urls = Urls::from("http://a/?x=1,2 , https://b/key,".to_owned()).parse().unwrap();
        assert_eq!(
            urls,
            ["http://a/?x=1,2", "https://b/key"].map(|url| url.parse::<Url>().unwrap())
        );
        for bad in [Urls::from("http://a,wss://b".to_owned()), Urls::List(Vec::new())] {
            assert!(bad.parse().is_err());
        }
    }
}
