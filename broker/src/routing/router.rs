use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use infertab_protocol::{Amount, Bounds, Currency, FaultCode, ModelCard, Route, SignedStatement};
use tokio::time::Instant;

use super::{
    Billing, Delivery, Listing, Market, Preference, RouteError, Rules,
    adapters::{Adapters, job_of},
    affinity::Affinity,
    candidate::Candidate,
    catalog::Catalog,
    error::Blame,
    objections,
    recording::Recording,
    refusal::Refusal,
    request::RoutedRequest,
};
use crate::{Error, evidence::EvidenceFolder, journal::Journal, shared::random};

/// How many sellers one request is sent to. Each new one costs a transaction.
const MOST_ATTEMPTS: usize = 5;
const PROBED_TOGETHER: usize = 16;

/// Sets up a [`Router`].
#[must_use]
pub struct RouterBuilder(Shared);

/// Sends each request to the best provider of its model. Clones share everything.
#[derive(Clone)]
pub struct Router(Arc<Shared>);

struct Shared {
    catalogs: Vec<Arc<Catalog>>,
    journal: Journal,
    rules: Rules,
    affinity: Affinity,
    adapters: Adapters,
    evidence: Option<EvidenceFolder>,
}

/// An answer that has begun.
#[non_exhaustive]
pub struct Routed {
    /// Who gives it.
    pub listing: Arc<Listing>,
    /// The answer.
    pub delivery: Delivery,
    /// What it cost.
    pub billing: Billing,
}

impl RouterBuilder {
    /// Adds a market whose prices are in the coin of the rules.
    pub fn market(self, market: impl Market + 'static) -> Self {
        self.market_at(market, Amount::COIN)
    }

    /// Adds a market with a currency of its own, of which one unit counts as `worth` coins.
    pub fn market_at(mut self, market: impl Market + 'static, worth: Amount) -> Self {
        self.0.catalogs.push(Arc::new(Catalog::new(Arc::new(market), worth)));
        self
    }

    /// Gathers [evidence](crate::evidence) for model audits, which stores prompts and answers.
    pub fn keep_evidence(mut self, folder: EvidenceFolder) -> Self {
        self.0.evidence = Some(folder);
        self
    }

    /// Makes the router.
    pub fn build(self) -> Router {
        Router(Arc::new(self.0))
    }
}

impl Router {
    /// Starts setting up a router that keeps its spending and budgets in `journal`.
    pub fn builder(journal: Journal, rules: Rules) -> RouterBuilder {
        RouterBuilder(Shared {
            catalogs: Vec::new(),
            journal,
            rules,
            affinity: Affinity::default(),
            adapters: Adapters::default(),
            evidence: None,
        })
    }

    /// The journal.
    pub fn journal(&self) -> &Journal {
        &self.0.journal
    }

    /// The rules.
    pub fn rules(&self) -> &Rules {
        &self.0.rules
    }

    /// What the rules and the budgets are in: the ledger's currency, where there is one.
    pub fn currency(&self) -> Currency {
        let named = self.0.catalogs.iter().find_map(|catalog| catalog.market.budget_currency());
        named.unwrap_or_default()
    }

    /// Every listing, each with the reason why it is ruled out, if it is.
    pub async fn listings(&self) -> Result<Vec<(Arc<Listing>, Option<String>)>, RouteError> {
        let judged = self.judge(self.candidates(None, |_| true).await?).await?;
        Ok(judged
            .into_iter()
            .map(|(candidate, objection)| (candidate.listing, objection))
            .collect())
    }

    /// The user's deployed adapters that the rules allow, each as its `model` and its service.
    /// One that cannot be found out about within five seconds is left out.
    pub async fn adapters(&self) -> Vec<(String, Arc<Listing>)> {
        let asked = self.0.catalogs.iter().map(|catalog| catalog.market.deployments(None));
        let found =
            tokio::time::timeout(Duration::from_secs(5), futures::future::join_all(asked)).await;
        let (listings, mut adapters) = (self.listings().await.unwrap_or_default(), Vec::new());
        for deployment in found.into_iter().flatten().flatten().flatten() {
            let allowed =
                listings.iter().find(|(it, objection)| objection.is_none() && deployment.is_on(it));
            adapters
                .extend(allowed.map(|(listing, _)| (deployment.job.adapter(), listing.clone())));
        }
        adapters
    }

