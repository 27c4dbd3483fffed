//! What else happens in a day with Codex or opencode: pictures, long histories, cancels and waits.

use std::{process::Stdio, time::Duration};

use infertab_protocol::Amount;
use nix::{
    sys::signal::{Signal, killpg},
    unistd::Pid,
};
use serde_json::{Value, json};

use super::{
    engine::Vllm,
    market::Market,
    model::{DONE, Reply, SUMMARY, has_tool, has_tools, said_by},
    recipe::App,
    template::pictures,
};
use crate::support::{ROOT, eventually, namespace::offline};

struct Agent {
    heading: &'static str,
    command: &'static str,
    attach: &'static str,
    resume: &'static str,
}

const CODEX: Agent =
    Agent { heading: "Codex", command: "codex exec", attach: "--image", resume: "resume --last" };
const OPENCODE: Agent =
    Agent { heading: "opencode", command: "opencode run", attach: "--file", resume: "--continue" };

impl Agent {
    async fn on(&self, engine: &Vllm) -> (Market, App) {
        let market = Market::selling(engine).await;
        let app = App::set_up(self.heading, &market.key).await;
        app.write("long.txt", "A line of source code, much like any other.\n".repeat(200));
        (market, app)
    }

    async fn finish(&self, app: &App, arguments: &str) {
        let out = app.succeed(&format!("{} {arguments}", self.command)).await;
        assert!(out.contains(DONE), "{out}");
    }
}

fn viewer(request: &Value) -> Reply {
    match said_by("tool", request).len() {
        _ if !has_tools(request) => Reply::brief(),
        0 if has_tool(request, "view_image") => {
            Reply::calling("view_image", json!({"path": "red.png"}))
        }
        0 => Reply::calling("read", json!({"filePath": "red.png"})),
        _ => Reply::saying(DONE),
    }
}

#[tokio::test]
#[ignore = "slow on two cores: run scripts/test --full"]
async fn pictures_from_the_user_and_from_a_tool_reach_the_model() {
    offline(async {
        for agent in [CODEX, OPENCODE] {
            let engine = Vllm::start(viewer).await;
            let (market, app) = agent.on(&engine).await;
            app.write(
                "red.png",
                std::fs::read(format!("{ROOT}/tests/peers/apps/red.png")).unwrap(),
            );
            agent.finish(&app, &format!("Look. {} red.png", agent.attach)).await;
            let request = engine.answers().pop().unwrap().request;
            let is_png = |url: &&str| url.starts_with("data:image/png;base64,iVBOR");
            assert_eq!(
                pictures(&request).into_iter().filter(is_png).count(),
                2,
                "{}",
                agent.heading
            );
            market.assert_paid(&engine).await;
        }
    })
    .await;
}

/// Reads twelve files at a time, until it has seen 400 KB or its history has been summed up.
fn reader(request: &Value) -> Reply {
    let seen = said_by("tool", request);
    if !has_tools(request) {
        return Reply::brief();
    }
    if seen.concat().len() > 400_000 || request["messages"].to_string().contains(SUMMARY) {
        return Reply::saying(DONE);
    }
    // opencode stops a model that repeats a call.
    let calls = (seen.len()..).take(12).map(|number| match has_tool(request, "exec_command") {
        true => ("exec_command", json!({"cmd": "cat long.txt"})),
        false => ("read", json!({"filePath": "long.txt", "limit": 1000 + number})),
    });
    Reply { calls: calls.collect(), ..Reply::saying("") }
}

#[tokio::test]
#[ignore = "slow on two cores: run scripts/test --full"]
async fn a_history_grows_past_400_kb_by_parallel_tool_calls() {
    offline(async {
        for agent in [CODEX, OPENCODE] {
            let engine = Vllm::start(reader).await;
            let (market, app) = agent.on(&engine).await;
            agent.finish(&app, "Read.").await;
            let request = engine.answers().pop().unwrap().request;
            assert!(said_by("tool", &request).concat().len() > 400_000, "{}", agent.heading);
            assert_eq!(engine.refusals(), [""; 0]);
            market.assert_paid(&engine).await;
        }
    })
    .await;
}

#[tokio::test]
#[ignore = "slow on two cores: run scripts/test --full"]
async fn opencode_sums_up_its_history_when_the_context_overflows() {
    offline(async {
        let engine = Vllm::with_context(reader, 80_000).await;
        let (market, app) = OPENCODE.on(&engine).await;
        // Its exit status reports the overflow, even though it recovers.
        let run = app.run("opencode run Read.").await;
        assert!(run.out.contains(DONE), "{run:?}");
        assert!(run.err.contains("maximum context length is 80000"), "{run:?}");
        market.assert_paid(&engine).await;
    })
    .await;
}

