//! What buying needs in every protocol.

pub(crate) mod chat;
mod payment;
mod unresolved;
mod web;

use std::{ops::Deref, sync::Arc, time::Duration};

use infertab_broker::{
    Reach,
    journal::Journal,
    routing::{Listing, Purchase, Reading, RouteError, Rules},
    web::Web,
};
use infertab_protocol::{Amount, Offer, Prices};
use nostr::key::{Keys, PublicKey};
pub(crate) use payment::{LightningPayment, Served, refusal as wallet_refusal};
use serde_json::Value;
use tokio::{sync::Notify, time::Instant};
use tokio_util::task::AbortOnDropHandle;
pub use unresolved::OpenPayment;
use url::Url;
pub(crate) use web::Fetched;

use crate::{
    Error,
    event::{Read, kinds},
    lightning::{Connection, Msat, Network, SAT, Wallet},
    relay::Relays,
};

const RECOVERY_HOLDS: Duration = Duration::from_secs(2);

/// How a [`Buyer`] is set up.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// Where sellers are looked for.
    pub relays: Vec<Url>,
    /// What pays. Without it, only listing and free services work.
    pub wallet: Option<Connection>,
    /// The wallet's network. Invoices for another are refused.
    pub network: Network,
    /// Who the buyer is, where a protocol needs that. By default it comes from the wallet's secret.
    pub keys: Option<Keys>,
    /// Where sellers' URLs and relays may lead. By default, private addresses only on regtest.
    pub reach: Option<Reach>,
    /// The most to pay a seller that lists no price. Default: 50 sats.
    pub max_quote: Msat,
    /// What a satoshi counts for in budgets, which are in coins. Default: 0.001.
    pub coins_per_sat: Amount,
    /// Whose expert lists count, beside the buyer's own.
    pub trusted: Vec<PublicKey>,
    /// Whether a NIP-105 seller needs a NIP-05 name on its endpoint's host.
    pub require_nip05: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            relays: Vec::new(),
            wallet: None,
            network: Network::default(),
            keys: None,
            reach: None,
            max_quote: Msat::from_sats(50),
            coins_per_sat: Amount::from_units(10u128.pow(15)),
            trusted: Vec::new(),
            require_nip05: false,
        }
    }
}

/// A customer on Nostr. Each protocol's market is made from one. It is cheap to clone.
#[derive(Clone)]
pub struct Buyer(Arc<Parts>);

#[doc(hidden)]
pub struct Parts {
    pub(crate) relays: Relays,
    pub(crate) wallet: Option<Wallet>,
    pub(crate) keys: Keys,
    pub(crate) reach: Reach,
    pub(crate) options: Options,
    pub(crate) journal: Journal,
    web: Web,
    /// Told of a payment that was left unresolved.
    left_open: Arc<Notify>,
    recovery: Reading<()>,
    _looking_up: Option<AbortOnDropHandle<()>>,
}

impl Deref for Buyer {
    type Target = Parts;

    fn deref(&self) -> &Parts {
        &self.0
    }
}

impl Buyer {
    /// Starts connecting. What is spent goes into `journal`, whose unresolved payments it looks
    /// up in the background.
    pub fn new(options: Options, journal: Journal) -> Result<Self, Error> {
        let usual =
            if options.network == Network::Regtest { Reach::Anywhere } else { Reach::Public };
        let reach = options.reach.unwrap_or(usual);
        let keys = options.keys.clone().or(options.wallet.as_ref().map(Connection::identity));
        let (keys, left_open) = (keys.unwrap_or_else(Keys::generate), Arc::<Notify>::default());
        let wallet = options.wallet.clone().map(Wallet::new);
        let looking_up = wallet.clone().map(|wallet| {
            tokio::spawn(unresolved::keep_looking(journal.clone(), wallet, left_open.clone()))
        });
        Ok(Self(Arc::new(Parts {
            relays: Relays::known_as(options.relays.clone(), &keys),
            _looking_up: looking_up.map(AbortOnDropHandle::new),
            left_open,
            recovery: Reading::default(),
            wallet,
            keys,
            web: Web::new(reach, Duration::from_secs(900))?,
            reach,
            options,
            journal,
        })))
    }

    /// Its public key.
    pub fn public_key(&self) -> PublicKey {
        self.keys.public_key()
    }

