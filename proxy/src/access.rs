//! Who may spend through the proxy.

use std::net::IpAddr;

use axum::http::HeaderMap;
use infertab_broker::{journal::Journal, store::StoreError};
use infertab_protocol::{keccak256, text::one_line};
use url::{Host, Url};

use crate::{
    origin::{OPAQUE, covers, is_site, parse_origin},
    refusal::Refusal,
};

/// What spending with [`Access::key`] is recorded under.
const GIVEN_KEY: &str = "(environment)";
const GIVE_A_KEY: &str = "A desktop app needs only a key, from `infertab proxy key add NAME`";

/// Who is let in, beside programs on this machine.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Access {
    /// Origins whose pages may call, as [`parse_origin`] gives them.
    pub origins: Vec<String>,
    /// Host names by which the proxy may be called, beside `localhost`.
    pub hosts: Vec<String>,
    /// An API key to accept beside those in the journal.
    pub key: Option<String>,
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

fn foreign_origin(origin: Option<&str>) -> Refusal {
    let mut message = "web pages may not spend through the proxy".to_owned();
    if !origin.is_some_and(is_site) {
        message += &format!(". {GIVE_A_KEY}");
    }
    let allowable = |origin: &&str| parse_origin(origin).is_ok_and(|read| covers(&read, origin));
    if let Some(origin) = origin.filter(allowable) {
        message += &format!(". If `{}` is yours, allow it with --allow-origin", one_line(origin));
    } else if origin.is_some() {
        message += ". This one's origin is malformed, so --allow-origin cannot name it";
    }
    if origin == Some(OPAQUE) {
        message += ", though any page can then pose as it";
    }
    Refusal::new(403, "foreign_origin", message)
}

impl Access {
    /// Any page can make a browser call loopback through a name that it controls.
    pub(crate) fn check_host(&self, headers: &HeaderMap, exposed: bool) -> Result<(), Refusal> {
        let host = text(headers, "host").unwrap_or_default();
        let reachable = |address: IpAddr| exposed || address.to_canonical().is_loopback();
        let url = Url::parse(&format!("http://{host}")).ok().filter(|_| !host.contains(['@', '/']));
        let own = match url.as_ref().and_then(Url::host) {
            Some(Host::Ipv4(address)) => reachable(address.into()),
            Some(Host::Ipv6(address)) => reachable(address.into()),
            Some(Host::Domain(name)) => name == "localhost",
            None => false,
        };
        let names = [url.as_ref().and_then(Url::host_str).unwrap_or(host), host];
        let named = |allowed: &String| names.iter().any(|name| name.eq_ignore_ascii_case(allowed));
        if own || self.hosts.iter().any(named) {
            return Ok(());
        }
        let message = format!(
            "the proxy does not answer to the host `{}`. If that name is yours, allow it with --allow-host",
            one_line(host)
        );
        Err(Refusal::new(403, "foreign_host", message))
    }

    /// Any page can also call loopback directly, and can pose as a desktop app. Such a caller gets
    /// through only to where a key is asked of it. Its preflight, which has no key, then passes too.
    pub(crate) async fn check_origin(
        &self,
        headers: &HeaderMap,
        journal: &Journal,
    ) -> Result<(), Refusal> {
        let origin = text(headers, "origin");
        let allowed = match origin {
            Some(origin) => self.origins.iter().any(|allowed| covers(allowed, origin)),
            None => !text(headers, "sec-fetch-site").is_some_and(|site| site.ends_with("-site")),
        };
        match allowed || !origin.is_some_and(is_site) && self.has_keys(journal).await? {
            true => Ok(()),
            false => Err(foreign_origin(origin)),
        }
    }

    pub(crate) async fn has_keys(&self, journal: &Journal) -> Result<bool, StoreError> {
        Ok(self.key.is_some() || journal.has_keys().await?)
    }

    /// The name of the caller's key. Once any key exists every caller needs one, or else an app
    /// could escape its budget by leaving its key out.
    pub(crate) async fn identify(
        &self,
        headers: &HeaderMap,
        journal: &Journal,
        exposed: bool,
    ) -> Result<Option<String>, Refusal> {
        if !exposed && !self.has_keys(journal).await? {
            return Ok(None);
        }
        let bearer = text(headers, "authorization").and_then(|value| value.split_once(' '));
        let bearer = bearer.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        // Anthropic's SDKs send both when the environment has both.
        let secrets = [bearer.map(|(_, secret)| secret), text(headers, "x-api-key")];
        for secret in secrets.into_iter().flatten() {
            let secret = secret.trim();
            // Comparing hashes takes no time that depends on the key.
            if self.key.as_deref().is_some_and(|key| keccak256(key) == keccak256(secret)) {
                return Ok(Some(GIVEN_KEY.into()));
            }
            if let Some(name) = journal.key_named_by(secret).await? {
                return Ok(Some(name));
            }
        }
        let message =
            "the API key is missing, wrong or revoked. Make one with `infertab proxy key add NAME`";
        Err(Refusal::new(401, "invalid_api_key", message))
    }
}
