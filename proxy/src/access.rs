//! Who may spend through the proxy.

use std::net::IpAddr;

use axum::http::{HeaderMap, header};
use infertab_broker::{journal::Journal, store::StoreError};
use infertab_protocol::{keccak256, text::one_line};
use url::{Host, Url};

use crate::refusal::Refusal;

/// What spending with [`Access::key`] is recorded under.
const GIVEN_KEY: &str = "(environment)";

/// Who is let in, beside programs on this machine.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Access {
    /// Web origins whose pages may call, as [`parse_origin`] gives them.
    pub origins: Vec<String>,
    /// Host names by which the proxy may be called, beside `localhost`.
    pub hosts: Vec<String>,
    /// An API key to accept beside those in the journal.
    pub key: Option<String>,
}

/// An origin as a browser writes it, from one as people do.
pub fn parse_origin(text: &str) -> Result<String, &'static str> {
    let url = Url::parse(text.trim()).ok().filter(|url| url.has_host() && url.path().len() <= 1);
    let url = url.filter(|url| !url.authority().contains('*'));
    url.map(|url| format!("{}://{}", url.scheme(), url.authority()))
        .ok_or("an origin is a scheme, a host and maybe a port, as in http://localhost:3000")
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

impl Access {
    /// Any page can make a browser call loopback, directly or through a name that it controls.
    pub(crate) fn check_source(&self, headers: &HeaderMap, exposed: bool) -> Result<(), Refusal> {
        let host = text(headers, "host").unwrap_or_default();
        let reachable = |address: IpAddr| exposed || address.to_canonical().is_loopback();
        let url = Url::parse(&format!("http://{host}")).ok().filter(|_| !host.contains(['@', '/']));
        let known = match url.as_ref().and_then(Url::host) {
            Some(Host::Ipv4(address)) => reachable(address.into()),
            Some(Host::Ipv6(address)) => reachable(address.into()),
            Some(Host::Domain(name)) => {
                let named = |allowed: &String| {
                    [name, host].iter().any(|one| one.eq_ignore_ascii_case(allowed))
                };
                name == "localhost" || self.hosts.iter().any(named)
            }
            None => false,
        };
        if !known {
            let message = format!(
                "the proxy does not answer to the host `{}`. If that name is yours, allow it with --allow-host",
                one_line(host)
            );
            return Err(Refusal::new(403, "foreign_host", message));
        }
        let origin = text(headers, "origin");
        let from_page = text(headers, "sec-fetch-site").filter(|site| site.ends_with("-site"));
        match origin.or(from_page) {
            Some(origin) if !self.origins.iter().any(|allowed| allowed == origin) => {
                let message = format!(
                    "web pages may not spend through the proxy. If `{}` is yours, allow it with --allow-origin",
                    one_line(origin)
                );
                Err(Refusal::new(403, "foreign_origin", message))
            }
            _ => Ok(()),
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
        let bearer =
            text(headers, header::AUTHORIZATION.as_str()).and_then(|value| value.split_once(' '));
        let secret = bearer.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        let secret = secret.map_or("", |(_, secret)| secret.trim());
        // Comparing hashes takes no time that depends on the key.
        if self.key.as_deref().is_some_and(|key| keccak256(key) == keccak256(secret)) {
            return Ok(Some(GIVEN_KEY.into()));
        }
        let unknown = || {
            let message = "the API key is missing, wrong or revoked. Make one with `infertab proxy key add NAME`";
            Refusal::new(401, "invalid_api_key", message)
        };
        journal.key_named_by(secret).await?.map(Some).ok_or_else(unknown)
    }
}

#[test]
fn an_origin_is_read_as_people_write_it() {
    for (typed, read) in [
        ("HTTP://LocalHost:3000/", Some("http://localhost:3000")),
        (" https://chat.example:443", Some("https://chat.example")),
        ("app://obsidian.md", Some("app://obsidian.md")),
        ("localhost:3000", None),
        ("https://*.example", None),
        ("https://chat.example/page", None),
        ("*", None),
        ("null", None),
    ] {
        assert_eq!(parse_origin(typed).ok().as_deref(), read, "{typed}");
    }
}
