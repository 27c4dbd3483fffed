//! How a wallet is reached: its URI, and the encryption that it speaks.

use std::str::FromStr;

use nostr::{
    key::{Keys, PublicKey},
    nips::{nip04, nip47::NostrWalletConnectUri},
};
use serde_json::Value;
use url::Url;

use crate::{
    Error,
    event::{keys_from, seal, unseal},
    relay::parse_url,
};

/// A Nostr Wallet Connect URI. It is a secret, so it does not print.
#[derive(Clone)]
pub struct Connection {
    pub(crate) service: PublicKey,
    pub(super) keys: Keys,
    pub(super) relays: Vec<Url>,
}

impl FromStr for Connection {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let unfit = "that is not a Nostr Wallet Connect URI, which is nostr+walletconnect://KEY?relay=URL&secret=HEX";
        let uri: NostrWalletConnectUri =
            text.trim_start_matches('\u{feff}').trim().parse().map_err(|_| unfit)?;
        let relays =
            uri.relays.iter().map(|relay| parse_url(relay.as_str())).collect::<Result<_, _>>()?;
        Ok(Self { service: uri.public_key, keys: Keys::new(uri.secret), relays })
    }
}

impl Connection {
    /// A Nostr identity that lasts as long as this connection, and that nobody can link to it.
    pub fn identity(&self) -> Keys {
        keys_from(self.keys.secret_key().as_secret_bytes())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Encryption {
    Nip04,
    Nip44,
}

impl Encryption {
    pub(crate) fn of(sealed: &str) -> Self {
        if sealed.contains("?iv=") { Self::Nip04 } else { Self::Nip44 }
    }

    /// The kind of a wallet's notifications.
    pub(crate) fn notification(self) -> u16 {
        match self {
            Self::Nip04 => 23196,
            Self::Nip44 => 23197,
        }
    }

    pub(crate) fn seal(self, from: &Keys, to: &PublicKey, json: &Value) -> Result<String, Error> {
        match self {
            Self::Nip04 => nip04::encrypt(from.secret_key(), to, json.to_string())
                .map_err(|error| Error::peer("cannot encrypt to that key", error)),
            Self::Nip44 => seal(from, to, json),
        }
    }

    /// Decrypts a JSON object in either encryption.
    pub(crate) fn open(keys: &Keys, from: &PublicKey, sealed: &str) -> Result<Value, Error> {
        let text = match Self::of(sealed) {
            Self::Nip04 => nip04::decrypt(keys.secret_key(), from, sealed)
                .map_err(|error| Error::peer("a message cannot be decrypted", error))?,
            Self::Nip44 => unseal(keys, from, sealed)?,
        };
        let object = serde_json::from_str(&text).map(Value::Object);
        object.map_err(|error| Error::peer("a message has the wrong shape", error))
    }
}
