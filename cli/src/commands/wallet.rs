use std::{
    io::{IsTerminal, stdin},
    path::{Path, PathBuf},
};

use alloy::signers::local::PrivateKeySigner;
use anyhow::{Result, bail, ensure};
use clap::Subcommand;
use infertab_protocol::Address;
use serde_json::json;
use zeroize::Zeroizing;

use crate::{
    files,
    keys::{self, phrase},
    output::{Output, note},
    settings::Settings,
};

#[derive(Subcommand)]
pub(crate) enum Wallet {
    /// Make a key and store it in an encrypted keystore
    New,
    /// Store a private key or a seed phrase's account, from a prompt, from standard input or from INFERTAB_PRIVATE_KEY
    Import {
        /// Take the key from another keystore, such as Foundry's
        #[arg(long, value_name = "FILE")]
        from: Option<PathBuf>,
        /// Which of a seed phrase's accounts, counting from 0 [default: 0]
        #[arg(long, value_name = "NUMBER", conflicts_with = "from", value_parser = clap::value_parser!(u32).range(..1 << 31))]
        index: Option<u32>,
    },
    /// Print the wallet's address. It needs no password
    Address,
}

impl Wallet {
    pub(super) fn run(self, settings: &Settings, output: Output) -> Result<()> {
        let path = settings.keys.path();
        let key = match self {
            Self::Address => {
                let address = settings.keys.address()?;
                warn_if_public(address);
                output.result(&json!({ "address": address }), address.to_string());
                return Ok(());
            }
            _ if path.exists() => return Err(files::already_there(path)),
            Self::New => PrivateKeySigner::random(),
            Self::Import { from: Some(keystore), .. } => settings.keys.open(&keystore)?,
            Self::Import { from: None, index } => bare_key(index)?,
        };
        settings.keys.store(&key, path)?;
        let address = key.address();
        output.result(
            &json!({"address": address, "keystore": path.to_string_lossy()}),
            format!("{address}\nSaved in {}. Back up that file and its password: nothing else opens this wallet.", path.display()),
        );
        warn_if_public(address);
        // Finding the wallet has its own warning for a test key.
        if !settings.keys.address().is_ok_and(|used| used == address || keys::is_test_account(used))
        {
            let variable = keys::KEY_VARIABLE;
            note(format!(
                "warning: {variable} is set, and comes before this wallet. To use this one, run `unset {variable}`"
            ));
        }
        Ok(())
    }
}

fn warn_if_public(address: Address) {
    if keys::is_test_account(address) {
        note("warning: this address has a public test key. Anyone can take what is sent to it.");
    }
}

/// A key is never an argument, which shell history and other users could read.
fn bare_key(index: Option<u32>) -> Result<PrivateKeySigner> {
    let attended = stdin().is_terminal();
    let piped = if attended { String::new() } else { files::read_input(Path::new("-"))? };
    let piped = Some(Zeroizing::new(piped)).filter(|text| !text.trim().is_empty());
    // A test key that is left in the environment is not what a person means to import.
    let is_own = |text: &Zeroizing<String>| {
        !(attended && keys::parse(text).is_ok_and(|key| keys::is_test_account(key.address())))
    };
    let text = match piped.or_else(|| keys::secret_variable(keys::KEY_VARIABLE).filter(is_own)) {
        Some(text) => text,
        None if attended => keys::ask("Private key or seed phrase, on one line: ")?,
        None => bail!("no key was given. Pipe one in, set {}, or use --from", keys::KEY_VARIABLE),
    };
    if phrase::is_phrase(&text) {
        return phrase::key_of(&text, index.unwrap_or(0));
    }
    ensure!(index.is_none(), "--index is for a seed phrase, and a private key has one account");
    keys::parse(&text)
}
