//! One request to one server.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use infertab_bindings::root_cause;
use infertab_protocol::{Fault, Route};
use reqwest::{Response, header::CONTENT_TYPE};

use super::{
    Adapter, Fields, Upstream, adapter,
    errors::{self, ended_early, failure},
    facts::Kind,
    room,
};

const MAX_RESPONSE: usize = 256 << 20;
/// An engine may first refuse a limit as above its context, and then as not fitting the prompt.
const MAX_REFITS: usize = 2;
/// The bytes of a stream's backlog that are taken together.
const MOST_GATHERED: usize = 4096;

pub(crate) enum Output {
    Whole(Vec<u8>),
    Stream(Stream),
}

/// Dropping it hangs up, which cancels the request.
pub(crate) struct Stream {
    unread: Bytes,
    /// `None` once the connection has ended.
    response: Option<Response>,
    silence: Duration,
    _load: Arc<()>,
}

pub(super) enum Failure {
    /// The server did no work on it, and another might.
    Unserved(Fault),
    /// Another server would fail alike, or do the work a second time.
    Final(Fault),
}

pub(super) struct Call<'a> {
    pub(super) upstream: &'a Upstream,
    pub(super) route: Route,
    pub(super) adapter: Option<&'a Adapter>,
    /// How long the server may send nothing.
    pub(super) silence: Duration,
}

impl Call<'_> {
    pub(super) async fn run(&self, mut body: Bytes) -> Result<Output, Failure> {
        if self.adapter.is_some() && self.upstream.kind() == Kind::LlamaCpp {
            return Err(Failure::Unserved(adapter::unsupported()));
        }
        let mut result = self.attempt(&body).await;
        if let Err(Failure::Final(refusal)) = &result
            && let Some(unsalted) = self.unsalted(&body, refusal)
        {
            body = unsalted;
            result = self.attempt(&body).await;
        }
        for _ in 0..MAX_REFITS {
            let Err(Failure::Final(refusal)) = &result else { break };
            let Some(lower) = room::refit(self.upstream, self.route, &body, refusal).await else {
                break;
            };
            body = lower;
            result = self.attempt(&body).await;
        }
        result
    }

    /// Some servers refuse every field that they do not know. Their cached counts are never shown.
    fn unsalted(&self, body: &[u8], refusal: &Fault) -> Option<Bytes> {
        let names_salt = refusal.status < 500 && refusal.message.contains("cache_salt");
        let body = (names_salt && self.upstream.kind() == Kind::Other).then_some(body)?;
        let mut fields: Fields = serde_json::from_slice(body).ok()?;
        fields.remove("cache_salt");
        Some(fields.to_json().into())
    }

    async fn attempt(&self, body: &Bytes) -> Result<Output, Failure> {
        let load = self.upstream.load.clone();
        let mut response = self.send(body).await.map_err(|error| self.no_reply(&error))?;
        let status = response.status();
        let is_stream = response
            .headers()
            .get(CONTENT_TYPE)
            .is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream"));
        if status.is_success() && is_stream {
            let response = Some(response);
            let mut stream =
                Stream { unread: Bytes::new(), response, silence: self.silence, _load: load };
            stream.unread = stream.receive().await.map_err(Failure::Final)?;
            if stream.unread.is_empty() {
                return Err(Failure::Final(ended_early()));
            }
            return Ok(Output::Stream(stream));
        }
        let body = self.read(&mut response).await.map_err(Failure::Final)?;
        if status.is_success() {
            return Ok(Output::Whole(body));
        }
        // The engine's words can quote the prompt, so they go to the customer and not to the log.
        tracing::warn!(engine = self.upstream.origin, %status, "the engine refused a request");
        let fault = errors::refusal(status.as_u16(), &body);
        Err(match (status.as_u16(), fault.status) {
            (401 | 403, _) => {
                self.upstream.doubt();
                Failure::Unserved(failure("it refused the provider's key"))
            }
            (404, _) if self.adapter.is_some() => Failure::Unserved(fault),
            (404, _) => {
                self.upstream.doubt();
                Failure::Final(fault)
            }
            (_, 429 | 503) => Failure::Unserved(fault),
            _ => Failure::Final(fault),
        })
    }

    async fn send(&self, body: &Bytes) -> reqwest::Result<Response> {
        let send = || {
            let request = self.upstream.post(self.route.path());
            request.header(CONTENT_TYPE, "application/json").body(body.clone()).send()
        };
        let response = send().await?;
        // An engine forgets its adapters when it restarts.
        let Some(adapter) = self.adapter.filter(|_| response.status() == 404) else {
            return Ok(response);
        };
        adapter.load_on(self.upstream).await?;
        send().await
    }

    async fn read(&self, response: &mut Response) -> Result<Vec<u8>, Fault> {
        let broken = |error: reqwest::Error| match error.is_timeout() {
            true => silent(self.silence),
            false => failure("its response broke off"),
        };
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(broken)? {
            body.extend_from_slice(&chunk);
            if body.len() > MAX_RESPONSE {
                let limit = MAX_RESPONSE >> 20;
                return Err(failure(&format!("its response is larger than {limit} MiB")));
            }
        }
        Ok(body)
    }

    fn no_reply(&self, error: &reqwest::Error) -> Failure {
        // A server that took the request and is slow over it is not down.
        if error.is_timeout() && !error.is_connect() {
            return Failure::Final(silent(self.silence));
        }
        tracing::error!(cause = root_cause(error), "no reply from the engine");
        self.upstream.set_healthy(false);
        Failure::Unserved(errors::unreachable())
    }
}