#[tokio::test]
async fn codex_recognises_an_overflow_and_sums_up_once_told_a_shorter_context() {
    offline(async {
        let engine = Vllm::with_context(reader, 60_000).await;
        let (market, app) = CODEX.on(&engine).await;
        let run = app.run("codex exec Read.").await;
        assert!(run.err.contains("ran out of room in the model's context window"), "{}", run.err);
        assert_eq!(engine.refusals().len(), 1, "{:?}", engine.refusals());
        CODEX.finish(&app, "--config model_context_window=30000 resume --last Continue.").await;
        market.assert_paid(&engine).await;
    })
    .await;
}

fn cut_short(request: &Value) -> Reply {
    let command = format!("echo {}", "long ".repeat(4000));
    let call = match has_tool(request, "exec_command") {
        _ if !has_tools(request) => return Reply::brief(),
        _ if !said_by("tool", request).is_empty() => return Reply::saying(DONE),
        true => Reply::calling("exec_command", json!({"cmd": command})),
        false => Reply::calling("bash", json!({"command": command})),
    };
    Reply { cut_at: Some(2000), ..call }
}

#[tokio::test]
#[ignore = "slow on two cores: run scripts/test --full"]
async fn a_tool_call_that_is_cut_off_does_not_spoil_the_session() {
    offline(async {
        for agent in [CODEX, OPENCODE] {
            let engine = Vllm::start(cut_short).await;
            let (market, app) = agent.on(&engine).await;
            app.run(&format!("{} Echo.", agent.command)).await;
            agent.finish(&app, &format!("{} Continue.", agent.resume)).await;
            assert_eq!(engine.refusals(), [""; 0]);
            market.assert_paid(&engine).await;
        }
    })
    .await;
}

fn rambler(request: &Value) -> Reply {
    match said_by("user", request).pop().unwrap() {
        _ if !has_tools(request) => Reply::brief(),
        task if !task.contains("Finish") => {
            Reply { pace: Duration::from_millis(1), ..Reply::saying(&"and so on ".repeat(12_000)) }
        }
        _ => Reply::saying(DONE),
    }
}

#[tokio::test]
#[ignore = "slow on two cores: run scripts/test --full"]
async fn an_interrupted_answer_costs_only_what_was_made_and_the_next_task_runs() {
    offline(async {
        for agent in [CODEX, OPENCODE] {
            let engine = Vllm::start(rambler).await;
            let (market, app) = agent.on(&engine).await;
            let mut shell = app.shell(&format!("exec {} Ramble.", agent.command));
            shell.process_group(0).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
            let mut child = shell.spawn().unwrap();
            let longest = || engine.answers().iter().map(|answer| answer.output_tokens).max();
            // On a busy machine, the agent's start alone takes most of one wait.
            for tokens in (0..=2500).step_by(500) {
                let what = format!("{} got over {tokens} tokens", agent.heading);
                eventually(&what, async || longest() > Some(tokens)).await;
            }
            killpg(Pid::from_raw(child.id().unwrap().try_into().unwrap()), Signal::SIGINT).unwrap();
            child.wait().await.unwrap();

            agent.finish(&app, &format!("{} Finish.", agent.resume)).await;
            let mut row = market.assert_receipts(engine.answers().len()).await;
            let paid: Amount = serde_json::from_value(row["fee"].take()).unwrap();
            assert!(longest() < Some(10_000), "the engine ran on to {:?} tokens", longest());
            assert!(paid <= engine.worth(), "{} paid {paid} for {}", agent.heading, engine.worth());
        }
    })
    .await;
}

fn sleeper(request: &Value) -> Reply {
    match has_tools(request) {
        true => Reply { prefill: Duration::from_secs(330), ..Reply::saying(DONE) },
        false => Reply::brief(),
    }
}

#[tokio::test]
#[ignore = "it outwaits the five minutes of silence that the agents allow"]
async fn agents_wait_through_a_long_silent_prefill() {
    offline(async {
        let engine = Vllm::start(sleeper).await;
        let (market, codex) = CODEX.on(&engine).await;
        let opencode = App::set_up(OPENCODE.heading, &market.key).await;
        tokio::join!(CODEX.finish(&codex, "Think."), OPENCODE.finish(&opencode, "Think."));
        let tasks = engine.answers().into_iter().filter(|answer| has_tools(&answer.request));
        assert_eq!(tasks.count(), 2, "an agent gave up and asked again");
        market.assert_paid(&engine).await;
    })
    .await;
}
