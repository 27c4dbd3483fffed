//! A provider's door onto Nostr: what selling needs in every protocol.

mod cashier;
mod hold;
mod identity;
mod order;
mod stand;
mod wallet_check;
pub(crate) mod zap;

use std::{sync::Arc, time::Duration};

pub(crate) use cashier::{Pay, Placed, Request, account_of, account_of_key};
use futures::FutureExt;
use infertab_protocol::RECEIPT_HEADER;
use infertab_provider::{Accounts, Door, Opened, Sales};
use nostr::{event::Event, key::Keys};
pub(crate) use order::{Job, Order, Stage, Work};
use serde::Serialize;
pub(crate) use stand::Stand;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
pub use wallet_check::{Shortfall, check_wallet};

use crate::{
    Error,
    config::Config,
    d4, dvmcp,
    event::{Read, kinds, now},
    lightning::{Connection, Msat, Wallet},
    nip105, nip174,
    relay::Subscription,
    withdrawal,
};

/// A request whose date is further off than this many seconds is ignored.
const FRESH: u64 = 600;
const HEARTBEAT: Duration = Duration::from_secs(120);
/// How often the book is searched for orders whose process has died, and the engines are checked.
const ROUND: Duration = Duration::from_secs(2);

/// The date from which stored requests are read.
pub(crate) fn fresh() -> nostr::types::Timestamp {
    crate::event::ago(FRESH)
}

/// Sells a provider's services and tools on Nostr. Give it to
/// [`Builder::door`](infertab_provider::Builder::door).
pub struct Seller {
    config: Config,
    keys: Keys,
    wallet: Option<Connection>,
}

/// What a seller owes its Lightning customers. Its earnings are in its wallet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Takings {
    /// Credit for failed jobs and from rounding, and what is left of deposits.
    pub credit_msat: Msat,
    /// How many accounts hold it.
    pub accounts: usize,
}

impl Takings {
    /// Sums up the book.
    pub async fn of(accounts: &Accounts) -> Result<Self, Error> {
        let accounts = cashier::book(accounts).accounts().await?;
        let credit_msat = accounts.iter().map(|(_, account)| account.credit).sum();
        Ok(Self { credit_msat, accounts: accounts.len() })
    }
}

impl Seller {
    /// A seller known by `keys`. It needs a `wallet` unless all that it offers is free, or paid
    /// for on the ledger.
    pub fn new(config: Config, keys: Keys, wallet: Option<Connection>) -> Result<Self, Error> {
        if wallet.is_none() && config.charges() {
            let advice = "[nostr] has prices, so it needs a wallet. Set INFERTAB_PROVIDER_NWC to a Nostr Wallet Connect URI, or leave the prices out to be paid on the ledger alone";
            return Err(Error::Request(advice.into()));
        }
        Ok(Self { config, keys, wallet })
    }

    async fn start(self, sales: Sales, stop: CancellationToken) -> Result<Opened, Error> {
        let stand = Stand::new(self.config, self.keys, self.wallet.map(Wallet::new), sales).await?;
        let crash = stand.tasks.clone().drop_guard();
        let filters = [
            nip174::filters(&stand),
            dvmcp::filters(&stand),
            d4::filters(&stand),
            withdrawal::filters(&stand),
        ];
        let filters: Vec<_> = filters.into_iter().flatten().collect();
        let requests = match filters.is_empty() {
            true => None,
            false => Some(stand.relays.subscribe(filters).await),
        };
        let own = kinds([0, nip105::OFFER, nip174::PROFILE, dvmcp::ANNOUNCEMENT])
            .author(stand.keys.public_key());
        let earlier = stand.relays.fetch(own).await;
        let earlier = earlier.inspect_err(|error| tracing::warn!("{error}")).ok();
        let reached = earlier.is_some();
        let mut date =
            earlier.iter().flatten().map(|event| event.created_at.as_secs()).max().unwrap_or(0);
        let announced = reached && announce(&stand, &mut date, false).await;
        let routes = nip105::routes()
            .merge(identity::routes())
            .merge(zap::routes())
            .with_state(stand.clone());
        let work = async move {
            tokio::select! {
                () = stop.cancelled() => {}
                () = listen(&stand, requests) => {}
                () = resume(&stand) => {}
                () = heartbeat(&stand, &mut date, announced) => {}
            }
            timeout(Duration::from_secs(3), announce(&stand, &mut date, true)).await.ok();
            drop(crash);
        };
        Ok(Opened { routes, headers: &[nip105::ZAP_RECEIPT, RECEIPT_HEADER], work: work.boxed() })
    }
}

#[async_trait::async_trait]
impl Door for Seller {
    async fn open(
        self: Box<Self>,
        sales: Sales,
        stop: CancellationToken,
    ) -> Result<Opened, infertab_provider::Error> {
        self.start(sales, stop)
            .await
            .map_err(|error| infertab_provider::Error::Door(error.to_string()))
    }
}

async fn listen(stand: &Arc<Stand>, requests: Option<Subscription>) {
    let Some(mut requests) = requests else { return std::future::pending().await };
    loop {
        let event = requests.next().await;
        if now().abs_diff(event.created_at.as_secs()) <= FRESH {
            hear(stand, event);
        }
    }
}