    /// Asks a service for free whether it could take a request, and times the reply.
    pub async fn probe(&self, listing: &Listing) -> Result<Duration, String> {
        let candidate = self.find(listing).await.map_err(|error| error.to_string())?;
        let began = Instant::now();
        candidate.probe(began).await.map(|()| began.elapsed()).map_err(|unwell| unwell.reason)
    }

    /// What a service says about its model. It is free, and takes at most five seconds. A service
    /// that does not reply gets an empty card.
    pub async fn card(&self, listing: &Listing) -> ModelCard {
        let Ok(candidate) = self.find(listing).await else { return ModelCard::default() };
        candidate.card().await.unwrap_or_default()
    }

    /// What a service's signer states that it runs. It is free, and takes at most five seconds.
    pub async fn statement(&self, listing: &Listing) -> Option<SignedStatement> {
        self.find(listing).await.ok()?.statement().await
    }

    /// Sends the JSON `body` to a provider of its `model`, and to the next if that one fails before
    /// its first byte. `key` names the journal's key whose budgets also apply.
    pub async fn send(
        &self,
        route: Route,
        body: &[u8],
        key: Option<&str>,
    ) -> Result<Routed, RouteError> {
        self.send_parsed(&RoutedRequest::new(route, Bytes::copy_from_slice(body), key)?).await
    }

    /// Like [`send`](Self::send), for a caller that has read the request itself.
    pub async fn send_parsed(&self, asked: &RoutedRequest) -> Result<Routed, RouteError> {
        let model = asked.request().model.as_deref().ok_or(RouteError::NoModel)?;
        match self.try_each(asked, model, None).await {
            Err(RouteError::UnknownModel(_) | RouteError::Broker(Error::Relisted)) => {
                self.try_each(asked, model, Some(asked.began)).await
            }
            done => done,
        }
    }

    /// For a request that a budget has refused: a sentence that says which part of it costs most.
    pub async fn largest_part(&self, asked: &RoutedRequest) -> Option<String> {
        let (ranked, _) = self.rank(asked, asked.request().model.as_deref()?, None).await.ok()?;
        let first = ranked.first()?;
        Some(asked.largest_part(&first.listing, first.card().await.ok()?))
    }

    /// Delivers the payments that still wait. Call it before the program ends.
    pub async fn flush(&self) {
        let all = self.0.catalogs.iter().map(|catalog| catalog.market.flush());
        futures::future::join_all(all).await;
    }

    /// Like [`send`](Self::send), to one service alone. Of the rules, only the limits apply.
    pub async fn send_to(
        &self,
        listing: &Listing,
        route: Route,
        body: &[u8],
        key: Option<&str>,
    ) -> Result<Routed, RouteError> {
        let asked = RoutedRequest::new(route, Bytes::copy_from_slice(body), key)?;
        match self.attempt(&asked, &self.find(listing).await?, false).await {
            Err(RouteError::Broker(Error::Relisted)) => {
                self.candidates(Some(asked.began), |_| false).await?;
                self.attempt(&asked, &self.find(listing).await?, false).await
            }
            done => done,
        }
    }

    async fn find(&self, wanted: &Listing) -> Result<Candidate, RouteError> {
        let found = self.candidates(None, |listing| listing.is_same_service(wanted)).await?;
        let found = found.into_iter().next();
        found.ok_or_else(|| RouteError::UnknownModel(wanted.offer.model.clone()))
    }

    /// One market that is out of reach does not hide the others.
    async fn candidates(
        &self,
        since: Option<Instant>,
        wanted: impl Fn(&Listing) -> bool,
    ) -> Result<Vec<Candidate>, Error> {
        let now = Instant::now();
        let reads = self.0.catalogs.iter().map(|catalog| catalog.candidates(since, now));
        let (mut all, mut any_listed, mut failure) = (Vec::new(), false, None);
        for read in futures::future::join_all(reads).await {
            match read {
                Ok(listed) => {
                    any_listed |= !listed.is_empty();
                    all.extend(listed.iter().filter(|one| wanted(&one.listing)).cloned());
                }
                Err(error) => {
                    tracing::warn!("a market is left out: {error}");
                    failure = Some(error);
                }
            }
        }
        failure.filter(|_| !any_listed).map_or(Ok(all), Err)
    }

