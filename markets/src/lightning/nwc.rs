//! NIP-47, the client's side: requests, responses and notifications.

use std::{
    fmt,
    sync::{Arc, OnceLock},
    time::Duration,
};

use indexmap::IndexMap;
use infertab_protocol::{B256, text::one_line};
use serde_json::{Value, json};
use tokio::{
    sync::{OnceCell, watch},
    time::{sleep, timeout},
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    connection::{Connection, Encryption},
    pace::Pace,
};
use crate::{
    Error,
    event::{Draft, Read, kinds, now},
    relay::Relays,
};

pub(crate) const INFO: u16 = 13194;
pub(crate) const REQUEST: u16 = 23194;
pub(crate) const RESPONSE: u16 = 23195;
const PATIENCE: Duration = Duration::from_secs(20);
/// The seconds before each new try of a call that was past the wallet's rate.
const AFTER_RATE_LIMIT: [u64; 3] = [1, 3, 6];
const REMEMBERED: usize = 4096;
/// A wallet that gives one of these has not acted. After any other, it may have.
const NOT_ACTED: [&str; 7] = [
    "INSUFFICIENT_BALANCE",
    "QUOTA_EXCEEDED",
    "RESTRICTED",
    "UNAUTHORIZED",
    "RATE_LIMITED",
    "NOT_IMPLEMENTED",
    "UNSUPPORTED_ENCRYPTION",
];

/// Why a call has no result.
#[derive(Clone, Debug)]
pub(crate) enum Failure {
    /// The wallet has not seen the request.
    Unsent(String),
    /// It may have.
    Unanswered(String),
    Refused {
        code: String,
        message: String,
    },
}

impl Failure {
    fn mentions(&self, parts: &[&str]) -> bool {
        let Self::Refused { message, .. } = self else { return false };
        parts.iter().any(|part| message.to_lowercase().contains(part))
    }

    pub(crate) fn is(&self, wanted: &str) -> bool {
        matches!(self, Self::Refused { code, .. } if code == wanted)
    }

    pub(crate) fn rules_out_action(&self) -> bool {
        matches!(self, Self::Unsent(_)) || NOT_ACTED.iter().any(|code| self.is(code))
    }

    /// The connection has no right to the method, or the wallet lacks it.
    pub(crate) fn is_not_offered(&self) -> bool {
        self.is("RESTRICTED") || self.is("NOT_IMPLEMENTED")
    }

    /// LNbits and Alby Hub can say so as `INTERNAL`.
    pub(crate) fn is_not_found(&self) -> bool {
        self.is("NOT_FOUND") || self.mentions(&["payment not found", "failed to find"])
    }

    /// Whether the wallet may only have stopped waiting, or have lost touch with its node.
    pub(crate) fn leaves_doubt(&self) -> bool {
        self.mentions(&["timeout", "timed out", "deadline", "in flight", "in-flight", "pending"])
            || self.mentions(&["context cancel", "eof", "unavailable", "rpc error", "shut"])
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unsent(words) | Self::Unanswered(words) => f.write_str(words),
            Self::Refused { code, message } => write!(f, "{message} ({code})"),
        }
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self::Wallet(failure.to_string())
    }
}

/// What the wallet's info event says.
#[derive(Clone)]
pub(super) struct Abilities {
    encryption: Encryption,
    pub(super) methods: String,
    pub(super) notifies: bool,
}

/// How many notifications each payment hash has had lately.
pub(super) type News = IndexMap<B256, u32>;

pub(super) struct Nwc {
    pub(super) connection: Connection,
    pub(super) pace: Pace,
    relays: Relays,
    abilities: OnceCell<Abilities>,
    news: Arc<watch::Sender<News>>,
    listener: OnceLock<AbortOnDropHandle<()>>,
}

impl Nwc {
    pub(super) fn new(connection: Connection) -> Self {
        Self {
            relays: Relays::known_as(connection.relays.clone(), &connection.keys),
            connection,
            pace: Pace::default(),
            abilities: OnceCell::new(),
            news: Arc::default(),
            listener: OnceLock::new(),
        }
    }

