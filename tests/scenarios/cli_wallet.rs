//! Keys stay encrypted, and Foundry's keystores work both ways.

use std::{fs, path::Path};

use serde_json::{Value, json};

use crate::support::*;

/// `key(1)`, as the first release stored it. It opens 32 times as fast as a new one.
const OLD_KEYSTORE: &str = include_str!("../../cli/formats/keystore-8192.json");
const OLD_PASSWORD: &str = "pass wörd";

fn all_bytes(folder: &Path) -> String {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries
        .map(|path| {
            if path.is_dir() {
                all_bytes(&path)
            } else {
                String::from_utf8_lossy(&fs::read(path).unwrap()).into()
            }
        })
        .collect()
}

#[tokio::test]
async fn an_old_keystore_pays_and_no_file_holds_a_usable_key() {
    let world = World::new().await;
    let wallet = world.anvil.funded(1).await;
    let cli = Cli::of(&world)
        .await
        .without("INFERTAB_PRIVATE_KEY")
        .with("INFERTAB_PASSWORD", OLD_PASSWORD);
    fs::create_dir_all(world.folder.path().join("home")).unwrap();
    fs::write(world.folder.path().join("home/keystore.json"), OLD_KEYSTORE).unwrap();
    cli.json(&["ledger", "add", "1"]).await;
    cli.json(&["chat", "hi"]).await;

    let device = cli.json(&["ledger", "grants"]).await[0]["device"].clone();
    let stored = all_bytes(&world.folder.path().join("home"));
    let words = stored.split(|c: char| !c.is_ascii_hexdigit()).filter(|word| word.len() == 64);
    let keys: Vec<_> = words
        .filter_map(|word| word.parse::<alloy::signers::local::PrivateKeySigner>().ok())
        .collect();
    assert!(keys.len() > 3, "the search looks at the salt and the hashes");
    assert!(
        keys.iter().all(|key| key.address() != wallet.address() && json!(key.address()) != device)
    );
}

#[tokio::test]
async fn a_wallet_is_never_replaced_and_errors_quote_no_secret() {
    let folder = tempfile::tempdir().unwrap();
    let cli = Cli::in_folder(folder.path());
    cli.run(&["wallet", "address"]).await.fails_with("infertab wallet new");
    cli.run(&["wallet", "new"]).await.fails_with("INFERTAB_PASSWORD");
    let cli = cli.with("INFERTAB_PASSWORD", "right");
    let made =
        futures::future::join_all((0..2).map(|_| cli.run(&["wallet", "new", "--json"]))).await;
    let made: Vec<_> = made.iter().filter(|run| run.status == 0).collect();
    assert_eq!(made.len(), 1);
    assert_eq!(cli.json(&["wallet", "address"]).await["address"], made[0].json()["address"]);
    fs::write(folder.path().join("old"), OLD_KEYSTORE).unwrap();
    cli.run(&["wallet", "address", "--keystore", "old"]).await.fails_with("wrong password");

    let mistyped =
        cli.with("INFERTAB_PRIVATE_KEY", "0xsecretsecret").run(&["wallet", "address"]).await;
    mistyped.fails_with("64 hex digits");
    assert!(!mistyped.err.contains("secretsecret"));
}

#[tokio::test]
async fn foundrys_keystores_open_here_and_ours_open_there() {
    let folder = tempfile::tempdir().unwrap();
    let cli = Cli::in_folder(folder.path()).with("HOME", folder.path().display());
    let cast =
        async |arguments: &[&str]| Run::of(cli.program(foundry("cast"), arguments), "").await;
    let secret = key(5).to_bytes().to_string();
    assert_eq!(
        cast(&["wallet", "import", "mine", "--private-key", &secret, "--unsafe-password", "pw"])
            .await
            .status,
        0
    );
    fs::write(folder.path().join("password"), "\u{feff}pw\r\n").unwrap();
    let address =
        cli.json(&["wallet", "address", "--account", "mine", "--password-file", "password"]).await;
    assert_eq!(address["address"], json!(key(5).address()));

    let cli = cli.with("INFERTAB_PASSWORD", "pw");
    let clean = fs::read_to_string(folder.path().join(".foundry/keystores/mine")).unwrap();
    let open = async |text: String| {
        fs::write(folder.path().join("saved"), text).unwrap();
        cli.run(&["wallet", "address", "--keystore", "saved", "--json"]).await
    };
    assert_eq!(
        open(format!("\u{feff}{}\r\n", clean.replace("\"crypto\"", "\"Crypto\""))).await.json(),
        address
    );
    for damaged in [
        clean.replace("\"dklen\":32", "\"dklen\":8"),
        clean.replace("\"n\":", "\"n\":99999"),
        secret.clone(),
    ] {
        open(damaged).await.fails_with("not an encrypted keystore");
    }

    let piped = ["wallet", "import", "--keystore", "piped", "--json"];
    assert_eq!(
        cli.feed(&piped, &format!("{secret}\r\n")).await.json()["address"],
        address["address"]
    );
    cli.json(&["wallet", "import", "--from", ".foundry/keystores/mine"]).await;
    let ours = fs::read_to_string(folder.path().join("home/keystore.json")).unwrap();
    assert!(!ours.contains(&secret[2..]));
    let ours: Value = serde_json::from_str(&ours).unwrap();
    let cost = ["n", "r", "p"].map(|name| ours["crypto"]["kdfparams"][name].clone());
    assert_eq!(cost, [1 << 18, 8, 1]);
    let theirs =
        cast(&["wallet", "address", "--keystore", "home/keystore.json", "--password", "pw"]).await;
    assert_eq!(theirs.out.trim(), key(5).address().to_string());
}