    async fn judge(
        &self,
        candidates: Vec<Candidate>,
    ) -> Result<Vec<(Candidate, Option<String>)>, Error> {
        let attested_only =
            self.0.catalogs.iter().any(|catalog| catalog.market.requires_attestation());
        objections::to_each(candidates, &self.0.rules, &self.0.journal, attested_only).await
    }

    /// The model's providers, best first, and those that are ruled out.
    async fn rank(
        &self,
        asked: &RoutedRequest,
        model: &str,
        since: Option<Instant>,
    ) -> Result<(Vec<Candidate>, Vec<(String, String)>), RouteError> {
        let route = asked.request().route;
        let deployment = match job_of(model) {
            Some(job) => Some(
                self.0
                    .adapters
                    .find(job, &self.0.catalogs)
                    .await?
                    .ok_or(RouteError::NotDeployed(job))?,
            ),
            None => None,
        };
        let has_it =
            |it: &Listing| deployment.as_ref().map_or(it.offer.model == model, |at| at.is_on(it));
        let offered = self.candidates(since, |it| has_it(it) && it.serves(route)).await?;
        if offered.is_empty() {
            return Err(RouteError::UnknownModel(model.into()));
        }
        let (mut ranked, mut ruled_out) = (Vec::new(), Vec::new());
        for (candidate, objection) in self.judge(offered).await? {
            match objection {
                Some(objection) => ruled_out.push((candidate.listing.seller.clone(), objection)),
                None => ranked.push(candidate),
            }
        }
        let likely =
            Bounds { input: asked.request().bounds.likely_input, ..asked.request().bounds };
        let last = asked.conversation.and_then(|conversation| self.0.affinity.last(conversation));
        ranked.sort_by_cached_key(|Candidate { listing, worth, health, .. }| {
            let latency = health
                .latency(asked.request().stream)
                .filter(|_| self.0.rules.prefer == Preference::Fastest);
            let is_new = !last.as_ref().is_some_and(|last| last.is_same_service(listing));
            (health.is_down(), is_new, latency, listing.cost(likely).at(*worth))
        });
        // No request waits to learn whether a seller is back while another can serve it.
        let rested = |one: &&Candidate| one.health.is_down() && !one.health.is_resting();
        probe_in_background(ranked.iter().filter(rested), asked.began);
        Ok((ranked, ruled_out))
    }

    async fn try_each(
        &self,
        asked: &RoutedRequest,
        model: &str,
        since: Option<Instant>,
    ) -> Result<Routed, RouteError> {
        let (ranked, ruled_out) = self.rank(asked, model, since).await?;
        // The first failure that is no seller's doing is the one that the user can act on.
        let (mut reasons, mut ours, mut attempts) = (Vec::new(), None, 0);
        let mut refusal = None::<Refusal>;
        // What an engine said of the request means more to an app than a list of failures.
        let mut engines_word = None;
        for (place, candidate) in ranked.iter().enumerate() {
            let (seller, others) = (&candidate.listing.seller, &ranked[place + 1..]);
            if let Some(refusal) = &refusal
                && !refusal.may_pass_at(candidate).await
            {
                continue;
            }
            if !candidate.health.is_well() {
                // A row of dead listings then costs one wait, and not one each.
                let unknown = others.iter().take_while(|other| !other.health.is_well());
                probe_in_background(unknown, asked.began);
                if let Err(unwell) = candidate.probe(asked.began).await {
                    reasons.push((seller.clone(), unwell.reason));
                    continue;
                }
            }
            let has_fallback = !others.is_empty() && attempts + 1 < MOST_ATTEMPTS;
            let error = match self.attempt(asked, candidate, has_fallback).await {
                Ok(routed) => {
                    if let Some(conversation) = asked.conversation {
                        self.0.affinity.remember(conversation, routed.listing.clone());
                    }
                    return Ok(routed);
                }
                Err(error) => error,
            };
            let blame = match &error {
                RouteError::Broker(Error::Relisted) if since.is_none() => return Err(error),
                RouteError::Broker(Error::RequestTooDear { .. }) | RouteError::OverLimit(_) => {
                    ours = ours.or(Some(error));
                    continue;
                }
                RouteError::Broker(error) => Blame::of(error),
                _ => Blame::Local,
            };
            tracing::warn!(provider = seller, "{error}");
            let (busy, hopeless) = match &error {
                RouteError::Broker(Error::Refused(fault)) => (
                    fault.status == 429,
                    fault.code == FaultCode::EngineError && fault.status == 502,
                ),
                _ => (false, false),
            };
            let was_refused = refusal.is_some();
            if blame == Blame::Request || hopeless {
                refusal = Some(Refusal::by(candidate, &error).await);
            }
            match blame {
                Blame::Local => return Err(error),
                Blame::Request | Blame::Funds => ours = ours.or(Some(error)),
                _ if busy || hopeless => engines_word = Some(error),
                Blame::Cheat | Blame::Seller | Blame::Busy => {
                    reasons.push((seller.clone(), error.to_string()))
                }
            }
            attempts += 1;
            if !has_fallback || (was_refused && (blame == Blame::Request || hopeless)) {
                break;
            }
        }
        reasons.extend(ruled_out);
        Err(ours.or(engines_word).unwrap_or(RouteError::Unserved { model: model.into(), reasons }))
    }

