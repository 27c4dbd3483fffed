//! A buyer's whole path on Base Sepolia's known ledger, with both sides at their default settings.

use std::process::Stdio;

use alloy::providers::Provider;
use infertab_protocol::{Address, Amount};
use tokio::io::{AsyncBufReadExt, BufReader};

use super::{
    engine::Vllm,
    model::{DONE, SUMMARY, copyist},
    recipe::App,
};
use crate::support::{namespace::offline, *};

#[tokio::test]
async fn from_an_empty_home_with_usdc_and_no_gas_through_a_chat_and_an_agent_to_leaving() {
    offline(async {
        let (engine, mut world) =
            (Vllm::start(copyist).await, World::idle_in_usdc("base-sepolia", "0").await);
        let cli = Cli::in_folder(world.folder.path());
        let init = ["provider", "init", "--config", "seller.toml", "--engine-url", &engine.url];
        cli.json(&init).await;
        world.toml = std::fs::read_to_string(world.path("seller.toml")).unwrap();
        world.environment.push(("INFERTAB_ALLOW_PRIVATE_ADDRESSES".into(), "true".into()));
        let _gateway = Gateway::start(&world).await;
        engine.forget();

        let (cli, node) = (cli.with("INFERTAB_PASSWORD", "secret"), &world.anvil.url);
        let init =
            ["init", "--network", "base-sepolia", "--rpc-url", node, "--allow-private-addresses"];
        let wallet = cli.json(&init).await["address"].take();
        let wallet: Address = wallet.as_str().unwrap().parse().unwrap();
        world.usdc().mint(wallet, WEALTH).await.unwrap();
        assert_eq!(cli.json(&["chat", "hi"]).await["content"], SUMMARY);

        let key = cli.json(&["proxy", "key", "add", "codex"]).await["key"].take();
        let mut proxy = cli.command(&["proxy"]).stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(proxy.stdout.take().unwrap()).lines();
        lines.next_line().await.unwrap().expect("the proxy did not start");
        let codex = App::set_up("Codex", key.as_str().unwrap()).await;
        codex.write("notes.txt", "note 1: milk\n");
        assert!(codex.follow_recipe().await.contains(DONE));
        assert_eq!(std::fs::read_to_string(codex.path("loud.txt")).unwrap(), "NOTE 1: MILK\n");
        assert_eq!(Cli::terminate(&mut proxy).await, 0);

        cli.json(&["ledger", "leave"]).await;
        let (chain, fees) = (&world.chain, world.relay_fees_of(wallet).await);
        assert_eq!(world.relayed(wallet).await.len(), 2);
        assert_eq!(chain.wallet_balance(wallet).await.unwrap(), WEALTH - engine.worth() - fees);
        assert_eq!(world.earnings().await, engine.worth() + fees);
        world.assert_books([wallet, world.provider]).await;
        let sent = world.anvil.rpc.node().get_transaction_count(wallet).await.unwrap();
        assert_eq!((sent, world.anvil.rpc.balance(wallet).await.unwrap()), (0, Amount::ZERO));
    })
    .await;
}
