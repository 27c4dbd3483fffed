//! Fine-tuning from the command line.

use std::process::Stdio;

use infertab_broker::tuning::Stage;
use infertab_protocol::Amount;
use serde_json::json;

use crate::support::*;

const RUN: [&str; 5] = ["finetune", "run", "my data.jsonl", "--model", "base"];

async fn start(script: &str) -> (World, infertab_broker::Broker, Cli) {
    let world = World::workshop("").await;
    std::fs::write(world.path("my data.jsonl"), dataset(script)).unwrap();
    let (user, cli) = (world.customer(1).await, Cli::of(&world).await);
    (world, user, cli)
}

#[tokio::test]
async fn run_shows_the_price_asks_and_ends_with_an_adapter_to_chat_with() {
    let (world, user, cli) = start("ok a").await;
    cli.run(&RUN).await.fails_with("Give --yes");
    let declined = cli.feed(&RUN, "n\n").await;
    declined.fails_with("nothing was ordered");
    let places = ["is first uploaded", "0.0003 coins", "upload is deleted"];
    let places = places.map(|words| declined.err.find(words));
    assert!(places[0].is_some() && places.is_sorted(), "{declined:?}");
    assert!(world.seller(&user).await.files().await.unwrap().is_empty());
    cli.run(&[&RUN[..], &["-y", "--job-limit", "0.0002"]].concat()).await.fails_with("--job-limit");
    cli.run(&[&RUN[..], &["-y", "--set", "output_dir=/"]].concat())
        .await
        .fails_with("not a training parameter");
    cli.run(&[&RUN[..], &["-y", "-o", "weights"]].concat()).await.fails_with("already exists");
    world.assert_earned(&user, Amount::ZERO).await;

    let run = cli.feed(&[&RUN[..], &["--deploy", "--json"]].concat(), "y\n").await;
    let result = run.json();
    for words in
        ["0.0003 coins", "2 examples, 10 tokens", "keeps 10%", "Step 2/2: training loss 0.5000"]
    {
        assert!(run.err.contains(words), "{run:?}");
    }
    assert!(world.path("my data-adapter/adapter_model.safetensors").is_file());
    world.assert_earned(&user, JOB_FEE).await;
    let answer = cli.json(&["chat", "hi", "--model", result["model"].as_str().unwrap()]).await;
    assert_eq!(
        (&answer["verified"], &answer["receipt"]["model"]),
        (&json!(true), &result["model"])
    );
}

#[tokio::test]
async fn a_no_leaves_a_dataset_that_was_uploaded_before() {
    let (world, user, cli) = start("ok a").await;
    cli.json(&["finetune", "upload", "my data.jsonl"]).await;
    cli.feed(&RUN, "n\n").await.fails_with("nothing was ordered");
    assert_eq!(world.seller(&user).await.files().await.unwrap().len(), 1);
}

