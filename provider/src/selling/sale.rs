//! One sale, whichever door it came through: admit, engine, meter, receipt.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::{OptionFuture, pending};
use infertab_protocol::{
    Amount, Assembly, B256, Bounds, ChatId, Fault, Outcome, Receipt, Request, SignedReceipt, Usage,
    flow::{Cut, Flow, Note},
    keccak256,
    sse::Event,
};
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::{
    Delivery,
    accounts::admit::{context_changed, stopping},
    config::seconds,
    engine::{self, Adapter, Output, Prefixes, Prepared},
    selling::{
        gateway::{Gateway, Order, Payer, ServiceOnSale},
        meter::{Meter, UNSEEN},
        outlet::Outlet,
        window::Window,
    },
};

/// An admitted request, which must end in a receipt.
struct Sale<'a> {
    gateway: &'a Gateway,
    order: &'a Order,
    adapter: Option<Adapter>,
    body: B256,
    /// Whether the customer asked for a stream. The engine may be asked for one even so.
    streamed: bool,
    has_tools: bool,
    meter: Meter,
    /// Set when a repeated prompt costs less.
    prefixes: Option<Prefixes>,
    window: Option<Window<'a>>,
    began: Instant,
}

/// Why a sale has no whole answer.
enum Unfinished {
    /// The customer has hung up, or has stopped reading.
    Left,
    Failed(Fault),
}

impl From<Fault> for Unfinished {
    fn from(fault: Fault) -> Self {
        Self::Failed(fault)
    }
}

impl Gateway {
    /// The sale runs in a task of its own, so a customer who hangs up cannot keep it from ending.
    pub(crate) async fn sell(
        self: &Arc<Self>,
        order: Order,
        body: Bytes,
    ) -> Result<Delivery, Fault> {
        let ((outlet, delivery), gateway) = (Outlet::new(&self.limits), self.clone());
        self.running.spawn(async move {
            // An admission that is cut short and still goes through is released as abandoned. Only
            // a customer with flow terms takes a 402 from inside a stream.
            let opening = async { Ok(gateway.open(&order, body).await?) };
            match gateway.attend(&outlet, order.flow.is_some(), opening).await {
                Ok((sale, body)) => sale.run(body, outlet).await,
                Err(Unfinished::Failed(fault)) => outlet.fail(fault, None).await,
                Err(Unfinished::Left) => {}
            }
        });
        delivery.await
    }

    async fn open<'a>(&'a self, order: &'a Order, body: Bytes) -> Result<(Sale<'a>, Bytes), Fault> {
        let ServiceOnSale { offer, engine, .. } = &*order.on_sale;
        let (mut request, fields) = order.on_sale.read(order.route, &body)?;
        let streamed = request.stream;
        let first = match order.flow {
            Some(flow) => first_window(&order.on_sale, flow, &mut request)?,
            None => request.bounds,
        };
        let adapter = match request.model.as_deref().filter(|model| *model != offer.model) {
            Some(model) => Some(self.adapter(order, model).await?),
            None => None,
        };
        let model = adapter.as_ref().map_or(&offer.model, |adapter| &adapter.name);
        let Prepared { mut fields, shown, answers_each } =
            engine.prepare(fields, &request, model)?;
        let (hash, mut window) = (keccak256(body), None);
        let id = match &order.payer {
            Payer::Ledger(signed) => {
                let output = order.flow.map(|_| first.output);
                self.admission
                    .admit(signed, offer, hash, first.cost(&offer.prices), output)
                    .await?;
                window = output.map(|first| {
                    Window::new(&self.admission, signed, first, request.bounds.output)
                });
                signed.id
            }
            Payer::External(method) => {
                method.admit(&request).await?;
                ChatId::of_guest(method.id())
            }
        };
        let (secret, prices) = (order.payer.secret(&self.signer), order.prices());
        let (has_discount, now) =
            (prices.cached_input < prices.input, self.admission.accounts.clock.now());
        let (caching, prefixes) = engine.isolate(&mut fields, &request, secret, has_discount, now);
        let (meter, began) =
            (Meter::new(id, request, shown, caching, answers_each), Instant::now());
        Ok((
            Sale {
                gateway: self,
                order,
                adapter,
                body: hash,
                streamed,
                has_tools: fields.raw("tools").is_some_and(|tools| tools.get().contains('{')),
                meter,
                prefixes,
                window,
                began,
            },
            fields.to_json().into(),
        ))
    }

    async fn adapter(&self, order: &Order, model: &str) -> Result<Adapter, Fault> {
        let adapter = match (&self.tuning_service, &order.payer) {
            (Some(tuning_service), Payer::Ledger(signed)) => {
                tuning_service.adapter(signed.user(), &order.on_sale.offer.name, model).await?
            }
            _ => None,
        };
        adapter.ok_or_else(|| order.on_sale.other_model())
    }

    /// Runs `work` until the customer has left or the provider must stop.
    async fn attend<T>(
        &self,
        outlet: &Outlet,
        keep_alive: bool,
        work: impl Future<Output = Result<T, Unfinished>>,
    ) -> Result<T, Unfinished> {
        tokio::select! {
            biased;
            () = outlet.left() => Err(Unfinished::Left),
            () = self.closing.cancelled() => Err(stopping().into()),
            never = outlet.keep_alive(), if keep_alive => match never {},
            result = work => result,
        }
    }
}