impl Stream {
    /// The next bytes, to the end of one event at most, or none when the connection has ended, in
    /// whatever way. Only the meter can tell whether the answer was finished by then.
    pub(crate) async fn line(&mut self) -> Result<Bytes, Fault> {
        if self.unread.is_empty() {
            self.unread = self.receive().await?;
        }
        let with_blank_line = |end| end + usize::from(self.unread.get(end) == Some(&b'\n'));
        let end = memchr::memchr(b'\n', &self.unread).map(|end| with_blank_line(end + 1));
        Ok(self.unread.split_to(end.unwrap_or(self.unread.len())))
    }

    /// The next piece, with those that have already arrived behind it. A gateway that has fallen
    /// behind then passes them on in one write, which lets it catch up.
    async fn receive(&mut self) -> Result<Bytes, Fault> {
        let mut gathered = Vec::from(self.piece().await?);
        while (1..MOST_GATHERED).contains(&gathered.len()) {
            tokio::select! {
                biased;
                piece = self.piece() => match piece {
                    Ok(piece) if !piece.is_empty() => gathered.extend_from_slice(&piece),
                    _ => break,
                },
                // The connection's own task hands the pieces over, and needs a turn for each.
                () = tokio::task::yield_now() => break,
            }
        }
        Ok(gathered.into())
    }

    async fn piece(&mut self) -> Result<Bytes, Fault> {
        let Some(response) = &mut self.response else { return Ok(Bytes::new()) };
        loop {
            match response.chunk().await {
                Ok(Some(bytes)) if bytes.is_empty() => continue,
                Ok(Some(bytes)) => return Ok(bytes),
                Ok(None) => {}
                Err(error) if error.is_timeout() => return Err(silent(self.silence)),
                Err(error) => {
                    tracing::warn!(cause = root_cause(&error), "an engine's stream broke off")
                }
            }
            self.response = None;
            return Ok(Bytes::new());
        }
    }
}

fn silent(limit: Duration) -> Fault {
    let seconds = limit.as_secs();
    tracing::error!(seconds, "an engine was silent for `engine_silence_seconds`");
    failure(&format!(
        "it sent nothing for {seconds} seconds. The provider can raise `limits.engine_silence_seconds`"
    ))
}
