//! The encrypted messages about one prompt, as either side writes and reads them.

use nostr::{
    event::{Event, EventId},
    key::{Keys, PublicKey},
};
use serde_json::Value;

use crate::{
    Error,
    event::{Draft, Read, open, seal},
    nip173::Writer,
    relay::Relays,
};

/// The most JSON that goes inside an event.
pub(super) const INLINE: usize = 48 << 10;

/// Whether JSON of this size goes inside an event. Where there are `streams`, one that a relay
/// might refuse does not.
pub(super) async fn fits_inline(size: usize, streams: bool, relays: &Relays) -> bool {
    size <= if streams { relays.room(size).await } else { INLINE }
}

/// One side's end of the exchange about a prompt.
#[derive(Clone)]
pub(super) struct Line {
    pub(super) keys: Keys,
    pub(super) other: PublicKey,
    pub(super) prompt: EventId,
}

impl Line {
    pub(super) fn message(&self, kind: u16, payload: &Value) -> Result<Event, Error> {
        Ok(self.addressed(Draft::new(kind, seal(&self.keys, &self.other, payload)?)))
    }

    pub(super) fn addressed(&self, draft: Draft) -> Event {
        draft.tag("p", self.other).tag("e", self.prompt).sign(&self.keys)
    }

    /// Empty content is null.
    pub(super) fn read(&self, event: &Event) -> Result<Value, Error> {
        if event.content.is_empty() {
            Ok(Value::Null)
        } else {
            open(&self.keys, &self.other, &event.content)
        }
    }
}

pub(super) fn with_stream(
    draft: Draft,
    keys: &Keys,
    to: &PublicKey,
    writer: &Writer,
    relays: &Relays,
) -> Result<Draft, Error> {
    Ok(draft.tag("stream", seal(keys, to, serde_json::json!(writer.descriptor(relays)))?))
}

/// The descriptor in an event's `stream` tag.
pub(super) fn stream_of(event: &Event, keys: &Keys) -> Result<Option<Event>, Error> {
    event.value("stream").map(|sealed| open(keys, &event.pubkey, sealed)).transpose()
}
