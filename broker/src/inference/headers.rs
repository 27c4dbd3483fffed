use infertab_bindings::platform::boxed;
use infertab_protocol::{
    Address, Amount, B256, BILLING_HEADER, BillingHeader, Bounds, ChatId, Offer, Request, Route,
    Terms, flow::Flow, tuning::ADAPTER_PREFIX,
};

use super::{
    Body, Inference, Prompt, Reason, SendOptions,
    recovery::{ASK_EVERY, Inquiry},
};
use crate::{
    Error,
    endpoint::Endpoint,
    shared::random,
    tab::Tab,
    ticket::{LONGEST_ANSWER, State, Ticket},
};

/// How long a header can wait before it is sent, in seconds.
pub(super) const HEADER_LIFETIME: u64 = 600;
/// The input tokens allowed for fields that an HTTP client adds to a body, such as `stream`.
pub(super) const ADDED_BY_CLIENTS: u64 = 256;

/// The billing headers for one request.
#[derive(Clone, Debug)]
pub struct Headers {
    value: String,
    chat_id: ChatId,
}

impl Headers {
    /// The names and values to add to the request.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, &str)> {
        [(BILLING_HEADER, self.value.as_str())].into_iter()
    }

    /// The `id` that the response will have.
    pub fn chat_id(&self) -> ChatId {
        self.chat_id
    }
}

/// More about a request that the caller sends itself.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct HeaderOptions {
    /// The request's output limit times its `n`, when that is not the service's default.
    pub max_tokens: Option<u64>,
    /// Signs for the request's whole cost ahead. Use it for more requests at once than the
    /// provider's credit covers.
    pub prepay: bool,
}

impl Prompt<'_> {
    /// A ticket that has all that the request and the offer decide.
    fn ticket(self, offer: &Offer, flow: Option<Flow>, options: HeaderOptions) -> Ticket {
        let mut ticket = Ticket {
            service: offer.name.clone(),
            model: offer.model.clone(),
            prices: offer.prices,
            most_output: options.max_tokens,
            credit: if options.prepay { Amount::ZERO } else { offer.credit },
            flows: flow.is_some(),
            state: State::Open,
            ..Ticket::default()
        };
        let bounds = match self {
            Self::Text(text) => {
                Bounds::of_text(text, options.max_tokens.unwrap_or(offer.default_max_tokens.into()))
            }
            Self::Copy(body) | Self::Body(body) => {
                let mut request = body.request.with_default_limit(offer.default_max_tokens);
                let mut bounds = flow.map_or(request.bounds, |flow| flow.apply(&mut request));
                match self {
                    Self::Body(..) => ticket.body = Some(body.hash()),
                    _ => bounds.input += ADDED_BY_CLIENTS,
                }
                bounds.output = options.max_tokens.unwrap_or(bounds.output);
                ticket.most_output = Some(bounds.output);
                // The default limit is the provider's to change.
                let unlimited = !request.has_limit && request.choices > 0;
                ticket.limit = if unlimited { Request::NO_LIMIT } else { request.bounds.output };
                let adapter = request.model.filter(|name| name.starts_with(ADAPTER_PREFIX));
                ticket.model = adapter.unwrap_or(ticket.model);
                bounds
            }
        };
        Ticket {
            most_input: bounds.input,
            cost: bounds.cost(&offer.prices),
            input_fee: offer.prices.input * bounds.likely_input,
            tracked: ticket.body.is_some() || ticket.credit.is_zero(),
            ..ticket
        }
    }
}

pub(crate) struct Issued {
    pub(crate) headers: Headers,
    pub(super) endpoint: Endpoint,
    /// The terms to send beside them, if the answer is paid for as it flows.
    pub(super) flow: Option<Flow>,
    /// The tab's ceiling when the headers were signed.
    pub(super) ceiling: Amount,
    /// Whether the provider must find the grant on chain.
    pub(super) unsigned: bool,
}

impl Inference {
    /// Headers that pay for one request. `content` is all the text of its prompt: a bill for more
    /// tokens than that can be fails verification.
    ///
    /// The first call for a provider funds its sub-account, acknowledges its signer and makes a
    /// grant. Later calls use no network, apart from a top-up, a read every five minutes, and
    /// asking about responses that were lost.
    pub async fn request_headers(
        &self,
        provider: Address,
        service: &str,
        content: &str,
    ) -> Result<Headers, Error> {
        self.request_headers_with(provider, service, content, HeaderOptions::default()).await
    }

    /// Like [`request_headers`](Self::request_headers), with options.
    pub async fn request_headers_with(
        &self,
        provider: Address,
        service: &str,
        content: &str,
        options: HeaderOptions,
    ) -> Result<Headers, Error> {
        let send_options = self.0.send_options();
        Ok(self
            .issue(provider, service, Prompt::Text(content), options, &send_options)
            .await?
            .headers)
    }

    /// Headers for the request with this JSON body, which can hold pictures and tools. The client
    /// that sends it may write the JSON in its own way.
    pub async fn request_headers_for(
        &self,
        provider: Address,
        service: &str,
        route: Route,
        body: &[u8],
        options: HeaderOptions,
    ) -> Result<Headers, Error> {
        let (body, send_options) = (Body::parse(route, body)?, self.0.send_options());
        Ok(self
            .issue(provider, service, Prompt::Copy(&body), options, &send_options)
            .await?
            .headers)
    }

