//! What `chat` sends, whom it asks, and what it says of an answer.

use std::process::Stdio;

use serde_json::{Value, json};

use crate::support::*;

async fn start(world: World) -> (World, Cli) {
    let cli = Cli::of(&world).await;
    cli.json(&["ledger", "deposit", "1"]).await;
    (world, cli)
}

/// The messages of each request since the last call.
fn sent(world: &World) -> Vec<Vec<String>> {
    let messages = |body: String| {
        let body: Value = serde_json::from_str(&body).unwrap();
        let messages = body["messages"].as_array().unwrap().iter();
        messages.map(|message| message["content"].as_str().unwrap().into()).collect()
    };
    world.engine.bodies.lock().unwrap().drain(..).map(messages).collect()
}

#[tokio::test]
async fn piped_text_joins_a_prompt_and_without_one_each_line_is_a_turn() {
    let (world, cli) = start(World::new().await).await;
    cli.feed(&["chat", "Sum up:"], "\u{feff}one\r\ntwo").await.says(&[ANSWER]);
    cli.feed(&["chat", "-"], "one\ntwo").await.says(&[ANSWER]);
    assert_eq!(sent(&world), [["Sum up:\n\none\ntwo"], ["one\ntwo"]]);

    let lines = "one\n\n \t\u{200b}\n/help\ntwo\n/clear\n/etc/hosts?\n/bye\nunread\n";
    cli.feed(&["chat"], lines).await.says(&["/bye     Leave", "Paid 0.000078 coins in all"]);
    assert_eq!(sent(&world), [&["one"][..], &["one", ANSWER, "two"], &["/etc/hosts?"]]);

    for empty in ["", " ", "-"] {
        cli.feed(&["chat", empty], "\n").await.fails_with("the prompt is empty");
    }
    assert_eq!((sent(&world).len(), world.status().await.billed), (0, FEE * 5));
}

#[tokio::test]
async fn a_shell_loop_keeps_the_file_that_it_reads() {
    let (world, cli) = start(World::new().await).await;
    std::fs::write(world.path("list"), "one\ntwo\n").unwrap();
    let script = r#"while read -r line; do "$0" chat "$line"; done <list; "$0" chat All: <list"#;
    let shell = cli.program("sh", &["-ec", script, Cli::built("infertab").to_str().unwrap()]);
    Run::of(shell, "").await.says(&[ANSWER]);
    assert_eq!(sent(&world), [["one"], ["two"], ["All:\n\none\ntwo\n"]]);
}

#[tokio::test]
async fn a_pipe_that_a_program_leaves_open_does_not_hang_it() {
    let (world, cli) = start(World::new().await).await;
    let mut chat = cli.command(&["chat", "hi"]);
    chat.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped());
    let mut chat = chat.spawn().unwrap();
    let _open = chat.stdin.take();
    let said = String::from_utf8(chat.wait_with_output().await.unwrap().stderr).unwrap();
    assert!(said.contains("the prompt goes alone") && said.contains("✓ verified"), "{said}");
    assert_eq!(sent(&world), [["hi"]]);
}

#[tokio::test]
async fn an_incomplete_answer_says_why_and_a_whole_one_does_not() {
    let engine = Scripted::start(json!({"id": "test"}), |_, request| {
        let end = &request["messages"][0]["content"];
        let choice = json!({"index": 0, "delta": {"content": "So"}, "finish_reason": end});
        let usage = json!({"prompt_tokens": 3, "completion_tokens": 1});
        finished([json!({"id": "a", "model": "test", "choices": [choice], "usage": usage})])
    });
    let (_world, cli) = start(World::on_engines(&[&engine.await.url], "").await).await;
    for (arguments, why) in [
        (&["length", "--max-tokens", "1"][..], "it reached --max-tokens 1"),
        (&["length", "--max-tokens", "9"], "the end of the model's context"),
        (&["content_filter"], "content filter"),
    ] {
        cli.run(&[&["chat"], arguments].concat()).await.says(&["The answer is incomplete", why]);
    }
    assert!(cli.json(&["chat", "length"]).await["incomplete"].is_string());
    assert_eq!(cli.json(&["chat", "stop"]).await.get("incomplete"), None);
}

#[tokio::test]
async fn a_model_is_bought_from_the_cheapest_provider_that_is_up() {
    let (mut world, cli) = start(World::new().await).await;
    let rival = world.rival(2).await;
    cli.run(&["chat", "hi"]).await.fails_with("Name a model with -m");
    let cheapest = format!("Answered by {}", world.provider);
    cli.run(&["chat", "-m", "test", "hi"]).await.says(&[&cheapest, ANSWER]);
    world.stop().await;
    assert_eq!(cli.json(&["chat", "-m", "test", "hi"]).await["provider"], rival.address);
    let denying = cli.with("INFERTAB_DENY", &rival.address);
    assert_eq!(denying.run(&["chat", "-m", "test", "hi"]).await.status, 2);
    assert_eq!(rival.engine.calls(), 1);
}
