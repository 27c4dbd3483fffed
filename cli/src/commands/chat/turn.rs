//! Asking, showing an answer as it flows, and saying what it cost.

use std::sync::Arc;

use anyhow::{Result, bail};
use clap::Args;
use futures::StreamExt;
use infertab_broker::{
    Route,
    journal::Coverage,
    routing::{Delivery, Listing, Routed, Router},
};
use infertab_markets::lightning::SAT;
use infertab_protocol::{Amount, Answer, flow::CUT_FIELD, text::one_line};
use serde::Serialize;
use serde_json::{Value, json};

use super::choice::Target;
use crate::{
    commands::billing,
    output::{Output, currency_with_id, note, spinner, write_out},
};

#[derive(Args)]
pub(super) struct Sampling {
    /// A system message
    #[arg(long, value_name = "TEXT")]
    system: Option<String>,
    /// The longest answer [default: to the model's end]
    #[arg(long, value_name = "TOKENS", value_parser = clap::value_parser!(u32).range(1..))]
    max_tokens: Option<u32>,
    /// The sampling temperature
    #[arg(long)]
    temperature: Option<f64>,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Turn {
    id: String,
    content: String,
    verified: bool,
    /// What the provider's signature covers, in a market where that varies.
    #[serde(skip_serializing_if = "Option::is_none")]
    signed: Option<Coverage>,
    #[serde(skip)]
    pub(super) is_stopped: bool,
    pub(super) fee: Amount,
    pub(super) currency: String,
    provider: String,
    market: &'static str,
    receipt: Value,
    finish_reason: Option<String>,
    /// What the broker said, if it ended the answer.
    #[serde(skip_serializing_if = "Option::is_none")]
    cut: Option<String>,
    /// Why the answer ends before the model had finished, whoever ended it.
    #[serde(skip_serializing_if = "Option::is_none")]
    incomplete: Option<String>,
}

pub(super) struct Conversation {
    router: Router,
    target: Target,
    sampling: Sampling,
    output: Output,
    /// The turns that were paid for.
    history: Vec<Value>,
    /// Who gave the last answer.
    last: Option<Arc<Listing>>,
}

fn message(role: &str, content: &str) -> Value {
    json!({"role": role, "content": content})
}

impl Turn {
    /// Takes in a chunk, and returns its text.
    fn absorb(&mut self, chunk: &str) -> String {
        let (chunk, mut piece): (Value, _) =
            (serde_json::from_str(chunk).unwrap_or_default(), Answer::default());
        piece.absorb(&chunk["choices"]);
        let text = piece.text();
        self.content += &text;
        if let Some(id) = chunk["id"].as_str() {
            self.id = id.into();
        }
        let latest = |field: &Value, earlier: &mut Option<String>| {
            *earlier = field.as_str().map(one_line).or(earlier.take());
        };
        latest(&chunk[CUT_FIELD]["message"], &mut self.cut);
        latest(&chunk["choices"][0]["finish_reason"], &mut self.finish_reason);
        text
    }

    fn why_incomplete(&self, limit: Option<u32>, written: Option<u64>) -> Option<String> {
        let is_own_limit = |limit: &u32| written.is_none_or(|count| count >= (*limit).into());
        Some(match (&self.cut, self.finish_reason.as_deref(), limit.filter(is_own_limit)) {
            (Some(cut), ..) => cut.clone(),
            _ if self.is_stopped => "it was stopped".into(),
            (_, Some("length"), Some(limit)) => format!("it reached --max-tokens {limit}"),
            (_, Some("length"), None) => {
                "it reached the provider's output limit or the end of the model's context. Raise the first with --max-tokens, or send less".into()
            }
            (_, Some("content_filter"), _) => "the provider's content filter ended it".into(),
            (_, Some("abort" | "error"), _) => "the provider's engine broke it off".into(),
            _ => return None,
        })
    }
}

impl Conversation {
    pub(super) fn new(router: Router, target: Target, sampling: Sampling, output: Output) -> Self {
        Self { router, target, sampling, output, history: Vec::new(), last: None }
    }

    pub(super) fn model(&self) -> &str {
        &self.target.model
    }

    pub(super) fn clear(&mut self) {
        self.history.clear();
    }