    /// Its wallet.
    pub fn wallet(&self) -> Result<&Wallet, Error> {
        self.wallet.as_ref().ok_or(Error::NoWallet)
    }

    /// The relays where it looks for sellers.
    pub fn relays(&self) -> &Relays {
        &self.relays
    }

    /// What it was set up with.
    pub fn options(&self) -> &Options {
        &self.options
    }

    /// Asks the wallet about the journal's payments of unknown fate, and records those that have
    /// ended. Returns the others.
    pub async fn look_up_payments(&self) -> Result<Vec<OpenPayment>, Error> {
        unresolved::look_up(&self.journal, self.wallet.as_ref()).await
    }

    /// The same, for a budget that is full. Each of a router's markets asks in turn, for each
    /// request that it refuses, so they share one round of the wallet's calls.
    pub(crate) async fn recover(&self) -> Result<(), Error> {
        let look_up = async { self.look_up_payments().await.map(drop) };
        self.recovery.since(Instant::now() - RECOVERY_HOLDS, look_up).await
    }

    /// The content of someone's kind 0 event, or null.
    pub(crate) async fn profile(&self, key: PublicKey) -> Result<Value, Error> {
        Ok(self
            .relays
            .fetch(kinds([0]).author(key))
            .await?
            .first()
            .map(Read::json)
            .unwrap_or_default())
    }

    pub(crate) fn can_pay(&self, listing: &Listing) -> Result<(), Error> {
        if (listing.flat_price + listing.offer.prices.output).is_zero() {
            Ok(())
        } else {
            self.wallet().map(drop)
        }
    }

    /// Why the rules or an earlier failure rule out a seller whose market the user has chosen.
    pub(crate) async fn objection(
        &self,
        listing: &Listing,
        rules: &Rules,
    ) -> Result<Option<String>, Error> {
        let dropped = self.journal.dropped().await.map_err(infertab_broker::Error::from)?;
        let dropped = dropped.into_iter().find(|dropped| dropped.seller == listing.seller);
        let dropped = dropped.map(|dropped| format!("it was dropped because {}", dropped.reason));
        let mut rules = rules.clone();
        rules.markets = vec![listing.market.into()];
        Ok(dropped.or(rules.objection(listing, self.options.coins_per_sat).map(String::from)))
    }

    /// Reserves a listing's flat price, for something that no router buys.
    pub(crate) async fn reserve(
        &self,
        listing: Listing,
        key: Option<&str>,
        rules: &Rules,
    ) -> Result<Purchase, Error> {
        if let Some(objection) = self.objection(&listing, rules).await? {
            return Err(Error::Request(format!("{} is not used: {objection}", listing.seller)));
        }
        let worth = self.options.coins_per_sat;
        let reserve = || Purchase::reserve(listing.clone(), worth, key, rules, &self.journal);
        Ok(match reserve().await {
            Err(RouteError::OverLimit(_)) if self.recover().await.is_ok() => reserve().await,
            reserved => reserved,
        }?)
    }
}

/// What a seller asks for a chat model, or for a tool.
pub(crate) struct Terms<'a> {
    pub(crate) name: &'a str,
    pub(crate) model: &'a str,
    pub(crate) url: &'a str,
    pub(crate) fixed: Msat,
    pub(crate) per_token: Msat,
    pub(crate) default_max_tokens: Option<u64>,
}

impl Terms<'_> {
    pub(crate) fn listing(&self, market: &'static str, seller: PublicKey) -> Listing {
        let price = self.per_token.amount();
        let offer = Offer {
            name: self.name.into(),
            service_type: "chatbot".into(),
            url: self.url.into(),
            model: self.model.into(),
            verifiability: "none".into(),
            prices: Prices { input: price, cached_input: price, output: price },
            credit: Amount::ZERO,
            default_max_tokens: self
                .default_max_tokens
                .and_then(|limit| limit.try_into().ok())
                .unwrap_or(512),
        };
        let mut listing = Listing::new(market, seller.to_hex(), SAT.into(), offer);
        (listing.flat_price, listing.chat_only) = (self.fixed.amount(), true);
        listing
    }
}

pub(crate) fn seller_of(listing: &Listing) -> Result<PublicKey, Error> {
    PublicKey::from_hex(&listing.seller)
        .map_err(|_| Error::Request("the seller is not a Nostr key".into()))
}