/// Fits `request` to its flow terms, and returns the bounds to admit it for.
fn first_window(
    on_sale: &ServiceOnSale,
    mut flow: Flow,
    request: &mut Request,
) -> Result<Bounds, Fault> {
    let agreed = flow.apply(&mut request.clone());
    flow.context = on_sale.card().context_length;
    let first = flow.apply(request);
    // Only a stream can be paid for in steps, so a longer whole answer is put together from one.
    request.stream |= first.output < request.bounds.output;
    if first.input > agreed.input { Err(context_changed()) } else { Ok(first) }
}

impl Sale<'_> {
    async fn run(mut self, body: Bytes, outlet: Outlet) {
        let (gateway, window) = (self.gateway, self.window);
        let keep_alive = self.streamed || window.is_some();
        let given_up = async {
            match window {
                Some(window) => window.given_up().await,
                None => pending().await,
            }
        };
        let answered = tokio::select! {
            answered = gateway.attend(&outlet, keep_alive, self.answer(body, &outlet)) => answered,
            () = given_up => Err(Unfinished::Left),
        };
        let outcome = match &answered {
            Ok(_) => Outcome::Completed,
            // A customer who leaves before the first chunk has had nothing, and pays nothing.
            Err(Unfinished::Left) if outlet.has_delivered() => Outcome::Cancelled,
            Err(_) => Outcome::Failed,
        };
        if !matches!(&answered, Err(Unfinished::Failed(fault)) if fault.status != 502) {
            self.remember_prompt(outcome);
        }
        match (answered, self.end(outcome).await) {
            (Ok(whole), Ok(receipt)) => outlet.finish(whole, receipt).await,
            (Err(Unfinished::Left), _) => {}
            (Err(Unfinished::Failed(fault)), receipt) => outlet.fail(fault, receipt.ok()).await,
            (Ok(_), Err(fault)) => outlet.fail(fault, None).await,
        }
    }

    /// Returns the body of a whole response. A stream has then been passed on.
    async fn answer(&mut self, body: Bytes, outlet: &Outlet) -> Result<Option<String>, Unfinished> {
        let Order { on_sale, route, .. } = self.order;
        match on_sale.engine.call(*route, body, self.adapter.as_ref()).await? {
            Output::Stream(stream) => self.relay(stream, outlet).await,
            // The stream is open by now, and this customer cannot take a whole response in it.
            Output::Whole(_) if self.window.is_none() && outlet.is_open() => {
                Err(engine::failure("it does not stream").into())
            }
            Output::Whole(body) => {
                let body = self.meter.whole(&body)?;
                self.show_in_steps(outlet).await?;
                Ok(Some(body))
            }
        }
    }

    /// An engine that does not stream can be past the window at once. The customer then sees as much
    /// of the text as it has allowed, until it has allowed all.
    async fn show_in_steps(&mut self, outlet: &Outlet) -> Result<(), Unfinished> {
        let (all, answer) = (self.meter.usage().output_tokens, &self.meter.answer);
        if self.usage().output_tokens == all {
            return Ok(());
        }
        let (text, mut shown) = (answer.text() + &answer.extras(), 0);
        while self.usage().output_tokens < all {
            let used = self.usage().output_tokens + 1;
            let end = text.ceil_char_boundary((text.len() as u64 * used / all) as usize);
            let piece = draft(json!({"choices": [{"text": text[shown..end]}]}).to_string());
            if self.keep_up(used, &mut vec![piece], true, outlet).await?.is_some() {
                return Err(Unfinished::Left);
            }
            shown = end;
        }
        Ok(())
    }

    async fn relay(
        &mut self,
        mut stream: engine::Stream,
        outlet: &Outlet,
    ) -> Result<Option<String>, Unfinished> {
        let mut assembly = (!self.streamed).then(Assembly::default);
        let (mut passed, mut unsent, mut cut) = (Vec::new(), Vec::new(), None);
        while !self.meter.done {
            let metered = match &cut {
                Some(why) => {
                    let chunk = json!({"created": self.gateway.admission.accounts.clock.now(), "model": self.model()});
                    self.meter.cut(why, self.usage(), chunk, &mut passed)
                }
                // One line at a time, so that no more than one chunk passes what is allowed.
                None => stream.line().await.and_then(|line| self.meter.stream(&line, &mut passed)),
            };
            for event in passed.drain(..) {
                match (&mut assembly, event) {
                    (Some(assembly), Event::Data(chunk)) => {
                        assembly.add(&chunk);
                        unsent.push(draft(chunk));
                    }
                    (Some(_), Event::Comment(_)) => {}
                    (None, event) => unsent.push(event),
                }
            }
            if let Err(fault) = metered {
                // A request can make an engine send an error, hang up or crash at its answer's end,
                // so what the customer has by then is sold.
                let has_output = outlet.has_delivered() && self.meter.counted().1 > 0;
                if !has_output || cut.is_some() {
                    return Err(fault.into());
                }
                tracing::warn!(
                    status = fault.status,
                    "an engine failed in the middle of an answer"
                );
                cut = Some(incomplete("engine_error", engine::reason_of(&fault)));
                continue;
            }
            let used = self.window.map_or(0, |_| self.meter.usage().output_tokens);
            let due = self.streamed || outlet.is_open();
            cut = match self.keep_up(used, &mut unsent, due, outlet).await? {
                Some(why) => Some(json!({"code": why, "message": why.message()})),
                None if self.meter.runs_unseen(self.has_tools) => {
                    Some(incomplete("unseen_output", UNSEEN))
                }
                None => None,
            };
        }
        Ok(assembly.map(|assembly| self.meter.assembled(assembly.finish())))
    }

    /// Sends what is `unsent`, if it is `due` or more must be asked for. Then waits until `used`
    /// tokens are allowed, or says why they will not be.
    async fn keep_up(
        &mut self,
        used: u64,
        unsent: &mut Vec<Event>,
        due: bool,
        outlet: &Outlet,
    ) -> Result<Option<Cut>, Unfinished> {
        let ask = self.window.as_mut().and_then(|window| window.ask(used));
        if (due || ask.is_some()) && !outlet.send(unsent.drain(..).chain(ask)).await {
            return Err(Unfinished::Left);
        }
        let patience = seconds(self.gateway.limits.payment_seconds);
        let held = self.window.as_ref().map(|window| window.hold(used, outlet, patience));
        Ok(OptionFuture::from(held).await.flatten())
    }

    /// Notes a prompt that the engine has not refused, for the discount of the payer's next ones.
    fn remember_prompt(&self, outcome: Outcome) {
        let Some(prefixes) = &self.prefixes else { return };
        // A guess at the count grows with padding, which would then earn a discount.
        let billed = if self.meter.has_input_count() { self.usage().input_tokens } else { 0 };
        let billed = (outcome != Outcome::Failed).then_some(billed);
        self.order.on_sale.engine.remember(
            prefixes,
            billed,
            self.gateway.admission.accounts.clock.now(),
        );
    }

    fn model(&self) -> &str {
        self.adapter.as_ref().map_or(&self.order.on_sale.offer.model, |adapter| &adapter.name)
    }

    /// What to bill: what was metered, as far as it was allowed.
    fn usage(&self) -> Usage {
        let (usage, allowed) = (self.meter.usage(), self.window.map(|window| window.allowed()));
        Usage { output_tokens: usage.output_tokens.min(allowed.unwrap_or(u64::MAX)), ..usage }
    }

    /// Signs the receipt and stores it, before the customer sees it.
    async fn end(&self, outcome: Outcome) -> Result<SignedReceipt, Fault> {
        let (Order { on_sale, payer, .. }, accounts) =
            (self.order, &self.gateway.admission.accounts);
        let offer = &on_sale.offer;
        let usage = if outcome == Outcome::Failed { Usage::default() } else { self.usage() };
        let voucher = match payer {
            Payer::Ledger(signed) => signed.voucher,
            Payer::External(method) => method.id(),
        };
        let prices = self.order.prices();
        let fee = prices.fee(usage);
        let receipt = Receipt {
            voucher,
            model: self.model().into(),
            request: self.body,
            response: self.meter.transcript.hash(),
            answer: keccak256(self.meter.answer.text()),
            extras: keccak256(self.meter.answer.extras()),
            usage,
            prices,
            fee,
            outcome,
        }
        .sign(accounts.chain.domain(), &self.gateway.signer);
        // The metrics count fees in the ledger's coin alone.
        let (user, counted) = match payer {
            Payer::Ledger(signed) => {
                self.gateway.admission.finish(signed, &receipt).await?;
                (signed.user().to_string(), fee)
            }
            Payer::External(method) => {
                method.finish(&receipt).await?;
                ("guest".into(), Amount::ZERO)
            }
        };
        let seconds = self.began.elapsed().as_secs_f64();
        accounts.metrics.sold(
            &offer.name,
            &Receipt { fee: counted, ..receipt.message.clone() },
            seconds,
        );
        let (input, output) = (usage.input_tokens, usage.output_tokens);
        tracing::info!(service = offer.name, %user, ?outcome, input, output, %fee, seconds, "sale");
        let is_cut =
            |bound| outcome != Outcome::Failed || (self.meter.has_withheld && bound == "text");
        let cuts = self.meter.unbilled(usage).into_iter();
        for (bound, tokens) in cuts.filter(|(bound, tokens)| *tokens > 0 && is_cut(*bound)) {
            accounts.metrics.bill_cut(&offer.name, bound, tokens);
            tracing::warn!(service = offer.name, %user, bound, tokens, "a bound has cut a bill");
        }
        Ok(receipt)
    }
}

/// What a response says when the engine is why it was cut.
fn incomplete(code: &str, reason: &str) -> Value {
    let message = format!("the answer may be incomplete, because the engine failed: {reason}");
    json!({"code": code, "message": message})
}

fn draft(chunk: String) -> Event {
    Event::Comment(Note::Draft(chunk).encode())
}
