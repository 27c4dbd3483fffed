//! Wallet keys, from an encrypted keystore or the environment. No message here quotes a secret.

use std::{
    io::{IsTerminal, Write},
    path::Path,
};

use alloy::signers::local::{LocalSignerError, PrivateKeySigner};
use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::json;
use zeroize::Zeroizing;

use crate::{files, keystore, settings::Settings};

pub(crate) const KEY_VARIABLE: &str = "INFERTAB_PRIVATE_KEY";
pub(crate) const PROVIDER_KEY_VARIABLE: &str = "INFERTAB_PROVIDER_KEY";

pub(crate) fn wallet(settings: &Settings) -> Result<PrivateKeySigner> {
    if let Some(path) = &settings.chosen_keystore {
        return open(path, settings);
    }
    if let Some(key) = from_environment(KEY_VARIABLE)? {
        return Ok(key);
    }
    ensure!(
        settings.usual_keystore.exists(),
        "there is no wallet at {}. Make one with `infertab wallet new` or `infertab wallet import`, or set {KEY_VARIABLE}",
        settings.usual_keystore.display()
    );
    open(&settings.usual_keystore, settings)
}

/// The provider's own key where it has one, so that one machine can both buy and sell.
pub(crate) fn provider_wallet(
    settings: &Settings,
    configured: Option<&Path>,
) -> Result<PrivateKeySigner> {
    match (&settings.chosen_keystore, from_environment(PROVIDER_KEY_VARIABLE)?, configured) {
        (None, Some(key), _) => Ok(key),
        (None, None, Some(path)) => open(path, settings),
        _ => wallet(settings),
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

/// Opens a version 3 keystore, as Foundry, geth and ethers write them.
pub(crate) fn open(path: &Path, settings: &Settings) -> Result<PrivateKeySigner> {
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
    let password = password(settings, &format!("Password for {shown}: "))?;
    PrivateKeySigner::decrypt_keystore(plain_form.path(), password.as_bytes()).map_err(|error| {
        match error {
            LocalSignerError::EthKeystoreError(cause) if cause.to_string().contains("Mac") => {
                anyhow!("wrong password for {shown}")
            }
            _ => anyhow!("{shown} is damaged. Restore it from a backup"),
        }
    })
}

/// Encrypts `key` into a new keystore at `path`.
pub(crate) fn store(key: &PrivateKeySigner, path: &Path, settings: &Settings) -> Result<()> {
    let password = match given_password(settings)? {
        Some(password) => password,
        None => {
            let password = ask("New password: ")?;
            ensure!(password == ask("Repeat it: ")?, "the passwords differ. Nothing was written");
            password
        }
    };
    ensure!(!password.is_empty(), "an empty password protects nothing. Choose a password");
    files::create(path, &keystore::encrypt(key, &password)?)
}

fn password(settings: &Settings, prompt: &str) -> Result<Zeroizing<String>> {
    given_password(settings)?.map_or_else(|| ask(prompt), Ok)
}

fn given_password(settings: &Settings) -> Result<Option<Zeroizing<String>>> {
    let Some(path) = &settings.password_file else {
        return Ok(secret_variable("INFERTAB_PASSWORD"));
    };
    let text = Zeroizing::new(files::read(path)?);
    Ok(Some(Zeroizing::new(text.trim_end_matches('\n').into())))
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
