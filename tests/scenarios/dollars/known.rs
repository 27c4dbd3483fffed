//! The one ledger of each preset, which anyone deploys and everyone checks.

use infertab_bindings::Preset;
use serde_json::json;

use crate::support::*;

const AUDIT: &str = "not audited";

#[tokio::test]
async fn whoever_comes_first_deploys_each_known_ledger_and_clients_check_its_code() {
    for preset in Preset::ALL {
        let ((anvil, _usdc), folder) = (usdc_on(preset).await, tempfile::tempdir().unwrap());
        let cli = Cli::in_folder(folder.path())
            .with("INFERTAB_NETWORK", preset.name)
            .with("INFERTAB_RPC_URL", &anvil.url)
            .with("INFERTAB_PRIVATE_KEY", anvil.funded(1).await.to_bytes());
        cli.run(&["services"]).await.fails_with("infertab deploy");
        let (poor, in_0g) =
            (cli.with("INFERTAB_PRIVATE_KEY", key(2).to_bytes()), preset.name == "0g-chain");
        poor.run(&["deploy"]).await.fails_with(if in_0g { "paid in 0G" } else { "paid in ETH" });
        let early = poor.json(&["init"]).await;
        let limit = json!(coins(if in_0g { "1" } else { "20" }));
        assert_eq!([&early["ready"], &early["dailyLimit"]], [&json!(false), &limit]);

        let first = cli.run(&["deploy", "--json"]).await;
        let (ledger, block) = (first.json(), anvil.rpc.head().await.unwrap().number);
        assert_eq!([&ledger["ledger"], &ledger["deployed"]], [&json!(preset.ledger), &json!(true)]);
        assert_eq!(ledger["currency"]["symbol"], if in_0g { "0G" } else { "USDC" });
        assert_eq!(first.err.contains(AUDIT), preset.name != "base-sepolia", "{first:?}");
        let second = cli.run(&["deploy", "--json"]).await;
        assert!(second.json()["deployed"] == false && !second.err.contains(AUDIT), "{second:?}");
        assert_eq!(anvil.rpc.head().await.unwrap().number, block);
        assert_eq!(cli.json(&["services"]).await, json!([]));

        let code = anvil.call("eth_getCode", json!([preset.ledger, "latest"])).await;
        let longer = format!("{}00", code.as_str().unwrap());
        anvil.call("anvil_setCode", json!([preset.ledger, longer])).await;
        anvil.mine(1).await;
        cli.run(&["services"]).await.fails_with("code");
    }
}

#[tokio::test]
async fn a_node_of_another_chain_or_one_that_lacks_a_part_is_named_before_anything_is_sent() {
    let (anvil, folder) =
        (Anvil::with(&["--chain-id", "8453"]).await, tempfile::tempdir().unwrap());
    let cli = Cli::in_folder(folder.path())
        .with("INFERTAB_RPC_URL", &anvil.url)
        .with("INFERTAB_PRIVATE_KEY", anvil.funded(1).await.to_bytes());
    cli.run(&["deploy", "--network", "arbitrum"]).await.fails_with("42161");
    cli.run(&["deploy", "--network", "base"]).await.fails_with("token");
    let deployer = "0x4e59b44847b379578588920cA78FbF26c0B4956C";
    anvil.call("anvil_setCode", json!([deployer, "0x"])).await;
    anvil.mine(1).await;
    cli.run(&["deploy", "--known"]).await.fails_with("CREATE2 deployer");
    assert_eq!(anvil.rpc.head().await.unwrap().number, 1);
}
