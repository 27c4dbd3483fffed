use std::{
    io::{IsTerminal, stdin},
    path::PathBuf,
};

use alloy::signers::local::PrivateKeySigner;
use anyhow::Result;
use clap::Subcommand;
use serde_json::json;
use zeroize::Zeroizing;

use crate::{files, keys, output::Output, settings::Settings};

#[derive(Subcommand)]
pub(crate) enum Wallet {
    /// Make a key and store it in an encrypted keystore
    New,
    /// Store a key from a prompt, from standard input or from INFERTAB_PRIVATE_KEY
    Import {
        /// Take the key from another keystore, such as Foundry's
        #[arg(long, value_name = "FILE")]
        from: Option<PathBuf>,
    },
    /// Print the wallet's address
    Address,
}

impl Wallet {
    pub(super) fn run(self, settings: &Settings, output: Output) -> Result<()> {
        let path = settings.keys.path();
        let key = match self {
            Self::Address => {
                let address = settings.keys.wallet()?.address();
                output.result(&json!({ "address": address }), address.to_string());
                return Ok(());
            }
            _ if path.exists() => return Err(files::already_there(path)),
            Self::New => PrivateKeySigner::random(),
            Self::Import { from: Some(keystore) } => settings.keys.open(&keystore)?,
            Self::Import { from: None } => bare_key()?,
        };
        settings.keys.store(&key, path)?;
        let address = key.address();
        output.result(
            &json!({"address": address, "keystore": path.to_string_lossy()}),
            format!("{address}\nSaved in {}. Back up that file and its password: nothing else opens this wallet.", path.display()),
        );
        Ok(())
    }
}

/// A key is never an argument, which shell history and other users could read.
fn bare_key() -> Result<PrivateKeySigner> {
    let piped =
        if stdin().is_terminal() { String::new() } else { files::argument_or_stdin("-".into())? };
    let piped = Zeroizing::new(piped);
    if !piped.trim().is_empty() {
        return keys::parse(&piped);
    }
    match keys::from_environment(keys::KEY_VARIABLE)? {
        Some(key) => Ok(key),
        None if stdin().is_terminal() => keys::parse(&keys::ask("Private key: ")?),
        None => anyhow::bail!(
            "no key was given. Pipe one in, set {}, or use --from",
            keys::KEY_VARIABLE
        ),
    }
}
