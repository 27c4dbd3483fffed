//! Public test keys, seed phrases, and reading without a password.

use infertab_bindings::Preset;
use infertab_dev::USER_KEY;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_phrase_is_imported_and_its_balance_read_with_no_password() {
    let world = World::new().await;
    let locked = Cli::of(&world).await.without("INFERTAB_PRIVATE_KEY");
    let cli = locked.with("INFERTAB_PASSWORD", "secret");
    let phrase = format!("{}junk\n", "test ".repeat(11));
    cli.feed(&["wallet", "import"], &phrase.replace("junk", "zoo")).await.fails_with("checksum");
    let third = "0x3C44CdDdB6a900fa2b585dd299e03d12FA4293BC";
    cli.feed(&["wallet", "import", "--index", "2"], &phrase).await.says(&[third, "public test"]);

    // The first opens the ledger.
    cli.json(&["ledger", "deposit", "1"]).await;
    cli.json(&["ledger", "deposit", "2"]).await;
    assert_eq!(locked.json(&["wallet", "address"]).await["address"], third.to_lowercase());
    assert_eq!(locked.json(&["ledger", "show"]).await["total"], json!(coins("3")));
    assert_eq!(locked.json(&["ledger", "grants"]).await, json!([]));
    locked.run(&["ledger", "refund", "1"]).await.fails_with("password");
}

#[tokio::test]
async fn a_test_key_that_hides_the_users_wallet_draws_a_warning() {
    let world = World::idle("0").await;
    let cli = Cli::of(&world).await.with("INFERTAB_PASSWORD", "secret");
    let (shadowed, warning) = (cli.with("INFERTAB_PRIVATE_KEY", USER_KEY), "hides your wallet");
    let deposit = ["ledger", "deposit", "1"];
    assert!(!shadowed.run(&deposit).await.err.contains(warning));
    for command in [&["wallet", "new"][..], &["wallet", "address"], &deposit] {
        shadowed.run(command).await.says(&[warning, "unset INFERTAB_PRIVATE_KEY"]);
    }
    assert!(!cli.run(&deposit).await.err.contains(warning));
}

#[tokio::test]
async fn a_test_key_needs_a_flag_on_a_node_that_is_not_local() {
    let (anvil, _) = usdc_on(Preset::named("0g-chain").unwrap()).await;
    let folder = tempfile::tempdir().unwrap();
    // Linux takes this address for the machine's own, and infertab does not.
    let cli = Cli::in_folder(folder.path())
        .with("INFERTAB_NETWORK", "0g-chain")
        .with("INFERTAB_RPC_URL", anvil.url.replace("127.0.0.1", "0.0.0.0"))
        .with("INFERTAB_PRIVATE_KEY", USER_KEY);
    cli.run(&["deploy"]).await.fails_with("--allow-test-key");
    cli.json(&["deploy", "--allow-test-key"]).await;
    for command in [&["ledger", "deposit", "1"][..], &["chat", "hi"], &["provider", "withdraw"]] {
        cli.run(command).await.fails_with("has a public test key");
    }
    cli.with("INFERTAB_RPC_URL", &anvil.url).json(&["ledger", "deposit", "1"]).await;
    let own = cli.with("INFERTAB_PRIVATE_KEY", anvil.funded(1).await.to_bytes());
    own.json(&["ledger", "deposit", "1"]).await;
}
