//! The client's side of one prompt, whichever way it is paid.

use std::time::Duration;

use infertab_protocol::Fault;
use nostr::{event::Event, key::Keys};
use serde_json::{Value, json, value::RawValue};
use tokio::time::{sleep, timeout};

use super::{
    OPENAI, PROMPT, PROOF, QUOTE, REPLY, TEXT,
    message::{INLINE, Line, fits_inline, stream_of, with_stream},
};
use crate::{
    Buyer, Error,
    buyer::chat,
    event::{Draft, Read, kinds, seal},
    nip173::{Reader, Writer},
    relay::{Relays, Subscription},
};

const QUOTE_TIME: Duration = Duration::from_secs(20);
/// No relay need keep these events, so after this much silence what was sent goes out again.
const AGAIN: Duration = Duration::from_secs(3);
/// The same for the start of a stream, which often goes out before its reader has subscribed.
const AGAIN_AT_START: Duration = Duration::from_millis(500);
/// The room that the other fields of a prompt need.
const ENVELOPE: usize = 128;

/// What to ask.
pub(super) struct Question<'a> {
    pub(super) format: &'a str,
    /// The text, or the request's JSON.
    pub(super) payload: &'a str,
    pub(super) method: &'a str,
    pub(super) service: Option<&'a str>,
    pub(super) credit: Option<&'a str>,
}

/// A prompt that is out, under a key of its own.
pub(super) struct Prompt {
    line: Line,
    relays: Relays,
    events: Subscription,
    text: bool,
    limit: usize,
    proof: Option<Value>,
    stream: Option<Reader>,
    /// What has come of the stream, and is no whole line or character yet.
    rest: Vec<u8>,
    ended: bool,
    /// How long a silence may last before the proof goes out again.
    patience: Duration,
    /// What the gateway said, when it refused a request on the ledger.
    pub(super) refusal: Option<Fault>,
}