    /// A wallet that says nothing has only the older encryption. That is not remembered, since a
    /// relay may have lost the event for a while.
    pub(super) async fn abilities(&self) -> Result<Abilities, Failure> {
        let read = async || {
            let found = self.relays.fetch(kinds([INFO]).author(self.connection.service)).await;
            let found = found.map_err(|error| Some(Failure::Unsent(error.to_string())))?;
            let info = found.first().ok_or(None)?;
            let nip44 = info.rows("encryption").flatten().any(|list| list.contains("nip44_v2"));
            Ok(Abilities {
                encryption: if nip44 { Encryption::Nip44 } else { Encryption::Nip04 },
                methods: info.content.clone(),
                notifies: info.rows("notifications").flatten().any(|it| it.contains("received")),
            })
        };
        match self.abilities.get_or_try_init(read).await {
            Ok(abilities) => Ok(abilities.clone()),
            Err(Some(failure)) => Err(failure),
            Err(None) => {
                Ok(Abilities { encryption: Encryption::Nip04, methods: "".into(), notifies: false })
            }
        }
    }

    /// Waits for the result for as long as it takes.
    pub(super) async fn call(&self, method: &str, params: Value) -> Result<Value, Failure> {
        let (request, mut pauses) =
            (json!({"method": method, "params": params}), AFTER_RATE_LIMIT.into_iter());
        loop {
            match self.call_once(&request).await {
                Err(failure) if failure.is("RATE_LIMITED") => {
                    self.pace.refused();
                    sleep(Duration::from_secs(pauses.next().ok_or(failure)?)).await;
                }
                result => return result,
            }
        }
    }

    /// For what a wallet answers at once.
    pub(super) async fn ask(&self, method: &str, params: Value) -> Result<Value, Failure> {
        timeout(PATIENCE, self.call(method, params)).await.unwrap_or_else(|_| {
            Err(Failure::Unanswered(format!(
                "it did not answer `{method}` in {} seconds. Check that it is running",
                PATIENCE.as_secs()
            )))
        })
    }

    async fn call_once(&self, request: &Value) -> Result<Value, Failure> {
        let (unsent, unanswered) = (
            |error: Error| Failure::Unsent(error.to_string()),
            |error: Error| Failure::Unanswered(error.to_string()),
        );
        let (encryption, Connection { service, keys, .. }) =
            (self.abilities().await?.encryption, &self.connection);
        let event = Draft::new(REQUEST, encryption.seal(keys, service, request).map_err(unsent)?)
            .each("encryption", (encryption == Encryption::Nip44).then_some("nip44_v2"))
            .tag("p", service)
            // A wallet that comes back later must not act on it then.
            .tag("expiration", now() + 60)
            .sign(keys);
        let responses = self.relays.watch([kinds([RESPONSE]).author(*service).event(event.id)]);
        let mut responses = responses.await.map_err(unsent)?;
        self.pace.count();
        let response = tokio::select! {
            response = responses.next() => response,
            Err(error) = self.relays.publish(&event) => return Err(unanswered(error)),
        };
        let mut response =
            Encryption::open(keys, service, &response.content).map_err(unanswered)?;
        let text = |name: &str| {
            let text = response["error"][name].as_str().unwrap_or_default();
            one_line(&text.chars().take(500).collect::<String>())
        };
        match response["error"].is_null() {
            true => Ok(response["result"].take()),
            false => Err(Failure::Refused { code: text("code"), message: text("message") }),
        }
    }

    /// Listens for notifications from now on. They say only when to look.
    pub(super) fn news(&self) -> watch::Receiver<News> {
        self.listener.get_or_init(|| {
            let (relays, news) = (self.relays.clone(), self.news.clone());
            AbortOnDropHandle::new(tokio::spawn(listen(relays, self.connection.clone(), news)))
        });
        self.news.subscribe()
    }

    /// How many invoices are being watched.
    pub(super) fn watched(&self) -> usize {
        self.news.receiver_count()
    }
}

async fn listen(relays: Relays, connection: Connection, news: Arc<watch::Sender<News>>) {
    let Connection { service, keys, .. } = connection;
    let both = [Encryption::Nip04, Encryption::Nip44].map(Encryption::notification);
    let mut events =
        relays.subscribe([kinds(both).author(service).pubkey(keys.public_key())]).await;
    loop {
        let told = Encryption::open(&keys, &service, &events.next().await.content);
        let told = told.unwrap_or_default();
        let Some(Ok(hash)) = told["notification"]["payment_hash"].as_str().map(str::parse) else {
            continue;
        };
        news.send_modify(|news| {
            *news.entry(hash).or_default() += 1;
            if news.len() > REMEMBERED {
                news.drain(..REMEMBERED / 4);
            }
        });
    }
}
