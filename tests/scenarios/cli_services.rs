//! Finding one's way: the first screen, each command's help, and the list of services.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn help_shows_where_to_start_and_only_the_flags_that_matter() {
    let folder = tempfile::tempdir().unwrap();
    let cli = Cli::in_folder(folder.path());
    let bare = cli.run(&[]).await;
    assert!(format!("{}{}", bare.out, bare.err).contains("infertab provider init"), "{bare:?}");
    for (command, shown, hidden) in [
        (&["chat"][..], "--daily-limit", "--max-quote"),
        (&["wallet", "new"], "--password-file", "--rpc-url"),
        (&["provider", "status"], "--days", "--budget"),
    ] {
        let help = cli.run(&[command, &["--help"]].concat()).await.out;
        assert!(help.contains(shown) && !help.contains(hidden), "{help}");
        assert!(cli.run(&["config", "--help"]).await.out.contains(hidden));
    }
    let cli = cli.with("INFERTAB_PASSWORD", "secret");
    cli.json(&["wallet", "new", "--rpc-url", "http://127.0.0.1:1", "--budget", "1"]).await;
}

#[tokio::test]
async fn services_are_filtered_and_show_who_is_up_with_context_and_price() {
    let mut world = World::talker("0", "").await;
    let (_rival, cli) = (world.rival_with(2, "model = 'test'").await, Cli::of(&world).await);
    let calls = world.front.calls();
    assert_eq!(cli.json(&["services", "--no-probe"]).await[0]["up"], json!(null));
    assert_eq!(world.front.calls(), calls);
    let own = cli.run(&["services", "TEST", &world.provider.to_string()[..8]]).await;
    own.says(&["1 / 4 coins", " up ", "131072"]);
    assert!(!own.out.contains("2 / 8"), "{own:?}");
    cli.run(&["services", "llama"]).await.says(&["None of the 2 services matches"]);

    world.stop().await;
    let all = cli.run(&["services"]).await.out;
    let places = ["2 / 8", " up ", "1 / 4", " down "].map(|words| all.find(words));
    assert!(places[0].is_some() && places.is_sorted(), "{all}");
    assert_eq!(cli.json(&["services", "--up"]).await.as_array().unwrap().len(), 1);
}

#[tokio::test]
async fn a_sellers_markets_stand_together_and_every_currency_has_a_name() {
    let bazaar = Bazaar::new(Setup::default()).await;
    let mut cli = Cli::of(&bazaar.world).await;
    cli.environment.extend(bazaar.cli.environment.clone());
    let table = cli.run(&["services"]).await.out;
    assert!(table.lines().all(|line| line.chars().count() <= 100), "{table}");
    let groups: Vec<_> = table.split("\n\n").filter(|group| group.contains(" chat ")).collect();
    let markets = [" infertab ", " nip174-ledger ", " nip105 ", " nip174 ", " d4 "];
    assert!(groups.len() == 1 && markets.iter().all(|it| groups[0].contains(it)), "{table}");

    cli.json(&["ledger", "deposit", "1"]).await;
    for market in ["infertab", "nip174"] {
        cli.json(&["chat", "hi", "--market", market]).await;
    }
    let usage = cli.run(&["usage"]).await;
    usage.says(&["coins", "sats"]);
    assert!(!usage.out.contains("eip155"), "{usage:?}");
}