impl Prompt {
    /// Sends it, and waits for the quote. The reply may hold `limit` bytes.
    pub(super) async fn send(
        buyer: &Buyer,
        expert: &Event,
        question: Question<'_>,
        limit: usize,
    ) -> Result<(Self, Value), Error> {
        #[derive(serde::Serialize)]
        struct Payload<'a> {
            format: &'a str,
            #[serde(skip_serializing_if = "Option::is_none")]
            payload: Option<Box<RawValue>>,
            #[serde(skip_serializing_if = "Option::is_none")]
            credit: Option<&'a str>,
            hold: bool,
        }
        let Question { format, payload, method, service, credit } = question;
        let (keys, other) = (Keys::generate(), expert.pubkey);
        let relays = buyer.relays.named_by_stranger(expert.values("relay"), buyer.reach);
        let inline = if format == OPENAI { payload.into() } else { json!(payload).to_string() };
        let streams = expert.has("s", true);
        let size = inline.len() + if streams { ENVELOPE } else { 0 };
        let fits = fits_inline(size, streams, &relays).await;
        let inline = RawValue::from_string(inline).ok().filter(|_| fits);
        let mut writer = inline.is_none().then(|| Writer::to(other));
        if writer.is_some() && !streams {
            return Err(Error::Request(format!(
                "this expert takes no prompt above {} KiB",
                INLINE >> 10
            )));
        }
        let content =
            serde_json::to_string(&Payload { format, payload: inline, credit, hold: true })
                .unwrap_or_default();
        let mut draft = Draft::new(PROMPT, seal(&keys, &other, content)?)
            .tag("p", other)
            .tag("s", true)
            .tag("m", method)
            .each("service", service);
        let mut chunks = Vec::new();
        if let Some(writer) = &mut writer {
            (draft, chunks) = (
                with_stream(draft, &keys, &other, writer, &relays)?,
                writer.write_for(&relays, payload, true).await?,
            );
        }
        let prompt = draft.sign(&keys);
        let mut events =
            relays.watch([kinds([QUOTE, REPLY]).author(other).event(prompt.id)]).await?;
        let line = Line { keys, other, prompt: prompt.id };
        let publish = async {
            loop {
                relays.publish(&prompt).await?;
                sleep(AGAIN_AT_START).await;
                for chunk in &chunks {
                    relays.publish(chunk).await?;
                }
                sleep(AGAIN).await;
            }
        };
        let quote = tokio::select! {
            quote = timeout(QUOTE_TIME, events.next()) => quote,
            failed = publish => return failed,
        };
        let quote = line.read(&quote.map_err(|_| {
            Error::Peer(format!("no quote came in {} seconds", QUOTE_TIME.as_secs()))
        })?)?;
        let text = format == TEXT;
        Ok((
            Self {
                line,
                relays,
                events,
                text,
                limit,
                proof: None,
                stream: None,
                rest: Vec::new(),
                ended: false,
                patience: AGAIN,
                refusal: None,
            },
            quote,
        ))
    }

    pub(super) async fn tell(&self, proof: &Value) -> Result<(), Error> {
        self.relays.publish(&self.line.message(PROOF, proof)?).await
    }

    /// Sends the proof now, and again whenever the expert is silent.
    pub(super) async fn prove(&mut self, proof: Value) {
        self.tell(&proof).await.ok();
        self.proof = Some(proof);
    }

    /// The next piece of the reply as JSON: a whole response, a chunk, or a receipt.
    pub(super) async fn next(&mut self) -> Result<Option<Value>, Error> {
        loop {
            if let Some(piece) = self.piece()? {
                return chat::unless_error(&piece).map(|()| Some(piece));
            }
            if self.ended {
                return Ok(None);
            }
            let more = async {
                match &mut self.stream {
                    Some(stream) => stream.next().await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                biased;
                reply = self.events.next() => self.take(reply).await?,
                more = more => match more {
                    Ok(Some(bytes)) => {
                        self.rest.extend(bytes);
                        self.patience = AGAIN;
                    }
                    Ok(None) => self.ended = true,
                    Err(error) => return Err(self.explain(error).await),
                },
                () = sleep(self.patience) => self.prove_again().await,
            }
        }
    }

    /// Says how many of the reply's events have come, so that the expert repeats only the others.
    async fn prove_again(&mut self) {
        self.patience = AGAIN;
        if let Some(mut proof) = self.proof.clone() {
            proof["received"] = json!(self.stream.as_ref().map_or(0, |it| it.position() + 1));
            self.tell(&proof).await.ok();
        }
    }

    /// A stream's error is not encrypted, so the cause comes in a reply of its own.
    async fn explain(&mut self, error: Error) -> Error {
        let reply = timeout(AGAIN, self.events.next())
            .await
            .ok()
            .and_then(|reply| self.line.read(&reply).ok());
        reply.and_then(|reply| chat::unless_error(&reply).err()).unwrap_or(error)
    }

    async fn take(&mut self, event: Event) -> Result<(), Error> {
        if event.kind.as_u16() != REPLY {
            return Ok(());
        }
        let reply = self.line.read(&event)?;
        let fault = reply.get("fault").map(Value::to_string);
        self.refusal = fault.map(|fault| Fault::from_response(502, fault.as_bytes()));
        chat::unless_error(&reply)?;
        match stream_of(&event, &self.line.keys)? {
            _ if self.stream.is_some() => {}
            Some(descriptor) => {
                self.stream = Some(
                    Reader::open(descriptor, &self.line.keys, &self.relays, self.limit).await?,
                );
                self.patience = AGAIN_AT_START;
            }
            None => {
                let payload = Some(&reply["payload"])
                    .filter(|payload| !payload.is_null())
                    .unwrap_or(&reply["content"]);
                let mut text = payload.as_str().map_or_else(|| payload.to_string(), String::from);
                if !self.text && reply["receipt"].is_string() {
                    text += &format!("\n{}", json!({"receipt": reply["receipt"]}));
                }
                (self.rest, self.ended) =
                    (if payload.is_null() { Vec::new() } else { text.into_bytes() }, true);
            }
        }
        Ok(())
    }

    /// Chunks need not end where a value or a character does.
    fn piece(&mut self) -> Result<Option<Value>, Error> {
        let (piece, used) = if self.text {
            let text = self.rest.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            let choice = json!({"index": 0, "delta": {"role": "assistant", "content": text}});
            (Some(json!({"choices": [choice]})).filter(|_| !text.is_empty()), text.len())
        } else {
            let mut values = serde_json::Deserializer::from_slice(&self.rest).into_iter::<Value>();
            match values.next() {
                Some(Err(error)) if error.is_eof() && !self.ended => (None, 0),
                Some(Ok(value)) if !value.is_object() => {
                    return Err(Error::Peer("the reply is not in OpenAI's format".into()));
                }
                value => (
                    value
                        .transpose()
                        .map_err(|error| Error::peer("the reply is not JSON", error))?,
                    values.byte_offset(),
                ),
            }
        };
        self.rest.drain(..used);
        Ok(piece)
    }
}

/// The quote's entry for `method`.
pub(super) fn terms<'a>(quote: &'a Value, method: &str) -> Result<&'a Value, Error> {
    if let Some(words) = chat::error_words(quote) {
        return Err(Error::peer("the expert refused", words));
    }
    let found = quote["invoices"]
        .as_array()
        .into_iter()
        .flatten()
        .find(|invoice| invoice["method"] == method);
    found.ok_or_else(|| Error::Peer(format!("the expert's quote has no method `{method}`")))
}