    async fn send(&self, question: &Value) -> Result<Routed> {
        let Sampling { system, max_tokens, temperature } = &self.sampling;
        let system = system.as_deref().map(|text| message("system", text));
        let messages: Vec<_> = system.iter().chain(&self.history).chain([question]).collect();
        let mut request = json!({"model": self.model(), "messages": messages, "stream": true});
        if let Some(limit) = max_tokens {
            request["max_completion_tokens"] = json!(limit);
        }
        if let Some(temperature) = temperature {
            request["temperature"] = json!(temperature);
        }
        let body = request.to_string().into_bytes();
        Ok(match &self.target.listing {
            Some(listing) => self.router.send_to(listing, Route::Chat, &body, None).await?,
            None => self.router.send(Route::Chat, &body, None).await?,
        })
    }

    /// Streams one answer, and adds the turn to the conversation when it is paid.
    pub(super) async fn ask(&mut self, prompt: &str) -> Result<Turn> {
        let (question, prints) = (message("user", prompt), !self.output.json);
        let mut interrupt = std::pin::pin!(crate::signals::stop_requested()?);
        let mut wait = Some(spinner("Waiting for the provider"));
        let Routed { listing, delivery, billing, .. } = tokio::select! {
            routed = self.send(&question) => routed?,
            () = &mut interrupt => bail!("stopped before the answer began. A top-up may have been on its way, which `infertab ledger show` would show"),
        };
        let is_new = self.last.replace(listing.clone()).is_none_or(|last| last != listing);
        if prints && is_new && self.target.listing.is_none() {
            note(format!("Answered by {}, in {}.", listing.seller, listing.market));
        }
        let mut chunks = match delivery {
            Delivery::Stream(chunks) => chunks,
            Delivery::Whole(json) => futures::stream::iter([Ok(String::from_utf8(json)?)]).boxed(),
        };
        let (provider, currency) = (listing.seller.clone(), listing.currency.clone());
        let mut turn = Turn { provider, currency, market: listing.market, ..Turn::default() };
        let failure = loop {
            match tokio::select! { chunk = chunks.next() => chunk, () = &mut interrupt => None } {
                Some(Ok(chunk)) => {
                    let text = turn.absorb(&chunk);
                    if prints && !text.is_empty() {
                        wait = None;
                        write_out(&text);
                    }
                }
                end => break end.and_then(Result::err),
            }
        };
        drop((wait, chunks));
        let is_shown = prints && !turn.content.is_empty();
        if is_shown {
            write_out("\n");
        }
        let bill = billing.bill().await;
        if let Some(error) = failure {
            if is_shown {
                note("The answer above is incomplete or unverified, because of this:");
            }
            return Err(error.into());
        }
        let on_lightning = turn.currency == SAT;
        turn.is_stopped = bill.as_ref().is_none_or(|bill| !bill.complete);
        turn.signed = bill.as_ref().and_then(|bill| Coverage::of(&bill.proof));
        let is_bound = turn.signed.is_none_or(|signed| signed == Coverage::Request);
        turn.verified = !turn.is_stopped && !on_lightning && is_bound;
        let written = bill.as_ref().map(|bill| bill.usage.output_tokens).filter(|count| *count > 0);
        turn.incomplete = turn.why_incomplete(self.sampling.max_tokens, written);
        if let Some(bill) = &bill {
            (turn.fee, turn.receipt) = (bill.fee, bill.proof["receipt"]["message"].clone());
            self.history.extend([question, message("assistant", &turn.content)]);
        }
        if prints {
            turn.incomplete.iter().for_each(|why| note(format!("The answer is incomplete: {why}")));
            note(match &bill {
                None if on_lightning => {
                    "stopped. `infertab usage` shows what was paid ahead".into()
                }
                None if turn.market == infertab_zerog::MARKET => {
                    "stopped. The provider may bill the whole answer, so budgets count that".into()
                }
                None => "stopped, and nothing was paid".into(),
                Some(bill) if on_lightning => format!("paid {} sats", bill.fee),
                Some(bill) => billing::mark(bill, &currency_with_id(&turn.currency)),
            });
        }
        Ok(turn)
    }
}
