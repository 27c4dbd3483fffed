//! Paying for an answer as it flows: one more window each time that the gateway asks.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use infertab_protocol::{
    Amount, Answer,
    flow::{Cut, Extension, WINDOW},
};

use super::{Reason, attempt::Sent, remedies::Remedies};
use crate::{
    Error,
    background::spawn,
    ticket::{LONGEST_ANSWER, State},
};

const SMALLEST_STEP: u64 = 16;

/// Answers one stream's asks in a task of its own, so that no chunk waits for a payment.
#[derive(Clone)]
pub(super) struct Extender(Arc<Mutex<Asks>>);

struct Asks {
    /// The latest count that is not answered yet, and the text that backs it.
    latest: Option<(u64, Answer)>,
    /// `None` while a task has it.
    pace: Option<Pace>,
}

#[derive(Clone, Copy)]
struct Pace {
    step: u64,
    cut: Option<Cut>,
}

impl Extender {
    pub(super) fn new() -> Self {
        let pace = Some(Pace { step: WINDOW, cut: None });
        Self(Arc::new(Mutex::new(Asks { latest: None, pace })))
    }

    fn asks(&self) -> MutexGuard<'_, Asks> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn ask(&self, sent: &Sent, used: u64, seen: &Answer) {
        let mut asks = self.asks();
        asks.latest = Some((used, seen.clone()));
        if let Some(pace) = asks.pace.take() {
            spawn(sent.clone().meet(self.clone(), pace));
        }
    }

    /// With no ask left, the task hands `pace` back.
    fn next(&self, pace: Pace) -> Option<(u64, Answer)> {
        let mut asks = self.asks();
        asks.pace = asks.latest.is_none().then_some(pace);
        asks.latest.take()
    }
}

impl Sent {
    async fn meet(self, extender: Extender, mut pace: Pace) {
        while let Some((used, seen)) = extender.next(pace) {
            if pace.cut.is_none() {
                let extended = self.extend(used, &seen, &mut pace.step).await;
                pace.cut = extended.err().and_then(|error| self.cut_by(&error));
            }
            if let Some(cut) = pace.cut {
                self.end(cut).await.ok();
            }
        }
    }

    /// `None` for a failure that may have passed by the next ask.
    fn cut_by(&self, error: &Error) -> Option<Cut> {
        let cut = match error {
            Error::Refused(fault) if matches!(fault.status, 408 | 429 | 500..) => return None,
            _ if matches!(error.code(), "provider_unreachable" | "rpc_unreachable") => return None,
            _ if error.code() == "over_budget" => Cut::OverBudget,
            _ => Cut::InsufficientBalance,
        };
        if let Some(log) = &self.send_options.log {
            log.cut(error);
        }
        Some(cut)
    }

    /// Allows a window beyond what has been used, as far as what has arrived bears that count out.
    /// Near the end of a budget its `step` shrinks.
    async fn extend(&self, used: u64, seen: &Answer, step: &mut u64) -> Result<(), Error> {
        let Self { inference, provider, id, .. } = self;
        let mut entry = inference.0.tab(*provider).await?;
        let used = used.min(inference.most_tokens(entry.tab(), *id, seen));
        let Some(ticket) = entry.tab().tickets.get(id).cloned() else { return Ok(()) };
        drop(entry);
        loop {
            let output = (used + WINDOW).min(ticket.most_output.unwrap_or(0).max(used) + *step);
            let mut grown = ticket.clone();
            grown.grow(output);
            match self.extend_to(output, grown.cost).await {
                Err(error) if error.code() == "over_budget" && *step > SMALLEST_STEP => *step /= 4,
                done => return done,
            }
        }
    }

    async fn extend_to(&self, output: u64, cost: Amount) -> Result<(), Error> {
        let Self { inference, provider, id, .. } = self;
        inference.room_for(cost, &self.send_options).await?;
        let mut remedies = Remedies::new(inference, *provider, &self.send_options);
        loop {
            let Some((extension, ceiling)) = self.allow(output, remedies.prepay).await? else {
                return Ok(());
            };
            remedies.ceiling = ceiling;
            match self.endpoint.extend(*id, &extension).await {
                Err(Error::Refused(fault)) if remedies.apply(&fault).await? => {}
                // The gateway will ask again.
                Err(Error::Refused(_)) if remedies.in_doubt => return Ok(()),
                done => return done,
            }
        }
    }

    /// Signs for `output` tokens in all, unless the request has ended. Returns the tab's ceiling too.
    async fn allow(&self, output: u64, prepay: bool) -> Result<Option<(Extension, Amount)>, Error> {
        let Self { inference, provider, id, send_options, .. } = self;
        let (mut entry, now) = (inference.0.tab(*provider).await?, inference.0.clock.now());
        // A store in memory would keep a change that is not saved.
        let tab = &mut entry.tab().clone();
        let Some(ticket) = tab.tickets.get_mut(id).filter(|ticket| ticket.state == State::Open)
        else {
            return Ok(None);
        };
        ticket.grow(output);
        ticket.lapses_at = ticket.lapses_at.max(now + LONGEST_ANSWER);
        if prepay {
            ticket.credit = Amount::ZERO;
        }
        let (output, service, model) =
            (ticket.most_output.unwrap_or(0), ticket.service.clone(), ticket.model.clone());

        let room = tab.needs(now, None).exposure;
        inference.within_budget(*provider, tab.retired + tab.accepted + room)?;
        inference.fund(tab, *provider, room, None, send_options).await?;
        let device = inference.device(tab, *provider, room).await?;
        let total = tab.raised(now, None);
        let voucher =
            device.signing(inference, tab, &service, &model, total, Reason::Extension(*id));
        send_options.tell(voucher, &mut *entry).await?;
        tab.total = total;
        let payment = inference.sign(&device, total, Extension::terms(*id, output, None));
        entry.tab().clone_from(tab);
        entry.commit().await?;
        Ok(Some((Extension { payment, output, cut: None }, tab.ceiling)))
    }

    /// Tells the gateway that no more will be allowed.
    pub(super) async fn end(&self, cut: Cut) -> Result<(), Error> {
        let Self { inference, provider, id, .. } = self;
        let mut entry = inference.0.tab(*provider).await?;
        let Some(device) = inference.current_device(entry.tab()).await? else { return Ok(()) };
        let payment =
            inference.sign(&device, entry.tab().total, Extension::terms(*id, 0, Some(cut)));
        // The total may hold another request's advance, which must be on disk before it leaves.
        entry.commit().await?;
        self.endpoint.extend(*id, &Extension { payment, output: 0, cut: Some(cut) }).await
    }
}
