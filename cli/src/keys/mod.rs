//! Wallet keys, from an encrypted keystore or the environment. No message here quotes a secret.

mod addresses;
mod keystore;
mod locked;
pub(crate) mod phrase;
mod public;

use std::{
    io::{IsTerminal, Write},
    path::{Path, PathBuf},
    sync::{Once, OnceLock},
};

use alloy::signers::local::{LocalSignerError, PrivateKeySigner};
use anyhow::{Context, Result, anyhow, bail, ensure};
use infertab_protocol::Address;
use serde_json::{Value, json};
use zeroize::Zeroizing;

pub(crate) use self::{locked::Locked, public::is_test_account};
use crate::{files, output::note};

pub(crate) const KEY_VARIABLE: &str = "INFERTAB_PRIVATE_KEY";
pub(crate) const PROVIDER_KEY_VARIABLE: &str = "INFERTAB_PROVIDER_KEY";

/// Where the wallet is.
pub(crate) struct Keys {
    /// The keystore that a flag names, which comes before any key in the environment.
    chosen: Option<PathBuf>,
    usual: PathBuf,
    password_file: Option<PathBuf>,
    addresses: PathBuf,
    warned: Once,
    /// Opening a keystore takes a password and about a second, so a command does it once.
    wallet: OnceLock<PrivateKeySigner>,
}

impl Keys {
    pub(crate) fn new(
        chosen: Option<PathBuf>,
        usual: PathBuf,
        password_file: Option<PathBuf>,
        home: &Path,
    ) -> Self {
        let (addresses, warned) = (home.join("addresses.json"), Once::new());
        Self { chosen, usual, password_file, addresses, warned, wallet: OnceLock::new() }
    }

    /// The wallet's address. Only a keystore that does not state it takes a password, and only once.
    pub(crate) fn address(&self) -> Result<Address> {
        let is_stored = self.chosen.is_some() || secret_variable(KEY_VARIABLE).is_none();
        match is_stored && self.path().exists() {
            true => self.address_in(self.path()),
            false => Ok(self.wallet()?.address()),
        }
    }

    fn known_address(&self, path: &Path) -> Result<Option<Address>> {
        let (crypto, stated) = read_keystore(path)?;
        Ok(addresses::recall(&self.addresses, mac(&crypto)).or(stated))
    }

    fn address_in(&self, path: &Path) -> Result<Address> {
        self.known_address(path)?.map_or_else(|| Ok(self.open(path)?.address()), Ok)
    }

    /// Says so if the key in `variable` is a public one, and the user has a wallet of their own.
    fn warn_if_hidden(&self, variable: &str, key: &PrivateKeySigner, own: &Path) {
        if is_test_account(key.address()) && own.exists() {
            self.warned.call_once(|| note(format!(
                "warning: {variable} holds a public test key, which hides your wallet in {}. To use your own, run `unset {variable}`",
                own.display()
            )));
        }
    }

    pub(crate) fn wallet(&self) -> Result<PrivateKeySigner> {
        match self.wallet.get() {
            Some(key) => Ok(key.clone()),
            None => self.find_wallet().map(|key| self.wallet.get_or_init(|| key).clone()),
        }
    }

    /// Whether [`wallet`](Self::wallet) has something to open.
    pub(crate) fn has_wallet(&self) -> bool {
        match &self.chosen {
            Some(path) => path.exists(),
            None => secret_variable(KEY_VARIABLE).is_some() || self.usual.exists(),
        }
    }

    /// Where a new keystore goes.
    pub(crate) fn path(&self) -> &Path {
        self.chosen.as_ref().unwrap_or(&self.usual)
    }

    /// Spares asking for the password of a key that is at hand.
    pub(crate) fn remember(&self, key: PrivateKeySigner) {
        self.wallet.get_or_init(|| key);
    }

    fn find_wallet(&self) -> Result<PrivateKeySigner> {
        if let Some(path) = &self.chosen {
            return self.open(path);
        }
        if let Some(key) = from_environment(KEY_VARIABLE)? {
            self.warn_if_hidden(KEY_VARIABLE, &key, &self.usual);
            return Ok(key);
        }
        ensure!(
            self.usual.exists(),
            "there is no wallet at {}. Make one with `infertab init`, `infertab wallet new` or `infertab wallet import`, or set {KEY_VARIABLE}",
            self.usual.display()
        );
        self.open(&self.usual)
    }

    /// The provider's own key where it has one, so that one machine can both buy and sell.
    pub(crate) fn provider_wallet(&self, configured: Option<&Path>) -> Result<PrivateKeySigner> {
        match (&self.chosen, from_environment(PROVIDER_KEY_VARIABLE)?, configured) {
            (None, Some(key), own) => {
                self.warn_if_hidden(PROVIDER_KEY_VARIABLE, &key, own.unwrap_or(&self.usual));
                Ok(key)
            }
            (None, None, Some(path)) => self.open(path),
            _ => self.wallet(),
        }
    }

