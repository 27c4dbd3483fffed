//! From a running engine to a listing that works.

use std::{fs, time::Duration};

use axum::{Json, Router, routing::get};
use infertab_markets::dev::Relay as NostrRelay;
use infertab_provider::Config;
use serde_json::{Value, json};

use crate::support::{
    namespace::{also_on_port, offline},
    *,
};

async fn engine_on(port: u16, models: Value) {
    let router = Router::new().route("/v1/models", get(Json(json!({"data": models}))));
    also_on_port(port, &serve(router).await).await;
}

async fn listed(world: &World) -> Vec<String> {
    let services = world.chain.services(None).await.unwrap();
    services.into_iter().map(|service| service.offer.model).collect()
}

/// `doctor --seller` fails first at `name`, with `words`.
async fn finds(cli: &Cli, name: &str, words: &str) {
    let run = cli.run(&["doctor", "--seller", "--json"]).await;
    let report: Value = serde_json::from_str(&run.out).unwrap();
    let mut checks = report["checks"].as_array().unwrap().iter();
    let first = checks.find(|check| check["status"] == "failed").unwrap_or(&Value::Null);
    let says = first["message"].as_str().is_some_and(|message| message.contains(words));
    assert!(run.status == 1 && first["name"] == name && says, "{words}: {run:?}");
}

#[tokio::test]
async fn init_finds_local_engines_and_asks_for_models_and_prices() {
    offline(async {
        let folder = tempfile::tempdir().unwrap();
        let cli = Cli::in_folder(folder.path());
        let init = |file| ["provider", "init", "--config", file];
        let written = |file: &str| {
            let config = Config::load(&folder.path().join(file)).unwrap();
            let services = config.services.iter().map(|service| {
                let offer = service.offer("http://a", "");
                let [input, output] =
                    [offer.prices.input, offer.prices.output].map(|it| it * 1_000_000);
                format!("{} {} {} {input}/{output}", offer.name, offer.service_type, offer.model)
            });
            (config.listen.port(), services.collect::<Vec<_>>())
        };
        cli.run(&init("none")).await.fails_with("found no engine");

        let ollama = ["nomic-embed-text:latest", "gpt-oss:120b-cloud", "qwen3:8b"];
        engine_on(11434, json!(ollama.map(|id| json!({"id": id, "owned_by": "library"})))).await;
        cli.json(&init("ollama")).await;
        assert_eq!(written("ollama"), (8080, vec!["chat chatbot qwen3:8b 1/4".into()]));

        engine_on(8000, json!([{"id": "lora", "parent": "big"}, {"id": "big"}])).await;
        engine_on(8080, json!([{"id": "small.gguf", "owned_by": "llamacpp"}])).await;
        let typed = "9\n2,4\n1,5\n0.5\n\n0.02\ngpu.example.com\nhttps://gpu.example.com\n";
        let asked = cli.at_terminal(&init("asked"), typed).await;
        asked.says(&["big", "numbers from 1 to 4", "it begins with https://"]);
        let chosen = [
            "chat chatbot small.gguf 0.5/4",
            "embeddings embedding nomic-embed-text:latest 0.02/4",
        ];
        assert_eq!(written("asked"), (8081, chosen.map(String::from).into()));
    })
    .await;
}

#[tokio::test]
async fn a_service_is_listed_only_once_its_engine_and_its_url_work() {
    let mut world = World::idle("0").await;
    let (engine, rival) = (Relay::start().await, world.rival_with(2, "model = 'other'").await);
    world.toml = world.toml.replace(&world.engine.url, &format!("{}/v1", engine.url));
    world.toml = world.toml.replace("check_public_url = false", "");
    let gateway = Gateway::start(&world).await;
    let is_withheld_because = async |why: &str| {
        let words = format!("not listed yet, because {why}");
        eventually(&words, async || Gateway::log(&world).contains(&words)).await;
        assert_eq!(listed(&world).await, ["other"]);
    };
    is_withheld_because("its engine").await;
    finds(&Cli::of_seller(&world), "engine", "Check that it runs").await;

    // The URL leads to a gateway that is ready, and is someone else's.
    let stranger = json!({"ready": true, "provider": rival.address});
    world.front.point_at(&serve(Router::new().fallback(get(Json(stranger)))).await);
    engine.point_at(world.engine.url.trim_end_matches("/v1"));
    is_withheld_because(&format!("{} answers 200", world.url("ready"))).await;
    finds(&Cli::of_seller(&world), "url", "Check `public_url`").await;

    world.front.point_at(&gateway.url);
    eventually("it is listed", async || listed(&world).await.len() == 2).await;
    Cli::of_seller(&world).run(&["doctor", "--seller"]).await.says(&["as in the file"]);
}

