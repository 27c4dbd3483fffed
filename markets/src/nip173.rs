//! NIP-173: a one-way stream of text, in ephemeral events.

use std::{
    collections::BTreeMap,
    io::{Read as _, Write},
    time::Duration,
};

use base64::{Engine, engine::general_purpose::STANDARD};
use flate2::{Compression, read::MultiGzDecoder, write::GzEncoder};
use nostr::{
    event::{Event, EventId},
    key::{Keys, PublicKey},
};
use serde_json::json;
use tokio::time::{Instant, timeout_at};

use crate::{
    Error,
    event::{Draft, Read, genuine, kinds, seal, unseal},
    relay::{Relays, Subscription, USUAL_ROOM},
};

const DESCRIPTOR: u16 = 173;
const CHUNK: u16 = 20173;
/// The most text in one chunk, however well it compresses.
const CHUNK_BYTES: usize = 256 << 10;
const IDLE: Duration = Duration::from_secs(60);
/// How far ahead of its turn a chunk may arrive.
const WINDOW: u64 = 256;

/// Makes the events of one stream, encrypted and compressed.
pub struct Writer {
    keys: Keys,
    receiver: PublicKey,
    next: u64,
    previous: Option<EventId>,
}

impl Writer {
    /// A new stream, with a key of its own.
    pub fn to(receiver: PublicKey) -> Self {
        Self { keys: Keys::generate(), receiver, next: 0, previous: None }
    }

    /// What the receiver needs to read it.
    pub fn descriptor(&self, relays: &Relays) -> Event {
        Draft::new(DESCRIPTOR, "")
            .tag("version", 1)
            .tag("encryption", "nip44")
            .tag("compression", "gzip")
            .tag("binary", false)
            .tag("receiver_pubkey", self.receiver)
            .each("relay", relays.urls())
            .sign(&self.keys)
    }

    /// The chunks for `text`, cut between characters. Empty text makes a keep-alive.
    pub fn write(&mut self, text: &str, last: bool) -> Result<Vec<Event>, Error> {
        self.write_within(text, last, USUAL_ROOM)
    }

    /// The same, in chunks that `relays` take.
    pub(crate) async fn write_for(
        &mut self,
        relays: &Relays,
        text: &str,
        last: bool,
    ) -> Result<Vec<Event>, Error> {
        self.write_within(text, last, relays.room(text.len() * 3 / 2 + 64).await)
    }

    fn write_within(
        &mut self,
        mut text: &str,
        last: bool,
        room: usize,
    ) -> Result<Vec<Event>, Error> {
        let mut chunks = Vec::new();
        loop {
            let (packed, rest) =
                pack(text, room * 3 / 4).map_err(|it| Error::Request(it.to_string()))?;
            let sealed = seal(&self.keys, &self.receiver, STANDARD.encode(packed))?;
            chunks
                .push(self.chunk(sealed, if last && rest.is_empty() { "done" } else { "active" }));
            if rest.is_empty() {
                return Ok(chunks);
            }
            text = rest;
        }
    }

    /// Ends the stream with an error. Readers expect it unencrypted, so it says nothing more.
    pub fn fail(&mut self) -> Event {
        self.chunk(json!({"code": "failed", "message": "the job failed"}).to_string(), "error")
    }

    fn chunk(&mut self, content: String, status: &str) -> Event {
        let chunk = Draft::new(CHUNK, content)
            .tag("i", self.next)
            .tag("status", status)
            .each("prev", self.previous)
            .sign(&self.keys);
        (self.next, self.previous) = (self.next + 1, Some(chunk.id));
        chunk
    }
}

/// Compresses as much of the start of `text` as fits in `room` bytes, and gives the rest. A relay
/// that limits its rate counts events, so they are few.
fn pack(text: &str, room: usize) -> std::io::Result<(Vec<u8>, &str)> {
    let mut length = text.len().min(CHUNK_BYTES);
    loop {
        let (piece, rest) = text.split_at(text.floor_char_boundary(length));
        let mut gzip = GzEncoder::new(Vec::new(), Compression::default());
        let packed = gzip.write_all(piece.as_bytes()).and_then(|()| gzip.finish())?;
        if packed.len() <= room {
            return Ok((packed, rest));
        }
        length = length * room / packed.len() * 9 / 10;
    }
}

/// Reads a stream in order.
pub struct Reader {
    chunks: Subscription,
    keys: Keys,
    descriptor: Event,
    early: BTreeMap<u64, Event>,
    next: u64,
    previous: Option<EventId>,
    /// How many more bytes may come.
    room: usize,
    deadline: Instant,
    done: bool,
}

