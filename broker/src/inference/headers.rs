use infertab_protocol::{
    Address, Amount, BILLING_HEADER, BillingHeader, Bounds, ChatId, Offer, Request, Route, Terms,
    keccak256, tuning::ADAPTER_PREFIX,
};

use super::{Errand, Inference, Reason, Signing};
use crate::{
    Error,
    broker::random,
    endpoint::Endpoint,
    ticket::{State, Ticket},
};

/// How long a header can wait before it is sent, in seconds.
pub(super) const HEADER_LIFETIME: u64 = 600;
/// How long past its deadline a request that the broker sent may still be running.
const LONGEST_ANSWER: u64 = 1800;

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

/// What the broker knows of a request.
#[derive(Clone, Copy)]
pub(crate) enum Prompt<'a> {
    Text(&'a str),
    Body(Route, &'a [u8]),
}

pub(crate) struct Issued {
    pub(crate) headers: Headers,
    pub(super) endpoint: Endpoint,
    /// The tab's ceiling when the headers were signed.
    pub(super) ceiling: Amount,
}

impl Inference {
    /// Headers that pay for one request. `content` is all the text of its prompt: a bill for more
    /// tokens than that can be fails verification.
    ///
    /// The first call for a provider funds its sub-account, acknowledges its signer and makes a
    /// grant. Later calls use no network, apart from a top-up and a read every five minutes.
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
        let errand = self.0.errand();
        Ok(self.issue(provider, service, Prompt::Text(content), options, &errand).await?.headers)
    }

    pub(crate) async fn issue(
        &self,
        provider: Address,
        service: &str,
        prompt: Prompt<'_>,
        options: HeaderOptions,
        errand: &Errand,
    ) -> Result<Issued, Error> {
        let mut entry = self.0.tab(provider).await?;
        let tab = entry.tab();
        let relisted = |offer: &Offer| errand.listed.as_deref().is_some_and(|seen| seen != offer);
        if tab.services.get(service).is_some_and(|known| relisted(&known.offer)) {
            tab.mark_stale();
        }
        let offer = self.offer(tab, provider, service).await?;
        if relisted(&offer) {
            return Err(Error::Relisted);
        }
        let mut model = offer.model.clone();
        let (bounds, body) = match prompt {
            Prompt::Text(text) => (
                Bounds::of_text(
                    text,
                    options.max_tokens.unwrap_or(offer.default_max_tokens.into()),
                ),
                None,
            ),
            Prompt::Body(route, body) => {
                let request = Request::parse(route, body, offer.default_max_tokens)?;
                model =
                    request.model.filter(|name| name.starts_with(ADAPTER_PREFIX)).unwrap_or(model);
                (request.bounds, Some(keccak256(body)))
            }
        };
        let (cost, limit) = (bounds.cost(&offer.prices), self.0.budget.per_request);
        if cost > limit {
            return Err(Error::RequestTooDear { cost, limit });
        }
        let credit = if options.prepay { Amount::ZERO } else { offer.credit };
        let mut ticket = Ticket {
            service: service.into(),
            model,
            prices: offer.prices,
            body,
            most_input: bounds.input,
            most_output: body.map(|_| bounds.output).or(options.max_tokens),
            cost,
            input_fee: offer.prices.input * bounds.likely_input,
            credit,
            tracked: body.is_some() || credit.is_zero(),
            state: State::Open,
            ..Ticket::default()
        };

        if let Some(recount) = &self.0.recount {
            let most = recount.prompt(&offer.model, prompt).unwrap_or(u64::MAX);
            ticket.most_input = ticket.most_input.min(most);
            ticket.hidden = recount.hidden(&offer.model, prompt);
        }

        let room = tab.needs(self.0.clock.now(), Some(&ticket)).exposure;
        self.within_budget(provider, tab.retired + tab.accepted + room)?;
        let endpoint = match errand.carried && self.0.vetting.is_none() {
            true => self.0.unvisited(&offer.url),
            false => self.0.endpoint(&offer.url)?,
        };
        // Once before money moves, and once for the signer that was in fact acknowledged.
        if self.0.vetting.is_some() {
            let signer = match tab.signer {
                Some(signer) => signer,
                None => self.0.chain.signer(provider).await?.unwrap_or_default(),
            };
            self.0.vet(provider, signer, &endpoint).await?;
        }
        ticket.signer = self.fund(tab, provider, room, errand.most_top_up).await?;
        self.0.vet(provider, ticket.signer, &endpoint).await?;
        let device = self.device(tab, provider, room).await?;

        let now = self.0.clock.now();
        let terms = Terms {
            nonce: random()?,
            deadline: now + HEADER_LIFETIME,
            service: service.into(),
            prices: offer.prices,
            body: body.unwrap_or_default(),
        };
        let total = tab.raised(now, Some(&ticket));
        let header = BillingHeader { payment: self.sign(&device, total, terms.hash()), terms };
        if let Some(witness) = &errand.witness {
            let signing = Signing {
                domain: self.0.chain.domain(),
                grant: device.grant.message,
                service,
                model: &ticket.model,
                accepted: tab.accepted,
                raised: total - tab.total,
                reason: Reason::Request(&header),
            };
            witness.signing(signing).await?;
        }
        tab.total = total;
        ticket.voucher = header.payment.voucher().hash();
        ticket.lapses_at = header.terms.deadline + body.map_or(0, |_| LONGEST_ANSWER);
        let chat_id = header.chat_id();
        tab.record(chat_id, ticket, now);
        let ceiling = tab.ceiling;
        entry.save().await?;
        Ok(Issued { headers: Headers { value: header.encode(), chat_id }, endpoint, ceiling })
    }
}
