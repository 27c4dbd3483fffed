//! The recipes of `docs/guides/apps.md`: other people's apps, unmodified, through the proxy.

mod agent_work;
mod dollars;
mod engine;
mod market;
mod model;
mod recipe;
mod template;

use self::{
    engine::Vllm,
    market::Market,
    model::{CAPITAL, DONE, SUM, said_by},
    recipe::App,
};
use crate::support::{
    Cli, Dev, ROOT, Run,
    namespace::{self, offline},
};

/// With the `extras` taken out of its `config`, the agent has only a base URL, a key and a model.
async fn copies_a_file(agent: &str, config: &str, extras: &[&str]) {
    let engine = Vllm::start(model::copyist).await;
    let market = Market::selling(&engine).await;
    let app = App::set_up(agent, &market.key).await;
    extras.iter().for_each(|setting| app.remove_line(config, setting));
    let note = |number| format!("note {number}: \"café\" \\ costs ${:x}\n", rand::random::<u64>());
    let notes: String = (0..150).map(note).collect();
    app.write("notes.txt", &notes);

    let out = app.follow_recipe().await;
    assert!(out.contains(DONE), "{out}");
    assert_eq!(std::fs::read_to_string(app.path("loud.txt")).unwrap(), notes.to_uppercase());
    let results = said_by("tool", &engine.answers().pop().unwrap().request);
    assert!(notes.lines().all(|note| results[0].contains(note)), "{results:?}");
    assert_eq!(engine.refusals(), [""; 0]);
    market.assert_paid(&engine).await;
}

#[tokio::test]
async fn codex_reads_a_file_and_writes_another() {
    offline(copies_a_file("Codex", "~/.codex/config.toml", &["model_context_window"])).await;
}

#[tokio::test]
async fn opencode_reads_a_file_and_writes_another() {
    offline(copies_a_file(
        "opencode",
        "~/.config/opencode/opencode.jsonc",
        &["limit", "modalities"],
    ))
    .await;
}

async fn answers_streams_and_calls_a_tool(sdk: &str) {
    let engine = Vllm::start(model::assistant).await;
    let market = Market::selling(&engine).await;
    let out = App::set_up(sdk, &market.key).await.follow_recipe().await;
    for answer in [SUM, CAPITAL, "The forecast: Sunny in Oslo."] {
        assert_eq!(out.matches(answer).count(), 1, "{out}");
    }
    assert!(!out.contains("let me check"), "reasoning was shown as the answer: {out}");
    assert_eq!((engine.answers().len(), engine.refusals()), (4, vec![]));
    market.assert_paid(&engine).await;
}

#[tokio::test]
async fn the_ai_sdk_answers_streams_and_calls_a_tool() {
    offline(answers_streams_and_calls_a_tool("AI SDK")).await;
}

#[tokio::test]
async fn the_anthropic_sdk_answers_streams_and_calls_a_tool() {
    offline(answers_streams_and_calls_a_tool("Anthropic SDK")).await;
}

#[tokio::test]
async fn the_openai_agents_sdk_answers_streams_and_calls_a_tool() {
    offline(answers_streams_and_calls_a_tool("OpenAI Agents SDK")).await;
}

#[tokio::test]
async fn pydantic_ai_answers_streams_and_calls_a_tool() {
    offline(answers_streams_and_calls_a_tool("Pydantic AI")).await;
}

#[tokio::test]
async fn langchain_answers_streams_and_calls_a_tool() {
    offline(answers_streams_and_calls_a_tool("LangChain")).await;
}

#[tokio::test]
async fn llm_answers_streams_and_calls_a_tool() {
    offline(answers_streams_and_calls_a_tool("llm")).await;
}

#[tokio::test]
async fn a_real_model_answers_through_chat_responses_and_messages() {
    if !namespace::is_inside() {
        // The first start installs the model, which takes a network.
        Cli::terminate(&mut Dev::start(&[]).await.child).await;
    }
    offline(async {
        let market = Market::with_real_model().await;
        let script = format!("{ROOT}/tests/peers/apps/real_model.js");
        let cli = Cli::in_folder(ROOT.as_ref()).with("PROXY_KEY", &market.key);
        let node = cli.program("node", &[&script, market.model(), "What is 2+2?"]);
        let report = Run::of(node, "").await.json();
        let answers = report.as_array().unwrap();
        assert!(
            answers.iter().all(|answer| answer["text"].as_str().unwrap().contains('4')),
            "{report}"
        );

        let paid = market.assert_receipts(6).await;
        let told =
            |side: &str| answers.iter().map(|answer| answer[side].as_u64().unwrap()).sum::<u64>();
        assert_eq!(
            [&paid["inputTokens"], &paid["outputTokens"]],
            [told("input"), told("output")],
            "{paid}"
        );
    })
    .await;
}
