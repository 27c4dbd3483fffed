//! Reading a prompt, and refusing before any payment one that cannot be served.

use std::time::Duration;

use infertab_protocol::{Request as Parsed, Route};
use nostr::event::Event;
use serde::Deserialize;
use serde_json::{Value, json, value::RawValue};
use tokio::time::timeout;

use super::{OPENAI, TEXT, message::stream_of, reply::Form};
use crate::{
    Error,
    config::{Offer, Protocol},
    event::{Read, open},
    nip173::Reader,
    seller::{Pay, Stand, account_of},
};

/// A prompt is held in memory before it is paid for.
const MAX_PROMPT: usize = 1 << 20;
const PROMPT_TIME: Duration = Duration::from_secs(60);

#[derive(Default, Deserialize)]
#[serde(default)]
struct Payload {
    format: String,
    /// Its exact text is what a billing header signs.
    payload: Option<Box<RawValue>>,
    credit: Option<String>,
    /// Whether the client can send its proof before it has the preimage.
    hold: bool,
}

/// A prompt that can be served.
pub(super) struct Wanted<'a> {
    pub(super) offer: &'a Offer,
    pub(super) body: String,
    pub(super) request: Parsed,
    pub(super) form: Form,
    pub(super) account: Option<String>,
    pub(super) pay: Pay,
}

pub(super) async fn read<'a>(stand: &'a Stand, prompt: &Event) -> Result<Wanted<'a>, Error> {
    let Payload { format, payload, credit, hold } = match prompt.content.as_str() {
        "" => Payload::default(),
        sealed => open(&stand.keys, &prompt.pubkey, sealed)?,
    };
    if ![TEXT, OPENAI, ""].contains(&format.as_str()) {
        return Err(Error::Request(format!("the formats are `{TEXT}` and `{OPENAI}`")));
    }
    let given = match (payload, stream_of(prompt, &stand.keys)?) {
        (_, Some(descriptor)) => {
            let whole =
                Reader::open(descriptor, &stand.keys, &stand.relays, MAX_PROMPT).await?.whole();
            timeout(PROMPT_TIME, whole)
                .await
                .map_err(|_| Error::Request("the prompt's stream took too long".into()))??
        }
        (Some(raw), None) => serde_json::from_str(raw.get()).unwrap_or_else(|_| raw.get().into()),
        (None, None) => return Err(Error::Request("the prompt has no payload".into())),
    };
    let mut parsed: Value = serde_json::from_str(&given).unwrap_or_default();
    let text = format == TEXT || (format.is_empty() && !parsed["messages"].is_array());
    let streams = prompt.has("s", true);
    let mut body = given;
    if text {
        parsed = json!({"messages": [{"role": "user", "content": body}]});
        body = parsed.to_string();
    } else if !parsed["messages"].is_array() {
        return Err(Error::Request("the payload has no `messages`".into()));
    } else if parsed["stream"] == true && !streams {
        return Err(Error::Request("a streamed answer needs the prompt's `s` tag".into()));
    }
    // Clients that know nothing of models put the expert's key there.
    if parsed["model"]
        .as_str()
        .is_some_and(|model| model.starts_with(&stand.keys.public_key().to_hex()))
    {
        parsed["model"] = Value::Null;
        body = parsed.to_string();
    }
    let offers = || stand.config.offers_in(Protocol::Nip174);
    let service = prompt.value("service");
    let offer = offers().find(|offer| {
        parsed["model"].as_str().is_none_or(|model| model == stand.model(offer).0)
            && service.is_none_or(|name| name == offer.service)
    });
    let offer = offer.ok_or_else(|| {
        Error::Request(format!(
            "this expert has the models {}",
            offers().map(|offer| stand.model(offer).0).collect::<Vec<_>>().join(", ")
        ))
    })?;
    Ok(Wanted {
        request: stand.sales.check(&offer.service, Route::Chat, body.as_bytes())?,
        offer,
        body,
        form: Form { text, streams, receipt: false },
        account: credit.as_deref().map(account_of).transpose()?,
        pay: if hold { Pay::Held } else { Pay::Outright },
    })
}