impl Reader {
    /// Listens on `relays`, whichever the descriptor names, for at most `limit` bytes.
    pub async fn open(
        descriptor: Event,
        keys: &Keys,
        relays: &Relays,
        limit: usize,
    ) -> Result<Self, Error> {
        let descriptor = genuine(descriptor, DESCRIPTOR)?;
        let among = |name, known: &[&str]| {
            descriptor.value(name).is_some_and(|value| known.contains(&value))
        };
        if !(among("version", &["1"])
            && among("encryption", &["nip44", "none"])
            && among("compression", &["gzip", "none"]))
        {
            return Err(Error::Peer(
                "a stream has an unknown version, encryption or compression".into(),
            ));
        }
        Ok(Self {
            chunks: relays.subscribe([kinds([CHUNK]).author(descriptor.pubkey)]).await,
            keys: keys.clone(),
            descriptor,
            early: BTreeMap::new(),
            next: 0,
            previous: None,
            room: limit,
            deadline: Instant::now() + IDLE,
            done: false,
        })
    }

    /// The next chunk's bytes, or `None` after the last. It is safe to drop and call again.
    pub async fn next(&mut self) -> Result<Option<Vec<u8>>, Error> {
        while !self.done {
            if let Some(chunk) = self.early.remove(&self.next) {
                if self.previous.is_some_and(|previous| !chunk.has("prev", previous)) {
                    return Err(Error::Peer("a stream's chunks do not follow each other".into()));
                }
                (self.next, self.previous, self.deadline) =
                    (self.next + 1, Some(chunk.id), Instant::now() + IDLE);
                self.done = chunk.has("status", "done");
                return self.decode(&chunk.content).map(Some);
            }
            let stalled =
                |_| Error::Peer(format!("a stream stalled for {} seconds", IDLE.as_secs()));
            let chunk = timeout_at(self.deadline, self.chunks.next()).await.map_err(stalled)?;
            if chunk.has("status", "error") {
                return Err(Error::peer(
                    "a stream ended in an error",
                    chunk.json()["message"].as_str().unwrap_or_default(),
                ));
            }
            let index = chunk.value("i").and_then(|index| index.parse().ok());
            self.early.extend(
                index
                    .filter(|index| (self.next..self.next + WINDOW).contains(index))
                    .map(|index| (index, chunk)),
            );
        }
        Ok(None)
    }

    /// How many chunks it has read.
    pub(crate) fn position(&self) -> u64 {
        self.next
    }

    /// All of it.
    pub async fn whole(mut self) -> Result<String, Error> {
        let mut bytes = Vec::new();
        while let Some(more) = self.next().await? {
            bytes.extend(more);
        }
        String::from_utf8(bytes).map_err(|_| Error::Peer("a stream is not UTF-8 text".into()))
    }

    fn decode(&mut self, content: &str) -> Result<Vec<u8>, Error> {
        if content.is_empty() {
            return Ok(Vec::new());
        }
        let damaged =
            |error: &dyn ToString| Error::peer("a stream's chunk is damaged", error.to_string());
        let (descriptor, packed) = (&self.descriptor, self.descriptor.has("compression", "gzip"));
        let text = if descriptor.has("encryption", "nip44") {
            unseal(&self.keys, &descriptor.pubkey, content)?
        } else {
            content.into()
        };
        let mut bytes = if packed || descriptor.has("binary", true) {
            STANDARD.decode(text).map_err(|error| damaged(&error))?
        } else {
            text.into_bytes()
        };
        if packed {
            let mut plain = Vec::new();
            MultiGzDecoder::new(&bytes[..])
                .take(self.room as u64 + 1)
                .read_to_end(&mut plain)
                .map_err(|error| damaged(&error))?;
            bytes = plain;
        }
        self.room = self
            .room
            .checked_sub(bytes.len())
            .ok_or(Error::Peer("a stream is past the limit on its size".into()))?;
        Ok(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dev::Relay;

    async fn read(
        text: &str,
        limit: usize,
        arrange: impl FnOnce(&mut Vec<Event>),
    ) -> Result<String, Error> {
        let (relay, keys) = (Relay::start(0, Duration::ZERO).await.unwrap(), Keys::generate());
        let (relays, mut writer) =
            (Relays::new([relay.url().clone()]), Writer::to(keys.public_key()));
        let reader = Reader::open(writer.descriptor(&relays), &keys, &relays, limit).await?;
        let mut chunks = [writer.write("", false)?, writer.write(text, true)?].concat();
        arrange(&mut chunks);
        for chunk in &chunks {
            relays.publish(chunk).await?;
        }
        reader.whole().await
    }

    #[tokio::test]
    async fn chunks_are_put_in_order_and_count_once() {
        let text = "€".repeat(200_000);
        let shuffle = |chunks: &mut Vec<Event>| {
            chunks.reverse();
            chunks.insert(1, chunks[0].clone());
        };
        assert_eq!(read(&text, text.len(), shuffle).await.unwrap(), text);
    }

    #[tokio::test]
    async fn the_limit_is_on_the_unpacked_size() {
        assert!(
            read(&"0".repeat(40_000), 1000, |_| {})
                .await
                .unwrap_err()
                .to_string()
                .contains("limit")
        );
    }
}