fn hear(stand: &Arc<Stand>, event: Event) {
    let kind = event.kind.as_u16();
    // A customer who has paid must get through, however busy the seller is.
    if kind == nip174::PROOF {
        return stand.mail.deliver(event);
    }
    let names_others = event.value("p").is_some() && !event.has("p", stand.keys.public_key());
    let is_for_us = match kind {
        dvmcp::REQUEST | d4::NOTE if names_others => false,
        d4::NOTE => d4::is_request(stand, &event),
        _ => true,
    };
    if !is_for_us {
        return;
    }
    // Answers that are paid for must not wait behind those of new customers.
    let admitted = match stand.relays.keep_up() {
        true => stand.admit().map_err(|fault| fault.message),
        false => Err("the seller is busy: its relays limit its rate. Try again shortly".into()),
    };
    match admitted {
        Ok(place) => stand.spawn(move |stand| async move {
            let _place = place;
            match kind {
                nip174::ASK => nip174::bid(&stand, &event).await,
                nip174::PROMPT => nip174::converse(&stand, &event).await,
                dvmcp::REQUEST => dvmcp::respond(&stand, event).await,
                withdrawal::REQUEST => withdrawal::respond(&stand, &event).await,
                _ => d4::respond(&stand, event).await,
            }
        }),
        Err(busy) if kind != nip174::ASK && stand.excuses.check().is_ok() => {
            stand.spawn(move |stand| async move { turn_away(&stand, &event, &busy).await });
        }
        Err(_) => {}
    }
}

async fn turn_away(stand: &Stand, request: &Event, words: &str) -> Result<(), Error> {
    // A relay sends again what it has stored, and that job may be running.
    if stand.cashier.book.order(&request.id.to_hex()).await?.is_some() {
        return Ok(());
    }
    match request.kind.as_u16() {
        nip174::PROMPT => nip174::refuse(stand, request, words).await,
        dvmcp::REQUEST => dvmcp::turn_away(stand, request, words).await,
        withdrawal::REQUEST => withdrawal::refuse(stand, request, words).await,
        _ => d4::turn_away(stand, request, words).await,
    }
}

async fn resume(stand: &Arc<Stand>) {
    loop {
        for id in stand.cashier.book.unattended().await.unwrap_or_default() {
            stand.spawn(move |stand| async move {
                // The task that has just placed an order is about to see to it.
                let order = stand.cashier.book.order(&id).await?;
                let Some(order) =
                    order.filter(|order| now() > order.placed_at + ROUND.as_secs() * 2)
                else {
                    return Ok(());
                };
                match &order.job {
                    Job::Nip105 { .. } => nip105::see_to(&stand, &id).await,
                    Job::Nip174 { client } => nip174::abandon(&stand, &id, *client).await,
                    Job::Dvmcp { request } => dvmcp::see_to(&stand, request).await,
                    Job::D4 { call } => d4::see_to(&stand, call).await,
                    Job::Deposit { .. } => zap::see_to(&stand, &id).await,
                    Job::Withdrawal { .. } => withdrawal::see_to(&stand, &id).await,
                }
            });
        }
        sleep(ROUND).await;
    }
}

/// Announces at each beat, and as soon as a service or a tool comes or goes.
async fn heartbeat(stand: &Stand, date: &mut u64, mut announced: bool) {
    let standing = || {
        let ready =
            stand.config.offers.iter().map(|offer| stand.sales.ready(&offer.service).is_ok());
        (ready.collect::<Vec<_>>(), stand.tools.specifications())
    };
    let (mut last, mut beat) = (standing(), tokio::time::Instant::now());
    loop {
        sleep(ROUND).await;
        let due = beat.elapsed() >= HEARTBEAT;
        if due {
            stand.tools.refresh().await;
        }
        if !stand.sales.is_stopping() && (due || !announced || standing() != last) {
            (last, beat) = (standing(), tokio::time::Instant::now());
            announced = announce(stand, date, false).await;
        }
    }
}

/// Of two versions with one date a relay may keep either, so each is dated after the last.
async fn announce(stand: &Stand, date: &mut u64, closed: bool) -> bool {
    *date = now().max(*date + 1);
    let mut drafts = vec![identity::profile(stand)];
    drafts.extend(nip105::offers(stand, closed));
    drafts.extend(nip174::profile(stand, closed));
    drafts.extend(dvmcp::announcement(stand, closed));
    drafts.extend(d4::announcement(stand, closed));
    let mut events: Vec<_> =
        drafts.into_iter().map(|draft| draft.at(*date).sign(&stand.keys)).collect();
    let published =
        futures::future::try_join_all(events.iter().map(|event| stand.relays.publish_spare(event)))
            .await;
    let announced =
        published.inspect_err(|error| tracing::warn!("cannot announce: {error}")).is_ok();
    // A relay that has a definition may refuse it again for its age, which is no failure.
    events = stand.functions.definitions();
    futures::future::join_all(events.iter().map(|event| stand.relays.publish_spare(event))).await;
    announced
}
