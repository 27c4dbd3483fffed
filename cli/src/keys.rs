//! Wallet keys, from an encrypted keystore or the environment. No message here quotes a secret.

use std::{
    io::{IsTerminal, Write},
    path::{Path, PathBuf},
    sync::OnceLock,
};

use alloy::signers::local::{LocalSignerError, PrivateKeySigner};
use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::json;
use zeroize::Zeroizing;

use crate::{files, keystore};

pub(crate) const KEY_VARIABLE: &str = "INFERTAB_PRIVATE_KEY";
pub(crate) const PROVIDER_KEY_VARIABLE: &str = "INFERTAB_PROVIDER_KEY";

/// Where the wallet is.
pub(crate) struct Keys {
    /// The keystore that a flag names, which comes before any key in the environment.
    chosen: Option<PathBuf>,
    usual: PathBuf,
    password_file: Option<PathBuf>,
    /// Opening a keystore takes a password and about a second, so a command does it once.
    wallet: OnceLock<PrivateKeySigner>,
}

impl Keys {
    pub(crate) fn new(
        chosen: Option<PathBuf>,
        usual: PathBuf,
        password_file: Option<PathBuf>,
    ) -> Self {
        Self { chosen, usual, password_file, wallet: OnceLock::new() }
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
            (None, Some(key), _) => Ok(key),
            (None, None, Some(path)) => self.open(path),
            _ => self.wallet(),
        }
    }

    /// Opens a version 3 keystore, as Foundry, geth and ethers write them.
    pub(crate) fn open(&self, path: &Path) -> Result<PrivateKeySigner> {
        let shown = path.display();
        let crypto = keystore::crypto_section(&files::read(path)?).with_context(|| {
        format!("{shown} is not an encrypted keystore of version 3, or is damaged. A bare key goes in with `infertab wallet import`")
    })?;
        // The library reads only from a path, and only one spelling of the format.
        let mut plain_form = tempfile::NamedTempFile::new()?;
        write!(
            plain_form,
            "{}",
            json!({"version": 3, "id": "00000000-0000-0000-0000-000000000000", "crypto": crypto})
        )?;
        let password = self.password(&format!("Password for {shown}: "))?;
        PrivateKeySigner::decrypt_keystore(plain_form.path(), password.as_bytes()).map_err(
            |error| match error {
                LocalSignerError::EthKeystoreError(cause) if cause.to_string().contains("Mac") => {
                    anyhow!("wrong password for {shown}")
                }
                _ => anyhow!("{shown} is damaged. Restore it from a backup"),
            },
        )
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
    std::fs::write(&keystore, include_str!("../formats/keystore-8192.json")).unwrap();
    std::fs::write(&password, "pass wörd").unwrap();
    let keys = Keys::new(Some(keystore), PathBuf::new(), Some(password.clone()));
    let first = keys.wallet().unwrap();
    std::fs::remove_file(password).unwrap();
    assert_eq!(keys.provider_wallet(None).unwrap(), first);
}
