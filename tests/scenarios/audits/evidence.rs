//! What audit mode asks for, what it stores, and what an export shows.

use std::os::unix::fs::PermissionsExt;

use infertab_broker::evidence::EvidenceFolder;
use infertab_protocol::{Address, Evidence};
use serde_json::{Value, json};

use super::statements::stating;
use crate::support::*;

const SAMPLE: &str = include_str!("../../../cli/formats/evidence-1.jsonl");

async fn kept(cli: &Cli) -> Vec<Value> {
    serde_json::from_value(cli.json(&["audit", "export"]).await).unwrap()
}

#[tokio::test]
async fn nothing_is_stored_unasked_and_the_sample_is_private_and_bounded() {
    let world = World::new().await;
    let cli = Cli::of(&world).await;
    cli.run(&["ledger", "deposit", "1"]).await.says(&[]);
    let sent = || -> Vec<Value> {
        world.engine.bodies.lock().unwrap().drain(..).map(|it| it.parse().unwrap()).collect()
    };
    cli.run(&["chat", "hi"]).await.says(&[ANSWER]);
    assert!(sent()[0]["logprobs"].is_null() && !world.folder.path().join("home/audit").exists());
    cli.run(&["audit"]).await.fails_with("--audit");

    cli.run(&["chat", "hi", "--audit"]).await.says(&[ANSWER]);
    assert_eq!(kept(&cli).await.len(), 1);
    let proxy = Proxy::start(&cli, &["--audit", "--audit-answers", "3"]).await;
    for stream in [false, true, false, true] {
        Response::of(proxy.chat("hi", stream)).await.seller();
    }
    let sent = sent();
    let seeds: std::collections::HashSet<_> =
        sent.iter().map(|it| it["seed"].as_u64().unwrap()).collect();
    assert!(sent.iter().all(|it| it["logprobs"] == true && it["top_logprobs"] == 5));
    assert_eq!((seeds.len(), kept(&cli).await.len()), (5, 3));
    let mode = std::fs::metadata(world.path("home/audit/answers")).unwrap().permissions().mode();
    assert_eq!(mode & 0o077, 0);
    cli.run(&["audit"]).await.fails_with("--reference URL");
}

#[tokio::test]
async fn an_export_holds_without_a_chain_and_no_part_of_it_can_be_changed() {
    let world = World::idle("0.01").await;
    let _seller = world.rival_with(1, &stating("a", "Q4_0", 4096)).await;
    let cli = Cli::of(&world).await.with("INFERTAB_AUDIT", "true");
    cli.run(&["ledger", "deposit", "1"]).await.says(&[]);
    let proxy = Proxy::start(&cli, &[]).await;
    for stream in [false, true] {
        Response::of(proxy.chat("a prompt", stream)).await.seller();
    }
    let export = cli.run(&["audit", "export"]).await.out;
    let folder = tempfile::tempdir().unwrap();
    let check = async |text: &str, more: &[&str]| {
        std::fs::write(folder.path().join("file"), text).unwrap();
        Cli::in_folder(folder.path()).run(&[&["audit", "check", "file"], more].concat()).await
    };
    let resaved = format!("\u{feff}{}\r\n", export.replace('\n', "\r\n"));
    for text in [&export, SAMPLE, &resaved, &json!(kept(&cli).await).to_string()] {
        assert_eq!(check(text, &["--json"]).await.json()[0]["answers"], 2);
    }
    for (from, to, cause) in [
        ("a prompt", "another", "the request is not"),
        ("four.", "five.", "the response is not"),
        ("Q4_0", "bf16", "the statement of weights"),
        ("\"chainId\":31337", "\"chainId\":1", "is not signed by"),
        ("\"version\":1", "\"version\":2", "Upgrade"),
    ] {
        let run = check(&export.replace(from, to), &[]).await;
        assert!(
            run.status == 1 && run.out.starts_with("2 of 2") && run.out.contains(cause),
            "{run:?}"
        );
    }
    assert_eq!(check(&export, &["--signer", &world.provider.to_string()]).await.status, 1);
}

#[tokio::test]
async fn an_engine_that_refuses_logprobs_still_sells_and_is_paid_once() {
    let world = World::idle("0.01").await;
    let (strict, cli) = (Relay::start().await, Cli::of(&world).await);
    strict.point_at(world.engine.url.trim_end_matches("/v1"));
    strict.alter(|relayed| {
        if relayed.request_body.contains("logprobs") {
            relayed.status = 400.try_into().unwrap();
            relayed.body = json!({"error": {"message": "logprobs are not supported"}}).to_string();
        }
    });
    world.anvil.funded(101).await;
    let engine = Engine { url: format!("{}/v1", strict.url), ..Engine::default() };
    let service =
        "model = 'test'\ncredit = '0.01'\ninput_price = '0.000001'\noutput_price = '0.000004'";
    let seller = Rival::start(&world.chain, 101, engine, service).await;
    cli.run(&["ledger", "deposit", "1"]).await.says(&[]);
    cli.run(&["chat", "hi", "--audit"]).await.says(&[ANSWER]);
    let kept = kept(&cli).await;
    assert!(kept.len() == 1 && !kept[0]["request"].as_str().unwrap().contains("logprobs"));
    assert_eq!(seller.claim_when_paid(&world.chain).await, FEE);
}

#[test]
fn many_providers_and_old_answers_do_not_fill_the_disk() {
    let home = tempfile::tempdir().unwrap();
    let (mut folder, answer) = (
        EvidenceFolder::new(home.path()),
        Evidence::parse(SAMPLE.lines().next().unwrap()).unwrap(),
    );
    for number in 0..70 {
        folder
            .keep(&Evidence { provider: Address::repeat_byte(number), ..answer.clone() })
            .unwrap();
    }
    assert_eq!(folder.files().len(), 64);
    let file = folder.files().remove(0).remove(0);
    folder.lifetime = std::time::Duration::ZERO;
    assert!(folder.files().is_empty() && !file.exists());
}