#[tokio::test]
async fn a_model_that_the_engine_lacks_is_not_listed_and_a_restart_keeps_what_is() {
    let engine = Scripted::start(json!({"id": "test"}), |_, request| {
        let error = json!({"error": {"message": format!("The model {} does not exist.", request["model"])}});
        axum::response::IntoResponse::into_response((
            axum::http::StatusCode::NOT_FOUND,
            Json(error),
        ))
    });
    let mut world = World::idle("0").await;
    world.toml = world.toml.replace(&world.engine.url, &engine.await.url);
    let mut restart = async |from: &str, to: &str| {
        world.toml = world.toml.replace(from, to);
        assert_eq!(Cli::terminate(&mut Gateway::start(&world).await.child).await, 0);
        listed(&world).await
    };
    assert_eq!(restart("\"test\"", "\"typo\"").await, [""; 0]);
    assert_eq!(restart("\"typo\"", "\"test\"").await, ["test"]);
    assert_eq!(restart("/v1\"", "/gone\"").await, ["test"]);
    assert_eq!(restart("\"test\"", "\"next\"").await, ["test"]);
}

#[tokio::test]
async fn doctor_names_each_fault_of_a_seller() {
    let mut world = World::idle("0").await;
    let cli = Cli::of_seller(&world);
    finds(&cli.with("INFERTAB_PROVIDER_CONFIG", "nowhere"), "file", "provider init").await;
    finds(&cli.without("INFERTAB_PROVIDER_KEY"), "wallet", "wallet new").await;
    let other = cli.with("INFERTAB_PROVIDER_KEY", key(2).to_bytes());
    finds(&other, "gas", &format!("to {}", key(2).address())).await;
    finds(&cli.with("INFERTAB_ALLOW_PRIVATE_ADDRESSES", "no"), "url", "private address").await;
    cli.run(&["doctor", "--seller"]).await.says(&["set up at the first start", "none yet"]);

    world.restart().await;
    world.anvil.funded(2).await;
    finds(&other, "book", "Use that wallet").await;
    fs::write(world.path("provider.toml"), world.toml.replace("0.000004", "0.000005")).unwrap();
    finds(&cli, "listings", "not on chain as in the file: chat").await;
    world.stop().await;
    finds(&cli, "listings", "infertab provider retire").await;
}

#[tokio::test]
async fn behind_a_router_only_relays_are_listed_and_nobody_needs_lightning() {
    let mut world = World::idle_in_usdc("base-sepolia", "0").await;
    // Nothing leads from this URL to the gateway.
    world.toml = world.toml.replace("check_public_url = false", "");
    Cli::of_seller(&world).run(&["provider", "serve"]).await.fails_with("is a private address");
    assert_eq!(listed(&world).await, [""; 0]);

    let port = free_port();
    let url = format!("ws://127.0.0.1:{port}");
    world.toml += &format!("[nostr]\nrelays = ['{url}']\n[[nostr.offer]]\nservice = 'chat'\n");
    Cli::of_seller(&world).run(&["provider", "serve"]).await.fails_with("no relay answers");
    finds(&Cli::of_seller(&world), "relays", "Check `relays`").await;
    assert_eq!(listed(&world).await, [""; 0]);

    let _relay = NostrRelay::start(port, Duration::ZERO).await.unwrap();
    let _gateway = Gateway::start(&world).await;
    Cli::of_seller(&world).run(&["doctor", "--seller"]).await.says(&["through Nostr relays"]);

    world.holder(1).await;
    let cli = Cli::of(&world).await.with("INFERTAB_RELAYS", url);
    cli.json(&["ledger", "deposit", "2"]).await;
    for market in ["nip174", "nip105", "infertab"] {
        assert_eq!(cli.run(&["chat", "--market", market, "hi"]).await.status, 2);
    }
    for way in [&["--market", "nip174-ledger"][..], &["-m", "test"], &[]] {
        let answer = cli.json(&[&["chat", "hi"], way].concat()).await;
        assert_eq!((&answer["verified"], &answer["fee"]), (&json!(true), &json!(FEE)));
    }
    assert_eq!(world.engine.calls(), 3);

    // That the first is listed at this URL does not let in a second, which no relay carries.
    let service = &world.toml[world.toml.find("[[service]]").unwrap()..];
    let second = service.split("[nostr]").next().unwrap().replace("\"chat\"", "\"second\"");
    world.toml += &second;
    Cli::of_seller(&world).run(&["provider", "serve"]).await.fails_with("is a private address");
}