    /// The keystore of `provider`, among those that a gateway could be using. It asks for no password.
    pub(crate) fn keystore_of<'a>(
        &'a self,
        provider: Address,
        configured: Option<&'a Path>,
    ) -> Option<&'a Path> {
        let paths = [self.chosen.as_deref(), configured, Some(&self.usual)];
        paths
            .into_iter()
            .flatten()
            .find(|path| self.known_address(path).ok() == Some(Some(provider)))
    }

    /// Opens a version 3 keystore, as Foundry, geth and ethers write them.
    pub(crate) fn open(&self, path: &Path) -> Result<PrivateKeySigner> {
        let (shown, (crypto, stated)) = (path.display(), read_keystore(path)?);
        // The library reads only from a path, and only one spelling of the format.
        let mut plain_form = tempfile::NamedTempFile::new()?;
        write!(
            plain_form,
            "{}",
            json!({"version": 3, "id": "00000000-0000-0000-0000-000000000000", "crypto": crypto})
        )?;
        let password = self.password(&format!("Password for {shown}: "))?;
        let key = PrivateKeySigner::decrypt_keystore(plain_form.path(), password.as_bytes())
            .map_err(|error| match error {
                LocalSignerError::EthKeystoreError(cause) if cause.to_string().contains("Mac") => {
                    anyhow!("wrong password for {shown}")
                }
                _ => anyhow!("{shown} is damaged. Restore it from a backup"),
            })?;
        if stated != Some(key.address()) {
            addresses::remember(&self.addresses, mac(&crypto), key.address());
        }
        if let Some(stated) = stated.filter(|stated| *stated != key.address()) {
            note(format!(
                "warning: {shown} states the address {stated}, but its key is that of {}. Send nothing to the first",
                key.address()
            ));
        }
        Ok(key)
    }

    /// Encrypts `key` into a new keystore at `path`.
    pub(crate) fn store(&self, key: &PrivateKeySigner, path: &Path) -> Result<()> {
        let password = match self.given_password()? {
            Some(password) => password,
            None => {
                let password = ask("New password: ")?;
                ensure!(
                    password == ask("Repeat it: ")?,
                    "the passwords differ. Nothing was written"
                );
                password
            }
        };
        ensure!(!password.is_empty(), "an empty password protects nothing. Choose a password");
        files::create(path, &keystore::encrypt(key, &password)?)
    }

    fn password(&self, prompt: &str) -> Result<Zeroizing<String>> {
        self.given_password()?.map_or_else(|| ask(prompt), Ok)
    }

    fn given_password(&self) -> Result<Option<Zeroizing<String>>> {
        let Some(path) = &self.password_file else {
            return Ok(secret_variable("INFERTAB_PASSWORD"));
        };
        let text = Zeroizing::new(files::read(path)?);
        Ok(Some(Zeroizing::new(text.trim_end_matches('\n').into())))
    }
}

/// A keystore's encrypted part, and the address that it states.
fn read_keystore(path: &Path) -> Result<(Value, Option<Address>)> {
    let text = files::read(path)?;
    let crypto = keystore::crypto_section(&text).with_context(|| {
        format!("{} is not an encrypted keystore of version 3, or is damaged. A bare key goes in with `infertab wallet import`", path.display())
    })?;
    Ok((crypto, keystore::stated_address(&text)))
}

fn mac(crypto: &Value) -> &str {
    crypto["mac"].as_str().unwrap_or_default()
}

pub(crate) fn from_environment(name: &str) -> Result<Option<PrivateKeySigner>> {
    secret_variable(name)
        .map(|text| parse(&text).map_err(|error| anyhow!("{name}: {error}")))
        .transpose()
}

pub(crate) fn secret_variable(name: &str) -> Option<Zeroizing<String>> {
    std::env::var(name).ok().filter(|text| !text.is_empty()).map(Zeroizing::new)
}

pub(crate) fn parse(text: &str) -> Result<PrivateKeySigner> {
    let key = text.trim_start_matches('\u{feff}').trim().parse();
    key.map_err(|_| anyhow!("that is not a private key, which is 64 hex digits with or without 0x"))
}

pub(crate) fn ask(prompt: &str) -> Result<Zeroizing<String>> {
    let attended = std::io::stdin().is_terminal() || std::io::stderr().is_terminal();
    match attended.then(|| rpassword::prompt_password(prompt)) {
        Some(Ok(secret)) => Ok(Zeroizing::new(secret)),
        _ => bail!(
            "there is no terminal to ask for the password. Give --password-file or INFERTAB_PASSWORD"
        ),
    }
}

#[test]
fn a_command_needs_its_password_once() {
    let folder = tempfile::tempdir().unwrap();
    let (keystore, password) = (folder.path().join("keystore"), folder.path().join("password"));
    std::fs::write(&keystore, include_str!("../../formats/keystore-8192.json")).unwrap();
    std::fs::write(&password, "pass wörd").unwrap();
    let keys = Keys::new(Some(keystore), PathBuf::new(), Some(password.clone()), folder.path());
    let first = keys.wallet().unwrap();
    std::fs::remove_file(password).unwrap();
    assert_eq!(keys.provider_wallet(None).unwrap(), first);

    // That keystore does not state its address.
    let later = Keys::new(keys.chosen, PathBuf::new(), keys.password_file, folder.path());
    assert_eq!(later.address().unwrap(), first.address());
    assert!(later.wallet().is_err());
}
