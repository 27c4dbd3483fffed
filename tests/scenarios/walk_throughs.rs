//! `docs/guides/selling.md` and `buying.md`, block by block, through Caddy with TLS.

use std::{fs, process::Stdio, time::Duration};

use infertab_bindings::{Chain, Preset};
use infertab_markets::dev::Relay as NostrRelay;
use infertab_protocol::{Address, Amount};
use serde_json::{Value, json};
use tokio::{io::AsyncReadExt, process::Child};

use crate::support::{
    namespace::{also_on_port, offline},
    *,
};

const MODEL: &str = "Qwen/Qwen2.5-7B-Instruct";
/// For this name, Caddy makes a certificate authority of its own.
const HOST: (&str, &str) = ("gpu.example.com", "localhost:8443");
const AUTHORITY: &str = ".local/share/caddy/pki/authorities/local/root.crt";
/// Ten tokens in and one out, at the page's prices.
const ANSWER_FEE: Amount = Amount::from_units(2_600_000_000_000);

/// On vLLM's usual port. Asked to "stall", it says its first word and no more.
async fn start_engine() {
    let card = json!({"id": MODEL, "owned_by": "vllm", "max_model_len": 32_768});
    let engine = Scripted::start(card, |_, request| {
        let stalls = request["messages"][0]["content"] == "stall";
        let choice = json!({"index": 0, "delta": {"content": "Four."}, "finish_reason": (!stalls).then_some("stop")});
        let usage = json!({"prompt_tokens": 10, "completion_tokens": 1});
        let chunk = [json!({"id": "a", "model": MODEL, "choices": [choice], "usage": usage})];
        if stalls { stalled(chunk) } else { finished(chunk) }
    });
    also_on_port(8000, &engine.await.url).await;
}

async fn start_caddy(seller: &mut Page) -> Child {
    let shipped = fs::read_to_string(format!("{ROOT}/deploy/Caddyfile")).unwrap();
    // Caddy would add its authority to this machine's, and take a port that needs root.
    let file = format!("{{\nskip_install_trust\nhttp_port 8088\n}}\n{shipped}");
    fs::create_dir(seller.path("deploy")).unwrap();
    fs::write(seller.path("deploy/Caddyfile"), file.replace(HOST.0, HOST.1)).unwrap();
    seller.start("caddy run", "certificate obtained").await
}

async fn address(page: &Page) -> Address {
    page.cli.json(&["wallet", "address"]).await["address"].as_str().unwrap().parse().unwrap()
}

/// The first word of an answer that never ends arrives, and hanging up ends the sale.
async fn a_stream_and_its_end_pass_through(buyer: &Cli) {
    let mut chat = buyer.command(&["chat", "stall"]);
    chat.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let (mut chat, mut word) = (chat.spawn().unwrap(), [0; 5]);
    let reading = chat.stdout.as_mut().unwrap().read_exact(&mut word);
    tokio::time::timeout(Duration::from_secs(60), reading).await.unwrap().unwrap();
    assert_eq!((&word, Cli::terminate(&mut chat).await), (b"Four.", 0));
    let said = String::from_utf8(chat.wait_with_output().await.unwrap().stderr).unwrap();
    assert!(said.contains("it was stopped") && said.contains("0.0000026 USDC"), "{said}");
}

