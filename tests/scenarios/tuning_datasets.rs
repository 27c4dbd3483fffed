//! What reaches a trainer of the files that people have.

use serde_json::{Value, json};

use crate::support::*;

fn chat(question: &str, answer: &str) -> Value {
    json!([{"role": "user", "content": question}, {"role": "assistant", "content": answer}])
}

#[tokio::test]
async fn check_lists_bad_rows_and_ignored_keys_and_shows_what_is_learned() {
    let folder = tempfile::tempdir().unwrap();
    let cli = Cli::in_folder(folder.path());
    let table = "Frage;Antwort;Autor;label\n\"Wie\ngeht's?\";Gut\u{1b}[2J;me;1\nA;;me;1\nB;C;me;0\nD;;me;1\n";
    std::fs::write(folder.path().join("data.csv"), table).unwrap();
    let check = [
        "dataset",
        "check",
        "data.csv",
        "--column=instruction=Frage",
        "--column",
        "output=Antwort",
    ];
    cli.run(&check[..3])
        .await
        .fails_with("It has `antwort`, `autor`, `frage`, `label`. Map columns");
    let refused = cli.run(&check).await;
    for words in [
        "3 rows are bad",
        "lines 4, 6: `output` is empty",
        "line 5: `label` marks",
        "--skip-bad-rows",
    ] {
        refused.fails_with(words);
    }

    let skipping = [&check[..], &["--skip-bad-rows"]].concat();
    let shown = "  user       Wie\n             geht's?\n+ assistant  Gut\u{fffd}[2J\n";
    cli.run(&skipping).await.says(&[
        "of 1 example.",
        "Skipped: 3 rows",
        "Ignored keys: autor",
        shown,
    ]);
    let report = cli.json(&skipping).await;
    assert_eq!(report["skipped"]["flaws"][0]["places"], json!([{"line": 4}, {"line": 6}]));

    let convert = [&["dataset", "convert", "data.csv", "out.jsonl"], &skipping[3..]].concat();
    cli.json(&convert).await;
    cli.run(&convert).await.fails_with("already exists");
    assert_eq!(cli.json(&["dataset", "check", "out.jsonl"]).await["example"], report["example"]);
}

#[tokio::test]
async fn each_form_and_format_becomes_the_same_file_at_the_provider() {
    let world = World::workshop("").await;
    let (user, cli) = (world.customer(1).await, Cli::of(&world).await);
    let upload = async |path: &str| cli.json(&["finetune", "upload", path]).await["id"].take();
    let samples = format!("{ROOT}/dataset/tests/samples/alpaca");
    let jsonl = std::fs::read(format!("{samples}.jsonl")).unwrap();
    let by_sdk = world.seller(&user).await.upload(&jsonl, "rows", |_| {}).await.unwrap();
    for ending in ["jsonl", "csv", "tsv.gz", "parquet"] {
        assert_eq!(upload(&format!("{samples}.{ending}")).await, json!(by_sdk.id), "{ending}");
    }

    let turns = json!([{"from": "human", "value": "Q"}, {"from": "gpt", "value": "ok a"}]);
    std::fs::write(world.path("talk.json"), json!([{"id": 1, "conversations": turns}]).to_string())
        .unwrap();
    let run = cli.run(&["finetune", "run", "talk.json", "--model=base", "--yes"]).await;
    assert!(run.status == 0 && run.err.contains("Ignored keys: id"), "{run:?}");
    let seen = std::fs::read_to_string(world.path("talk-adapter/adapter_config.json")).unwrap();
    assert!(seen.contains(r#""texts": ["ok a"]"#), "{seen}");
}

#[tokio::test]
async fn what_a_provider_would_drop_is_refused_before_any_fee() {
    let world = World::workshop("").await;
    let (user, cli) = (world.customer(1).await, Cli::of(&world).await);
    let tools = json!({"messages": chat("Q", "ok a"), "tools": [{"name": "clock"}]});
    std::fs::write(world.path("tools.jsonl"), tools.to_string()).unwrap();
    cli.run(&["finetune", "upload", "tools.jsonl"]).await.fails_with("does not train on tools");
    assert!(world.seller(&user).await.files().await.unwrap().is_empty());

    // An OpenAI client sends its file as it is.
    let key = user.fine_tuning().api_key(world.provider).await.unwrap();
    let send = async |row: &Value| {
        let file = reqwest::multipart::Part::text(row.to_string()).file_name("rows");
        let form = reqwest::multipart::Form::new().text("purpose", "fine-tune").part("file", file);
        let request = world.http.post(format!("{}/v1/files", world.front.url));
        Response::of(request.bearer_auth(&key).multipart(form)).await.json()
    };
    let refusal = send(&json!({"messages": chat("2+2?", "Five."), "label": false})).await;
    assert!(refusal["error"]["message"].as_str().unwrap().contains("`label` marks"), "{refusal}");
    let file = send(&tools).await["id"].take();
    let price = ["finetune", "price", file.as_str().unwrap(), "--model=base"];
    cli.run(&price).await.fails_with("line 1: the row has tools");
    cli.run(&[&price[..], &["--set=validation_split=0.1"]].concat())
        .await
        .fails_with("takes no `validation_split`");
}
