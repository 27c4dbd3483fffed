//! `infertab dev`, and the paid flow on its real model.

use futures::TryStreamExt;
use infertab_broker::{
    Broker, Network,
    openai::types::{
        completions::{CreateCompletionRequest, CreateCompletionRequestArgs},
        embeddings::CreateEmbeddingRequestArgs,
    },
};
use infertab_protocol::Amount;
use serde_json::json;

use crate::support::*;

const QUESTION: &str = "What is 2+2?";

async fn openai_package(cli: &Cli, mode: &str) -> Amount {
    let provider = &cli.environment["INFERTAB_PROVIDER"];
    let headers = cli.json(&["headers", provider, "chat", QUESTION]).await.to_string();
    let script = format!("{ROOT}/tests/peers/openai.js");
    let ask = async || {
        Run::of(cli.program("node", &[&script, mode, QUESTION, &headers]), "").await.json()
    };
    let answer = ask().await;
    let (content, id) = (answer["content"].as_str().unwrap(), answer["id"].as_str().unwrap());
    assert!(
        content.contains('4') && (mode == "whole" || answer["chunks"].as_u64().unwrap() > 3),
        "{answer}"
    );
    assert_eq!(ask().await, json!({"status": 409, "code": "header_used"}));
    assert_eq!(
        cli.run(&["verify", provider, "chat", &content.replace('4', "5"), id]).await.status,
        1
    );
    serde_json::from_value(cli.json(&["verify", provider, "chat", content, id]).await["fee"].take())
        .unwrap()
}

async fn managed_client(cli: &Cli) -> Amount {
    let setting = |name: &str| cli.environment[&format!("INFERTAB_{name}")].as_str();
    let network =
        Network::new(setting("RPC_URL").parse().unwrap(), setting("LEDGER").parse().unwrap());
    let signer: alloy::signers::local::PrivateKeySigner = setting("PRIVATE_KEY").parse().unwrap();
    let broker = Broker::builder(network).signer(signer).connect().await.unwrap();
    let client =
        broker.inference().client(setting("PROVIDER").parse().unwrap(), "chat").await.unwrap();

    let mut request = chat_request(QUESTION);
    (request.model, request.temperature, request.max_completion_tokens) =
        (client.model().into(), Some(0.0), Some(16));
    let chat = client.chat(request).await.unwrap();
    let usage = chat.response.usage.unwrap();
    assert_eq!(
        (chat.receipt.usage.input_tokens, chat.receipt.usage.output_tokens),
        (usage.prompt_tokens.into(), usage.completion_tokens.into())
    );

    let mut request = CreateCompletionRequestArgs::default();
    let request: CreateCompletionRequest = request
        .model(client.model())
        .prompt("One, two,")
        .max_tokens(6u32)
        .temperature(0.0)
        .build()
        .unwrap();
    let whole = client.completion(request.clone()).await.unwrap();
    let mut stream = client.completion_stream(request).await.unwrap();
    let chunks: Vec<_> = (&mut stream).try_collect().await.unwrap();
    let streamed = stream.finish().await.unwrap();
    assert!(chunks.len() > 1 && !whole.response.choices[0].text.is_empty());
    assert_eq!((whole.receipt.usage.output_tokens, streamed.usage.output_tokens), (6, 6));

    let request = CreateEmbeddingRequestArgs::default()
        .model(client.model())
        .input(["a cat", "a dog"])
        .build()
        .unwrap();
    let embeddings = client.embeddings(request).await.unwrap();
    assert_eq!(
        embeddings.response.data.iter().map(|item| item.embedding.len()).collect::<Vec<_>>(),
        [576, 576]
    );
    assert_eq!(embeddings.receipt.fee, micro(embeddings.response.usage.prompt_tokens.into()));
    chat.receipt.fee + whole.receipt.fee + streamed.fee + embeddings.receipt.fee
}

#[tokio::test]
async fn a_real_model_is_sold_to_the_openai_package_and_to_rust() {
    let mut dev = Dev::start(&[]).await;
    let cli = &dev.cli;
    cli.json(&["ledger", "add", "1"]).await;
    let fees = openai_package(cli, "whole").await
        + openai_package(cli, "stream").await
        + managed_client(cli).await;
    assert_eq!(cli.json(&["provider", "claim"]).await["claimed"], json!(fees));
    assert_eq!(cli.json(&["ledger", "show"]).await["total"], json!(coins("1") - fees));

    let example = Run::of(cli.program(Cli::built("examples/chat"), &[]), "").await;
    assert!(example.status == 0 && example.out.contains("Verified. Paid 0.00"), "{example:?}");

    let urls = [
        &dev.engine_url(),
        &cli.environment["INFERTAB_RPC_URL"],
        &cli.environment["INFERTAB_ENDPOINT"],
    ]
    .map(String::from);
    assert_eq!(Cli::terminate(&mut dev.child).await, 0);
    for url in urls {
        assert!(
            reqwest::get(&url).await.is_err_and(|error| error.is_connect()),
            "{url} is still up"
        );
    }
    assert!(!dev.folder.path().join("dev dir/env").exists());
}

#[tokio::test]
async fn an_engine_of_ones_own_names_its_model_as_text() {
    let engine = Engine::start().await;
    let dev = Dev::start(&["--engine-url", &engine.url]).await;
    assert_eq!(dev.cli.environment["INFERTAB_MODEL"], "it's $(touch x)");
    dev.cli.json(&["ledger", "add", "1"]).await;
    assert_eq!(dev.cli.json(&["chat", "hi"]).await["content"], ANSWER);
    dev.cli.run(&["dev", "--dir", "dev dir"]).await.fails_with("another `infertab dev`");
}

#[tokio::test]
async fn a_failed_download_or_a_missing_python_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let bare = Cli::in_folder(folder.path()).with("INFERTAB_CACHE", "cache");
    bare.with("PATH", folder.path().display())
        .with("npm_config_registry", format!("http://127.0.0.1:{}", free_port()))
        .run(&["dev", "--dir", "a"])
        .await
        .fails_with("cannot download @foundry-rs/anvil");
    let with_anvil = bare.with("PATH", foundry("anvil").parent().unwrap().display());
    with_anvil.run(&["dev", "--dir", "a"]).await.fails_with("Install Python");

    std::fs::write(folder.path().join("env"), "mine").unwrap();
    bare.run(&["dev", "--dir", "."]).await.fails_with("was not written by `infertab dev`");
    assert_eq!(std::fs::read_to_string(folder.path().join("env")).unwrap(), "mine");
}
