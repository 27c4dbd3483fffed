//! Experts that are paid by Lightning, as a market.

use futures::{Stream, StreamExt, TryStreamExt};
use infertab_broker::{
    journal::Journal,
    routing::{Delivery, Listing, Market, Purchase},
};
use nostr::event::Event;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep_until};

use super::{
    LIGHTNING, Nip174, OPENAI, TEXT,
    prompt::{Prompt, Question, terms},
};
use crate::{
    Error,
    buyer::{LightningPayment, Served, chat, seller_of, wallet_refusal},
    event::Read,
    lightning::{Ending, Msat, Paid},
};

impl Nip174 {
    fn expert(&self, listing: &Listing) -> Result<Event, Error> {
        self.known()
            .get(&seller_of(listing)?)
            .cloned()
            .ok_or(Error::Peer("the expert is no longer listed".into()))
    }

    /// A prompt in no known format gets an error for a quote, which shows that the expert is there.
    pub(super) async fn ping(&self, expert: &Event) -> Result<(), Error> {
        let question = Question {
            format: "ping",
            payload: "ping",
            method: LIGHTNING,
            service: None,
            credit: None,
        };
        match Prompt::send(&self.buyer, expert, question, 0).await?.1["ready"] == false {
            true => Err(Error::Peer("the expert's engine is down".into())),
            false => Ok(()),
        }
    }

    /// Prompts, pays and proves.
    async fn order(
        &self,
        purchase: &Purchase,
        payment: &mut LightningPayment,
        mut request: Value,
    ) -> Result<Prompt, Error> {
        let (listing, expert) = (purchase.listing(), self.expert(purchase.listing())?);
        request["model"] = json!(listing.offer.model);
        let (format, payload) = if expert.has("f", OPENAI) {
            (OPENAI, request.to_string())
        } else {
            (TEXT, chat::as_text(&request))
        };
        let question = Question {
            format,
            payload: &payload,
            method: LIGHTNING,
            service: Some(&listing.offer.name),
            credit: Some(&payment.secret),
        };
        let (mut prompt, quote) =
            Prompt::send(&self.buyer, &expert, question, purchase.most_bytes()).await?;
        let terms = terms(&quote, LIGHTNING)?;
        let mut proof = json!({"method": LIGHTNING});
        if let Some(invoice) = terms["invoice"].as_str() {
            // Keeping the secret for a fraction of a satoshi would link every later prompt.
            payment.draws_on_account(false);
            // A quote is the invoice's amount, rounded down to a satoshi.
            let quoted =
                Msat::from_sats(terms["amount"].as_f64().unwrap_or(0.0) as u64) + Msat(999);
            let paid = match payment.pay(invoice, Some(quoted)).await {
                Ok(_) if terms["hold"] == true => Ok(None),
                Ok(outcome) => match outcome.await {
                    Ending { paid: Paid::Settled(preimage, _), .. } => Ok(preimage),
                    ending => wallet_refusal(&ending).map_or(Ok(None), Err),
                },
                Err(error) => Err(error),
            };
            match paid {
                Ok(Some(preimage)) => proof["preimage"] = json!(format!("{preimage:x}")),
                Ok(None) => {}
                Err(error) => {
                    prompt.tell(&json!({"error": "the client does not pay this"})).await.ok();
                    return Err(error);
                }
            }
        }
        prompt.prove(proof).await;
        Ok(prompt)
    }
}

/// The pieces of the answer. The purchase is in the journal before the last one.
fn answer(
    mut prompt: Prompt,
    payment: LightningPayment,
    hide_usage: bool,
) -> impl Stream<Item = Result<Value, Error>> {
    async_stream::stream! {
        let (mut served, mut refused) = (Served::default(), std::pin::pin!(payment.refused()));
        let mut answered = false;
        let ended = loop {
            let piece = tokio::select! {
                piece = prompt.next() => piece,
                error = &mut refused => Err(error),
                () = sleep_until(payment.deadline) => Err(Error::Peer("the reply did not come in time".into())),
            };
            match piece {
                Ok(Some(piece)) if piece["choices"].is_array() => {
                    if piece["usage"].is_object() {
                        served.usage = chat::usage(&piece);
                    }
                    answered = true;
                    if !(hide_usage && piece["choices"][0].is_null()) {
                        yield Ok(piece);
                    }
                }
                Ok(Some(_)) => {}
                Ok(None) if answered => break Ok(((), served)),
                Ok(None) => break Err(Error::Peer("the expert's reply holds no answer".into())),
                Err(error) => break Err(error),
            }
        };
        if let Err(error) = payment.end(ended).await {
            yield Err(error);
        }
    }
}

/// The pieces in the form that the request asked for, whichever form they came in.
pub(super) async fn deliver<E>(
    pieces: impl Stream<Item = Result<Value, E>> + Send + 'static,
    model: &str,
    stream: bool,
) -> Result<Delivery, infertab_broker::Error>
where
    E: Into<infertab_broker::Error> + 'static,
{
    let mut frame = chat::response(model, "");
    let pieces = pieces.map_err(Into::into);
    if stream {
        let chunks = pieces.map_ok(move |mut piece| {
            for name in ["id", "created", "model"] {
                if piece[name].is_null() {
                    piece[name] = frame[name].clone();
                }
            }
            chat::as_chunk(piece).to_string()
        });
        return Ok(Delivery::Stream(chunks.boxed()));
    }
    let pieces: Vec<_> = pieces.try_collect().await?;
    match &pieces[..] {
        [whole] if whole["choices"][0]["message"].is_object() => frame = whole.clone(),
        parts => {
            frame["choices"][0]["message"]["content"] =
                parts.iter().map(chat::text_of).collect::<String>().into()
        }
    }
    Ok(chat::deliver(frame, false))
}

#[async_trait::async_trait]
impl Market for Nip174 {
    async fn listings(&self) -> Result<Vec<Listing>, infertab_broker::Error> {
        self.listings_since(Instant::now()).await
    }

    async fn listings_since(&self, since: Instant) -> Result<Vec<Listing>, infertab_broker::Error> {
        Ok(self
            .experts_since(since)
            .await?
            .iter()
            .flat_map(|expert| expert.listings(self.buyer.options.max_quote))
            .collect())
    }

    async fn probe(&self, listing: &Listing) -> Result<(), infertab_broker::Error> {
        self.buyer.can_pay(listing)?;
        Ok(self.ping(&self.expert(listing)?).await?)
    }

    async fn buy(&self, purchase: Purchase) -> Result<Delivery, infertab_broker::Error> {
        let mut request = chat::parse(purchase.body())?;
        let stream = request["stream"] == true;
        if !self.expert(purchase.listing())?.has("s", true) {
            request = chat::unstreamed(purchase.body())?.0;
        }
        // The journal wants the counts of a stream even when its caller does not.
        let hide_usage = request["stream"] == true && request["stream_options"].is_null();
        if hide_usage {
            request["stream_options"] = json!({"include_usage": true});
        }
        let mut payment = LightningPayment::begin(&self.buyer, purchase.clone()).await?;
        match self.order(&purchase, &mut payment, request).await {
            Ok(prompt) => {
                deliver(
                    answer(prompt, payment, hide_usage),
                    &purchase.listing().offer.model,
                    stream,
                )
                .await
            }
            Err(error) => Ok(payment.end(Err(error)).await?),
        }
    }

    async fn recover(&self, _: &Journal) -> Result<(), infertab_broker::Error> {
        Ok(self.buyer.recover().await?)
    }
}
