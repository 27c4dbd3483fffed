//! From an empty home to a first answer, and the settings on the way.

use infertab_bindings::{Chain, SignerWallet};
use infertab_protocol::Address;
use serde_json::json;

use crate::support::*;

/// Only the node is given, since a preset's own is a public one.
fn newcomer(world: &World) -> Cli {
    Cli::in_folder(world.folder.path())
        .with("INFERTAB_RPC_URL", &world.anvil.url)
        .with("INFERTAB_ALLOW_PRIVATE_ADDRESSES", true)
        .with("INFERTAB_PASSWORD", "secret")
}

#[tokio::test]
async fn init_runs_from_flags_and_is_ready_once_the_wallet_has_usdc() {
    let world = World::in_usdc().await;
    let cli = newcomer(&world);
    cli.run(&["init"]).await.fails_with("give --network with one of base, base-sepolia");
    let first = cli.json(&["init", "--network", "base-sepolia", "--daily-limit", "2"]).await;
    assert_eq!([&first["ready"], &first["dailyLimit"]], [&json!(false), &json!(coins("2"))]);
    let wallet: Address = first["address"].as_str().unwrap().parse().unwrap();
    world.usdc().mint(wallet, WEALTH).await.unwrap();

    let cli = cli.without("INFERTAB_RPC_URL").without("INFERTAB_ALLOW_PRIVATE_ADDRESSES");
    let second = cli.json(&["init"]).await;
    assert_eq!(
        [&second["ready"], &second["address"]],
        [&json!(true), &first["address"]],
        "{second}"
    );
    let chat = cli.run(&["chat", "hi"]).await;
    assert!(chat.out.contains(ANSWER) && chat.err.contains("0.000026 USDC"), "{chat:?}");
    cli.json(&["ledger", "transfer", &world.provider.to_string(), "0.5"]).await;
    let left = cli.run(&["ledger", "leave"]).await;
    assert!(left.out.contains("got 1.499974 USDC back"), "{left:?}");
    world.assert_paid(wallet, FEE).await;
    let rows = cli.json(&["usage", "--by", "model"]).await["rows"].take();
    let fees: Vec<_> = rows.as_array().unwrap().iter().map(|row| &row["fee"]).collect();
    assert_eq!(fees, [&json!(world.relay_fees_of(wallet).await), &json!(FEE)], "{rows}");

    for command in [&["ledger", "show"][..], &["services"], &["usage"], &["doctor"], &["config"]] {
        let shown = cli.run(command).await.out;
        assert!(shown.contains(" USDC") && !shown.contains("coins"), "{command:?}: {shown}");
    }
    cli.run(&["chat", "hi", "--daily-limit", "0.001"]).await.fails_with("which is 0.001 USDC");

    let elsewhere = cli.json(&["init", "--network", "base", "--rpc-url", &world.anvil.url]).await;
    assert_eq!(elsewhere["dailyLimit"], json!(coins("20")), "the limit was for test money");
}

#[tokio::test]
async fn init_at_a_terminal_asks_shows_where_to_send_usdc_and_waits_for_it() {
    let world = World::in_usdc().await;
    let cli = newcomer(&world);
    let funding = async {
        let file = world.path("home/config.toml");
        let has_limit =
            async || std::fs::read_to_string(&file).is_ok_and(|it| it.contains("daily"));
        eventually("the limit is saved", has_limit).await;
        let wallet = cli.json(&["wallet", "address"]).await["address"].take();
        let wallet: Address = wallet.as_str().unwrap().parse().unwrap();
        world.usdc().mint(wallet, WEALTH).await.unwrap();
        wallet
    };
    let (run, wallet) = tokio::join!(cli.at_terminal(&["init"], "solana\n\n1,5\n3\n"), funding);
    let sought =
        ["the networks with", "comma", "3 USDC", "Send USDC on Base Sepolia", "▀", "Ready."];
    for words in sought.into_iter().chain([wallet.to_string().as_str()]) {
        assert!(run.out.contains(words), "no `{words}` in {}", run.out);
    }
    assert_eq!(cli.run(&["config", "get", "network"]).await.out, "base-sepolia\n");
}