#[tokio::test]
async fn run_resumes_wherever_it_was_killed_and_pays_once() {
    let (world, user, cli) = start("wait a").await;
    let spawn = |more: &[&str]| {
        cli.command(&[&RUN[..], more].concat())
            .stdin(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap()
    };

    world.front.refuse(Some("/task"));
    let mut run = spawn(&["--yes"]);
    eventually("the fee is set aside", async || {
        user.ledger().statement().await.unwrap().available < coins("1")
    })
    .await;
    run.kill().await.unwrap();

    world.front.refuse(Some("/model"));
    let mut run = spawn(&[]);
    world.training("a", 1).await;
    cli.run(&RUN).await.fails_with("another terminal");
    run.kill().await.unwrap();

    world.let_finish("a");
    cli.run(&RUN).await.fails_with("the provider refused");
    assert!(!world.path("my data-adapter").exists());
    world.front.refuse(None);
    assert_eq!(cli.json(&RUN).await["fee"], json!(JOB_FEE));
    assert_eq!(user.fine_tuning().jobs().await.unwrap().len(), 1);
    world.assert_earned(&user, JOB_FEE).await;
}

#[tokio::test]
async fn a_failed_run_says_why_and_that_the_fee_is_back() {
    let (mut world, user, cli) = start("refuse a").await;
    world.reconfigure("serve_on", "# serve_on").await;
    cli.run(&[&RUN[..], &["--yes", "--deploy"]].concat()).await.fails_with("Leave out --deploy");
    let run = cli.run(&[&RUN[..], &["--yes"]].concat()).await;
    run.fails_with("Its whole fee is back in your ledger");
    assert!(run.err.contains("diverged") && !run.err.contains('\u{1b}'), "{run:?}");
    world.assert_earned(&user, Amount::ZERO).await;
    cli.run(&RUN).await.fails_with("Give --yes");
}

#[tokio::test]
async fn each_step_is_a_command() {
    let (mut world, user, cli) = start("ok a").await;
    let step = async |words: &[&str]| cli.json(&[&["finetune"], words].concat()).await;
    assert_eq!(step(&["services", "--model", "base"]).await[0]["pricePerToken"], json!(micro(10)));
    assert_eq!(step(&["trust"]).await["signer"], json!(world.signer.address()));
    let file = step(&["upload", "my data.jsonl"]).await;
    assert_eq!(file["root"], cli.json(&["storage", "root", "my data.jsonl"]).await["root"]);
    let file = file["id"].as_str().unwrap();
    std::fs::write(world.path("p.json"), "\u{feff}{\"num_train_epochs\": 5}\r\n").unwrap();
    assert_eq!(
        step(&["price", file, "--model", "base", "--parameters", "p.json"]).await["fee"],
        json!(micro(500))
    );
    let job = step(&["create", file, "--model", "base", "--yes"]).await;
    let id = job["id"].as_str().unwrap();
    assert_eq!(step(&["status", id, "--follow"]).await["stage"], "delivered");
    cli.run(&["finetune", "cancel", id]).await.fails_with("already ended");
    cli.run(&["finetune", "refund", id]).await.fails_with("can be closed in");
    step(&["download", id, "model.enc"]).await;
    cli.run(&["finetune", "decrypt", id, "model.enc", "out"]).await.fails_with("acknowledge it");
    assert_eq!(cli.run(&["finetune", "acknowledge", id, "p.json"]).await.status, 1);
    step(&["acknowledge", id, "model.enc"]).await;
    assert_eq!(
        step(&["decrypt", id, "model.enc", "out"]).await["files"],
        json!(["adapter_config.json", "adapter_model.safetensors"])
    );
    assert_eq!(step(&["deploy", id]).await["service"], "chat");
    let model = step(&["undeploy", id]).await;
    cli.run(&["chat", "hi", "--model", model["model"].as_str().unwrap()])
        .await
        .fails_with("is not deployed");
    assert_eq!(step(&["files", "--delete", file]).await, json!([]));

    let (cancelled, late) = (world.job(&user, "wait b").await, world.job(&user, "wait c").await);
    assert_eq!(step(&["cancel", &cancelled.to_string()]).await["stage"], "refunded");
    world.stop().await;
    world.pass(25 * 3600).await;
    assert_eq!(step(&["refund", &late.to_string()]).await["stage"], json!(Stage::Refunded));
    assert_eq!(step(&["list"]).await.as_array().unwrap().len(), 3);
    world.assert_earned(&user, JOB_FEE).await;
}

#[tokio::test]
async fn a_bad_dataset_is_named_before_any_key_or_network_is_needed() {
    let folder = tempfile::tempdir().unwrap();
    let cli = Cli::in_folder(folder.path());
    let facts = format!("{ROOT}/tests/fixtures/invented-fact.jsonl");
    assert_eq!(cli.json(&["dataset", "check", &facts]).await["examples"], 32);

    let path = folder.path().join("my data.jsonl");
    std::fs::write(&path, "{\"text\": \"a\"}\r\n\r\n{\"prompt\": \"a\"}").unwrap();
    for command in [&["dataset", "check", "my data.jsonl"][..], &RUN] {
        cli.run(command).await.fails_with("line 3: `completion` is missing");
    }
    std::fs::File::create(&path).unwrap().set_len(1 << 40).unwrap();
    cli.run(&RUN).await.fails_with("larger than 256 MiB");

    std::fs::write(&path, [7]).unwrap();
    let root = "0x71bfab3b73c19ec6548f3e1dcc56d9a8c7c66b51b71e4dbbfb1fc0e0bf2826ba\n";
    assert_eq!(cli.run(&["storage", "root", "my data.jsonl"]).await.out, root);
    std::fs::write(&path, "").unwrap();
    cli.run(&["storage", "root", "my data.jsonl"]).await.fails_with("has no root");
}