    /// Requests that were lost, or whose process was killed, may be what fills a budget.
    async fn frees_room(&self) -> Result<bool, Error> {
        let journal = &self.0.journal;
        let before = journal.holding()?;
        for catalog in self.0.catalogs.iter().filter(|_| !before.is_empty()) {
            catalog.market.recover(journal).await?;
        }
        Ok(!before.is_subset(&journal.holding()?))
    }

    async fn attempt(
        &self,
        asked: &RoutedRequest,
        candidate: &Candidate,
        has_fallback: bool,
    ) -> Result<Routed, RouteError> {
        let Some((folder, domain)) = self.0.evidence.clone().zip(candidate.market.receipt_domain())
        else {
            return self.purchase(asked, candidate, has_fallback).await;
        };
        let chance = random()?;
        let [seed, salt] =
            [0, 4].map(|at| u32::from_be_bytes(std::array::from_fn(|i| chance[at + i])));
        let Some((hidden, probing)) = asked.for_audit(seed) else {
            return self.purchase(asked, candidate, has_fallback).await;
        };
        let statement = candidate.statement().await;
        let (mut routed, request, hidden) =
            match self.purchase(&probing, candidate, has_fallback).await {
                // A refusal is free, and the answer then counts as one without logprobs.
                Err(RouteError::Broker(Error::Refused(fault)))
                    if matches!(fault.status, 400 | 422) && !fault.is_context_overflow() =>
                {
                    (self.purchase(asked, candidate, has_fallback).await?, asked.bytes(), None)
                }
                routed => (routed?, probing.bytes(), Some(hidden)),
            };
        let (listing, billing) = (routed.listing.clone(), routed.billing.clone());
        let recording =
            Recording { folder, domain, listing, statement, request, hidden, billing, salt };
        routed.delivery = recording.of(routed.delivery).await;
        Ok(routed)
    }

    async fn purchase(
        &self,
        asked: &RoutedRequest,
        candidate: &Candidate,
        has_fallback: bool,
    ) -> Result<Routed, RouteError> {
        let Shared { rules, journal, .. } = &*self.0;
        let card = match candidate.card().await {
            Ok(card) => card,
            Err(error) => return Err(candidate.note(error, journal).await.into()),
        };
        let reserve = || asked.reserve(candidate, card, has_fallback, rules, journal);
        let purchase = match reserve().await {
            Err(RouteError::OverLimit(_)) if self.frees_room().await? => reserve().await,
            reserved => reserved,
        }?;
        match candidate.buy(&purchase, asked.request().stream, rules, journal).await {
            Ok(delivery) => Ok(Routed {
                listing: candidate.listing.clone(),
                delivery,
                billing: purchase.billing(),
            }),
            Err(error) => {
                let paid = purchase.is_being_paid();
                purchase.end().await;
                Err(if paid { RouteError::PaidFor(error) } else { error.into() })
            }
        }
    }
}

fn probe_in_background<'a>(candidates: impl Iterator<Item = &'a Candidate>, since: Instant) {
    for candidate in candidates.take(PROBED_TOGETHER) {
        let candidate = candidate.clone();
        tokio::spawn(async move { candidate.probe(since).await });
    }
}