    /// What the requests in flight and this one need above the accepted fees, if the budget has it.
    fn room(&self, tab: &Tab, provider: Address, ticket: &Ticket) -> Result<Amount, Error> {
        let (cost, limit) = (ticket.cost, self.0.budget.per_request);
        if cost > limit {
            return Err(Error::RequestTooDear { cost, limit });
        }
        let room = tab.needs(self.0.clock.now(), Some(ticket)).exposure;
        self.within_budget(provider, tab.retired + tab.accepted + room).map(|()| room)
    }

    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    pub(crate) async fn issue<'a>(
        &self,
        provider: Address,
        service: &str,
        prompt: Prompt<'a>,
        options: HeaderOptions,
        send_options: &SendOptions,
    ) -> Result<Issued, Error>
    where
        'a: 'async_recursion,
    {
        // A long body takes a while to hash, so that comes before the tab is locked.
        let body = if let Prompt::Body(body) = prompt { body.hash() } else { B256::ZERO };
        let mut entry = self.0.tab(provider).await?;
        if !send_options.carried && !self.in_doubt(entry.tab(), Inquiry::Due).is_empty() {
            drop(entry);
            self.recover(provider, Inquiry::Due, send_options).await?;
            entry = self.0.tab(provider).await?;
        }
        let tab = entry.tab();
        let relisted =
            |offer: &Offer| send_options.listed.as_deref().is_some_and(|seen| seen != offer);
        if tab.services.get(service).is_some_and(|known| relisted(&known.offer)) {
            tab.mark_stale();
        }
        let offer = self.offer(tab, provider, service).await?;
        if relisted(&offer) {
            return Err(Error::Relisted);
        }
        let endpoint = match send_options.carried && self.0.vetting.is_none() {
            true => self.0.unvisited(&offer.url),
            false => self.0.endpoint(&offer.url)?,
        };
        let mut flow = None;
        if matches!(prompt, Prompt::Body(..)) && !send_options.carried {
            flow = Flow::of(&self.card(provider, &endpoint).await?);
            if send_options.listed.is_some() {
                let context = |flow: Option<Flow>| flow.map(|flow| flow.context);
                if context(flow) != context(send_options.flow) {
                    return Err(Error::Relisted);
                }
                flow = send_options.flow;
            }
        }
        let mut ticket = prompt.ticket(&offer, flow, options);
        // With no limit, an answer runs to the end of the budget, however near that is.
        if ticket.limit == Request::NO_LIMIT && self.room(tab, provider, &ticket).is_err() {
            flow = flow.map(|flow| flow.narrowed(offer.default_max_tokens));
            ticket = prompt.ticket(&offer, flow, options);
        }
        let room = self.room(tab, provider, &ticket)?;
        if let Some(recount) = &self.0.recount {
            let most = recount.prompt(&offer.model, prompt).unwrap_or(u64::MAX);
            ticket.most_input = ticket.most_input.min(most);
            ticket.hidden = recount.hidden(&offer.model, prompt);
        }

        // Once before money moves, and once for the signer that was in fact acknowledged.
        if self.0.vetting.is_some() {
            let signer = match tab.signer {
                Some(signer) => signer,
                None => self.0.chain.signer(provider).await?.unwrap_or_default(),
            };
            self.0.vet(provider, signer, &endpoint).await?;
        }
        let unheard = (!send_options.carried).then_some(&endpoint);
        ticket.signer = self.fund(tab, provider, room, unheard, send_options).await?;
        self.0.vet(provider, ticket.signer, &endpoint).await?;
        let device = self.device(tab, provider, room).await?;

        let now = self.0.clock.now();
        let terms = Terms {
            nonce: random()?,
            deadline: now + HEADER_LIFETIME,
            service: service.into(),
            prices: offer.prices,
            body,
        };
        let total = tab.raised(now, Some(&ticket));
        let header = BillingHeader { payment: self.sign(&device, total, terms.hash()), terms };
        let chat_id = header.chat_id();
        let reason = Reason::Request(chat_id, &header);
        let voucher = device.signing(self, tab, service, &ticket.model, total, reason);
        send_options.tell(voucher, &mut *entry).await?;
        let tab = entry.tab();
        tab.total = total;
        ticket.voucher = header.payment.voucher().hash();
        ticket.deadline = header.terms.deadline;
        // A process can be killed, and a caller has until the deadline to verify.
        (ticket.lapses_at, ticket.ask_at) = match ticket.body {
            Some(_) => (ticket.deadline + LONGEST_ANSWER, now + ASK_EVERY),
            None => (ticket.deadline, ticket.deadline + 1),
        };
        ticket.pays_if_lost = tab.covers_another_loss(self.0.budget, now);
        tab.record(chat_id, ticket, now);
        let ceiling = tab.ceiling;
        entry.commit().await?;
        let (headers, unsigned) =
            (Headers { value: header.encode(), chat_id }, device.grant.signature.is_none());
        Ok(Issued { headers, endpoint, flow, ceiling, unsigned })
    }
}