#[tokio::test]
async fn a_seller_and_a_buyer_follow_the_manual_from_empty_homes() {
    offline(async {
        let preset = Preset::named("base-sepolia").unwrap();
        let ((anvil, usdc), ()) = tokio::join!(usdc_on(preset), start_engine());
        let relay = NostrRelay::start(0, Duration::ZERO).await.unwrap();
        let relay_url = relay.url().to_string();
        let own = [HOST, ("wss://relay.example.com", &relay_url)];
        // A person types the password. The rest puts this machine in the place of the internet.
        let variables = [
            ("INFERTAB_PASSWORD", "correct horse"),
            ("INFERTAB_RPC_URL", &anvil.url),
            ("INFERTAB_PRIORITY_FEE", infertab_dev::CHEAP_TIP),
            ("INFERTAB_ALLOW_PRIVATE_ADDRESSES", "true"),
        ];
        let [mut seller, mut buyer] = ["selling", "buying"]
            .map(|page| Page::open(&format!("docs/guides/{page}.md"), &own, &variables));

        seller.run("wallet new").await;
        let provider = address(&seller).await;
        anvil.call("anvil_setBalance", json!([provider, "0x2386f26fc10000"])).await;
        seller.run("deploy").await;
        seller.run("provider init").await.says(&[MODEL, "0.2 / 0.6", "127.0.0.1:8080"]);
        let _caddy = start_caddy(&mut seller).await;
        let authority = seller.path(AUTHORITY);
        for page in [&mut seller, &mut buyer] {
            page.cli = page.cli.with("SSL_CERT_FILE", authority.display());
        }
        let mut gateway = seller.start("provider serve", "Serving as").await;
        seller.run("doctor --seller").await.says(&["leads to this provider", " up "]);
        let curl = ["-s", "-w", "%{http_code}", "--cacert", AUTHORITY];
        let curl = [&curl[..], &["https://localhost:8443/metrics"]].concat();
        assert_eq!(Run::of(seller.cli.program("curl", &curl), "").await.out, "404");

        buyer.run("infertab init").await;
        let customer = address(&buyer).await;
        usdc.unwrap().mint(customer, coins("2")).await.unwrap();
        buyer.run("doctor").await.says(&["1 of 1 listed services can be used"]);
        buyer.run("services").await.says(&[MODEL, "0.2 / 0.6 USDC", "32768"]);
        buyer.run("chat -m").await.says(&["Moved 1 USDC", "Four.", "✓ verified, paid 0.0000026"]);
        buyer.run("| infertab chat").await.says(&["✓ verified"]);
        a_stream_and_its_end_pass_through(&buyer.cli).await;
        let mut proxy = buyer.start("infertab proxy", "8402").await;
        let answer: Value = buyer.run("curl").await.json();
        assert_eq!(answer["choices"][0]["message"]["content"], "Four.");
        let unlocked = buyer.cli.clone();
        buyer.cli = unlocked.without("INFERTAB_PASSWORD");
        buyer.run("usage").await.says(&["0.0000104"]);
        buyer.cli = unlocked;

        seller.run("provider status").await.says(&[MODEL, "0.0000104 USDC", "Gas spent"]);
        seller.run("provider withdraw").await.says(&["Claimed", "Paid out"]);
        seller.run("provider backup").await.says(&["keystore.json"]);
        let restored = ["provider", "claim", "--config", "infertab-backup/provider.toml"];
        let elsewhere =
            seller.cli.with("INFERTAB_HOME", "new").with("INFERTAB_NETWORK", preset.name);
        elsewhere.json(&restored).await;
        assert_eq!(Cli::terminate(&mut proxy).await, 0);
        buyer.run("ledger leave").await;
        buyer.assert_done();

        seller.run("[nostr]").await;
        assert_eq!(Cli::terminate(&mut gateway).await, 0);
        let mut gateway = seller.start("provider serve", "Its Nostr key").await;
        buyer.cli.run(&["services", "--relay", &relay_url]).await.says(&["nip174-ledger"]);
        assert_eq!(Cli::terminate(&mut gateway).await, 0);
        seller.run("provider retire").await;
        seller.assert_done();

        let chain = Chain::at(anvil.rpc.clone(), preset.ledger).await.unwrap();
        assert!(chain.services(None).await.unwrap().is_empty());
        let held = async |party| chain.wallet_balance(party).await.unwrap();
        let (kept, earned) = (held(customer).await, held(provider).await);
        // Each side's last payout rounds down to USDC's smallest unit.
        assert_eq!(kept + earned, coins("2") - micro(1));
        let usage = buyer.cli.json(&["usage"]).await;
        let rows = usage["rows"].as_array().unwrap().iter();
        let spent: Amount =
            rows.map(|row| serde_json::from_value::<Amount>(row["fee"].clone()).unwrap()).sum();
        assert!(spent > ANSWER_FEE * 4, "{usage}");
        assert_eq!(earned, spent.floor(micro(1)));
    })
    .await;
}

#[tokio::test]
async fn the_systemd_units_command_serves_and_stops_cleanly() {
    let unit = fs::read_to_string(format!("{ROOT}/deploy/infertab-provider.service")).unwrap();
    let value = |key: &str| unit.lines().find_map(|line| line.strip_prefix(key)).unwrap();
    let world = World::idle("0").await;
    let cli = Cli::of_seller(&world).without("INFERTAB_PROVIDER_KEY");
    let credential = value("LoadCredential=").split(':').next().unwrap();
    fs::write(world.path(credential), "secret\n").unwrap();
    let import = ["wallet", "import", "--password-file", credential];
    cli.feed(&import, &key(PROVIDER).to_bytes().to_string()).await.says(&["Saved"]);

    let built = Cli::built("infertab");
    let line = value("ExecStart=").replace("/usr/local/bin/infertab", built.to_str().unwrap());
    let cli = cli.with("CREDENTIALS_DIRECTORY", world.folder.path().display());
    let (mut gateway, said) = resident(cli.program("sh", &["-c", &format!("exec {line}")])).await;
    assert!(said.contains(&world.provider.to_string()), "{said}");
    assert_eq!(Cli::terminate(&mut gateway).await, 0);
}
