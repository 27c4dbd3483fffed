//! The origins of web pages and of desktop apps.

use url::Url;

/// What a local file sends in some browsers, and a sandboxed frame of any site in all.
pub(crate) const OPAQUE: &str = "null";

/// An origin as a browser writes it, from one as people do. A desktop app's scheme alone, such as
/// `vscode-webview://`, stands for all of its origins.
pub fn parse_origin(text: &str) -> Result<String, &'static str> {
    let text = text.trim();
    if text.eq_ignore_ascii_case(OPAQUE) {
        return Ok(OPAQUE.into());
    }
    let url = Url::parse(text).ok().filter(|url| url.has_authority() && url.path().len() <= 1);
    let url = url.filter(|url| !url.authority().contains(['*', ',']));
    url.map(|url| format!("{}://{}", url.scheme(), url.authority())).ok_or(
        "an origin is a scheme, a host and maybe a port, as in http://localhost:3000, or a desktop app's scheme, as in vscode-webview://",
    )
}

pub(crate) fn covers(allowed: &str, origin: &str) -> bool {
    allowed.eq_ignore_ascii_case(origin) || allowed.ends_with("://") && origin.starts_with(allowed)
}

/// Whether it is a web site's. Tauri on Windows gives its apps an origin that only looks like one.
pub(crate) fn is_site(origin: &str) -> bool {
    let host = origin.strip_prefix("http://").or(origin.strip_prefix("https://"));
    host.is_some_and(|host| host != "tauri.localhost")
}

#[test]
fn an_origin_is_read_as_people_write_it() {
    for (typed, read) in [
        ("HTTP://LocalHost:3000/", Some("http://localhost:3000")),
        (" https://chat.example:443", Some("https://chat.example")),
        ("app://obsidian.md", Some("app://obsidian.md")),
        ("app://.", Some("app://.")),
        ("vscode-webview://", Some("vscode-webview://")),
        ("file://", Some("file://")),
        ("null", Some("null")),
        ("https://", None),
        ("localhost:3000", None),
        ("https://*.example", None),
        ("https://chat.example/page", None),
        ("*", None),
    ] {
        assert_eq!(parse_origin(typed).ok().as_deref(), read, "{typed}");
    }
}