#[tokio::test]
async fn config_keeps_the_files_own_text_and_takes_no_bad_value() {
    let folder = tempfile::tempdir().unwrap();
    let (cli, file) = (Cli::in_folder(folder.path()), folder.path().join("home/config.toml"));
    std::fs::create_dir(folder.path().join("home")).unwrap();
    std::fs::write(&file, "# mine\nversion = 1\ndaily_limit = \"1\" # thrifty\n").unwrap();
    for (key, value) in [("network", "base"), ("daily-limit", "2.5"), ("zerog.coins_per_0g", "0.8")]
    {
        cli.json(&["config", "set", key, value]).await;
    }
    let text = std::fs::read_to_string(&file).unwrap();
    assert!(text.starts_with("# mine\n") && text.contains("= \"2.5\" # thrifty"), "{text}");
    for (key, value, cause) in [
        ("daily_limit", "1,5", "comma"),
        ("dialy_limit", "1", "unknown field"),
        ("network", "solana", "base-sepolia"),
        ("rpc_url", "localhost", "http"),
    ] {
        cli.run(&["config", "set", key, value]).await.fails_with(cause);
        assert_eq!(std::fs::read_to_string(&file).unwrap(), text);
    }

    let setting = async |cli: &Cli| {
        let found = cli.json(&["config", "get", "daily_limit"]).await;
        format!("{} {}", found["value"].as_str().unwrap(), found["from"].as_str().unwrap())
    };
    assert_eq!(setting(&cli).await, "2.5 file");
    assert_eq!(setting(&cli.with("INFERTAB_DAILY_LIMIT", 7)).await, "7 environment");
    cli.json(&["config", "unset", "daily_limit"]).await;
    assert_eq!(setting(&cli).await, "20 default");
    cli.json(&["config", "set", "rpc_url", "http://127.0.0.1:1/api-key"]).await;
    assert!(!cli.run(&["config"]).await.out.contains("api-key"));
}

#[tokio::test]
async fn a_person_is_asked_before_the_first_top_up_in_a_real_chains_coin() {
    let anvil = Anvil::with(&["--chain-id", "8453"]).await;
    let wallet = SignerWallet(anvil.funded(PROVIDER).await);
    let chain = Chain::deploy(anvil.rpc.clone(), &wallet, 3600).await.unwrap();
    let mut world = World::idle_on(anvil, chain, "0.002").await;
    world.restart().await;
    let cli = Cli::of(&world).await.with("INFERTAB_ALLOW_PRIVATE_ADDRESSES", true);
    cli.json(&["ledger", "add", "1"]).await;

    let declined = cli.at_terminal(&["chat", "hi"], "\n").await;
    assert!(declined.status == 2 && declined.out.contains("up to 0.1 ETH"), "{declined:?}");
    assert_eq!(world.funds(1).await.0, coins("1"));
    assert!(cli.at_terminal(&["chat", "hi"], "y\n").await.out.contains(ANSWER));
    let later = cli.at_terminal(&["chat", "hi"], "\n").await;
    assert!(later.out.contains(ANSWER) && !later.out.contains("Go on?"), "{later:?}");
    assert_eq!(world.funds(1).await.0, coins("0.9"));
}

#[tokio::test]
async fn a_price_that_is_a_million_times_off_draws_a_warning_for_seller_and_buyer() {
    let mut world = World::idle_in_usdc("base-sepolia", "0.002").await;
    world.toml = world.toml.replace(r#"output_price = "0.000004""#, r#"output_price = "4""#);
    world.environment.push(("INFERTAB_ALLOW_PRIVATE_ADDRESSES".into(), "true".into()));
    let _gateway = Gateway::start(&world).await;
    let doubt = "4000000 USDC per million tokens looks a million times too high";
    assert!(Gateway::log(&world).contains(doubt));
    let cli = newcomer(&world).with("INFERTAB_NETWORK", "base-sepolia");
    let listed = cli.run(&["services"]).await;
    assert!(listed.out.contains(doubt), "{listed:?}");
}
