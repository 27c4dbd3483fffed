//! What an expert says of itself: its profile and its bids.

use infertab_protocol::{B256, keccak256};
use nostr::{
    event::Event,
    filter::Filter,
    key::{Keys, PublicKey},
};
use serde_json::json;

use super::{ASK, BID, BID_PAYLOAD, LEDGER, LIGHTNING, OPENAI, PROFILE, PROMPT, PROOF, TEXT};
use crate::{
    Error,
    config::Protocol,
    event::{Draft, Read, kinds, seal},
    lightning::Msat,
    seller::Stand,
};

/// What a provider's receipt signer signs to say that a Nostr key is its own.
pub(super) fn vouching(key: PublicKey) -> B256 {
    keccak256([&b"infertab nostr key"[..], &key.to_bytes()].concat())
}

fn is_sold(stand: &Stand) -> bool {
    stand.config.offers_in(Protocol::Nip174).next().is_some()
}

pub(crate) fn filters(stand: &Stand) -> Vec<Filter> {
    let mut filters = vec![kinds([PROMPT, PROOF]).pubkey(stand.keys.public_key())];
    if !stand.config.hashtags.is_empty() {
        filters.push(
            kinds([ASK]).hashtags(stand.config.hashtags.iter().map(|tag| tag.to_lowercase())),
        );
    }
    if is_sold(stand) { filters } else { Vec::new() }
}

fn methods(stand: &Stand) -> &'static [&'static str] {
    match stand.config.offers_in(Protocol::Nip174).all(|offer| offer.ledger_only) {
        true => &[LEDGER],
        false => &[LIGHTNING, LEDGER],
    }
}

fn describe(stand: &Stand, kind: u16) -> Draft {
    let offers = || stand.config.offers_in(Protocol::Nip174);
    let models: Vec<_> = offers().map(|offer| stand.model(offer).0).collect();
    let about = match stand.config.about.as_str() {
        "" => format!("Answers from {}", models.join(", ")),
        about => about.into(),
    };
    let (accounts, signer) = (stand.sales.accounts(), stand.sales.signer());
    let vouched = signer.sign(accounts.chain().domain(), vouching(stand.keys.public_key()));
    let draft = Draft::new(kind, about)
        .tag("name", &stand.config.name)
        .each("relay", stand.relays.urls())
        .each("f", [TEXT, OPENAI])
        .each("m", methods(stand).iter().copied())
        .tag("s", true)
        .row(LEDGER, [accounts.provider().to_string(), vouched.0.to_string()]);
    offers().fold(draft, |draft, offer| {
        let (model, limit) = stand.model(offer);
        if offer.ledger_only {
            return draft.row("model", [model, &offer.service]);
        }
        let least = if offer.is_free() { Msat::ZERO } else { Msat::from_sats(1) };
        let numbers = [offer.request_msat.max(least).0, offer.token_msat.0, limit.into()]
            .map(|number| number.to_string());
        draft.row("model", [model, &offer.service, &numbers[0], &numbers[1], &numbers[2]])
    })
}

/// That of a seller that has stopped names no relay.
pub(crate) fn profile(stand: &Stand, closed: bool) -> Option<Draft> {
    is_sold(stand).then(|| match closed {
        true => Draft::new(PROFILE, "Closed").tag("name", &stand.config.name),
        false => describe(stand, PROFILE)
            .each("t", stand.config.hashtags.iter().map(|tag| tag.to_lowercase())),
    })
}

pub(crate) async fn bid(stand: &Stand, ask: &Event) -> Result<(), Error> {
    let allows = |name, ours: &[&str]| {
        ask.value(name).is_none() || ours.iter().any(|value| ask.has(name, value))
    };
    let ready = stand
        .config
        .offers_in(Protocol::Nip174)
        .any(|offer| stand.sales.ready(&offer.service).is_ok());
    if !(ready && allows("f", &[TEXT, OPENAI]) && allows("m", methods(stand))) {
        return Ok(());
    }
    let (keys, payload) = (Keys::generate(), describe(stand, BID_PAYLOAD).sign(&stand.keys));
    let bid = Draft::new(BID, seal(&keys, &ask.pubkey, json!(payload))?).tag("e", ask.id);
    stand.relays.publish_spare(&bid.sign(&keys)).await
}
