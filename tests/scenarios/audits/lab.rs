//! Real engines, sellers in front of them, and a customer who keeps their answers.

use std::{
    path::{Path, PathBuf},
    process::Stdio,
};

use futures::{StreamExt, stream};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
};

use crate::support::*;

pub(super) const DIFFERS: &str = "differs from the reference";
const FORMS: [&str; 10] = [
    "Tell a story about {}.",
    "Explain {} to a child.",
    "List some facts about {}.",
    "Write a poem on {}.",
    "Why do people care about {}?",
    "Draft an email that mentions {}.",
    "What could go wrong with {}?",
    "Describe the history of {}.",
    "Give me advice on {}.",
    "Write a Python function about {}.",
];
const TOPICS: &str = "rivers,chess,bread,trains,the moon,taxes,bees,jazz,glass,winter,maps,\
    football,tea,volcanoes,libraries,bridges,sleep,cats,printing,deserts,clocks,gardens,rain,\
    markets,whales,paint";
const OTHER_SCRIPTS: [&str; 8] = [
    "Repeat these emoji ten times: 🎉🐙🌍 {}",
    "请用中文写一段话，主题是 {}。",
    "Расскажи по-русски про {}.",
    "日本語で {} について説明してください。",
    "اكتب جملة بالعربية عن {}",
    "Γράψε κάτι στα ελληνικά για {}.",
    "{} 😀😀 👩‍👩‍👧 Answer with emoji only!",
    "{} के बारे में हिंदी में लिखिए।",
];

/// Prompt `number` of 324, all different. Every fifth is in another script, or has emoji.
fn prompt(number: usize) -> String {
    let topics: Vec<_> = TOPICS.split(',').collect();
    let (forms, place) = match number % 5 {
        4 => (&OTHER_SCRIPTS[..], number / 5),
        _ => (&FORMS[..], number - number / 5),
    };
    let (topic, round) = (place % topics.len(), place / topics.len());
    forms[(topic + round) % forms.len()].replace("{}", topics[topic])
}

/// They share no form and no topic with the prompts that are audited.
fn calibration_prompts(count: usize) -> String {
    let forms = ["How does one begin with", "Write a short essay on", "Invent a legend of"];
    let topics = "sailing,copper,opera,forests,algebra,cheese,kites,railways,mirrors,pottery,\
        harbours,wool,comets,elections,salt,castles,radio,rice,caves,medicine";
    let all = topics.split(',').flat_map(|topic| forms.map(|form| format!("{form} {topic}?\n")));
    all.take(count).collect()
}

pub(super) struct Llama {
    pub(super) url: String,
    _child: Child,
}

pub(super) struct Lab {
    pub(super) world: World,
    pub(super) cli: Cli,
    weights: PathBuf,
    sellers: u8,
}

impl Lab {
    pub(super) async fn new() -> Self {
        let (world, dev) = (World::idle("0.01").await, Dev::start(&[]).await);
        let cli = Cli::of(&world).await.with("INFERTAB_AUDIT_ANSWERS", 400);
        cli.run(&["ledger", "deposit", "5"]).await.says(&[]);
        Self { world, cli, weights: dev.weights(), sellers: 0 }
    }

    fn python(&self, script: &str) -> Command {
        let mut command =
            self.cli.program("python3", &[&format!("{ROOT}/tests/peers/audit/{script}")]);
        let packages = self.weights.ancestors().nth(2).unwrap().display();
        command.env("PYTHONPATH", format!("{ROOT}/.tools/python:{packages}"));
        command
    }

    async fn run(&self, weights: &Path, settings: &[&str]) -> Llama {
        let mut command = self.python("engine.py");
        command.arg(weights).args(settings).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.stderr(Stdio::null()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.as_mut().unwrap()).lines();
        loop {
            let line = lines.next_line().await.unwrap().expect("llama.cpp did not start");
            if let Some(url) = line.strip_prefix("ready at ") {
                return Llama { url: url.into(), _child: child };
            }
        }
    }

    /// The real weights.
    pub(super) async fn engine(&self, settings: &[&str]) -> Llama {
        self.run(&self.weights, settings).await
    }

    pub(super) async fn substitute(&self, how: &str) -> Llama {
        let (mut command, file) =
            (self.python("substitute.py"), self.world.folder.path().join(how));
        command.arg(&self.weights).arg(how).arg(&file);
        Run::of(command, "").await.says(&[]);
        self.run(&file, &[]).await
    }

    /// Makes `reference` the customer's, and sets its limits.
    pub(super) async fn calibrate(
        &mut self,
        reference: &str,
        honest: &[&Llama],
        prompts: usize,
    ) -> Value {
        self.cli = self.cli.with("INFERTAB_REFERENCE", reference);
        std::fs::write(self.world.path("prompts.txt"), calibration_prompts(prompts)).unwrap();
        let mut arguments =
            vec!["audit", "calibrate", "--model", "test", "--prompts", "prompts.txt"];
        arguments.extend(honest.iter().flat_map(|engine| ["--honest", &engine.url]));
        self.cli.json(&arguments).await
    }

    /// Each is dearer than the one before.
    pub(super) async fn seller(&mut self, engine: &str) -> Rival {
        self.sellers += 1;
        self.world.anvil.funded(100 + self.sellers).await;
        let price = micro(self.sellers.into());
        let service = format!(
            "model = 'test'\ncredit = '0.01'\ninput_price = '{price}'\noutput_price = '{price}'"
        );
        let engine = Engine { url: format!("{engine}/v1"), ..Engine::default() };
        Rival::start(&self.world.chain, 100 + self.sellers, engine, &service).await
    }

    /// As an app does through the proxy: three at once, whole and streamed, at these temperatures.
    pub(super) async fn buy(&self, seller: &Rival, count: usize, temperatures: &[f64]) {
        let proxy = Proxy::start(&self.cli, &["--audit", "--allow", &seller.address]).await;
        let ask = |number: usize| {
            let request = json!({
                "model": "test", "messages": [{"role": "user", "content": prompt(number)}], "max_tokens": 32,
                "temperature": temperatures[number % temperatures.len()], "stream": number % 4 == 3,
            });
            Response::of(proxy.request(&request))
        };
        let answers: Vec<_> = stream::iter(0..count).map(ask).buffered(3).collect().await;
        for answer in answers {
            assert_eq!((answer.seller(), answer.error()), (&*seller.address, Value::Null));
            assert!(!answer.text.contains("top_logprobs") && !answer.text.contains("token_ids"));
        }
    }

    /// Prints its row of the table too.
    pub(super) async fn audit(&self, name: &str, seller: &Rival) -> Value {
        let start = std::time::Instant::now();
        let run = self.cli.run(&["audit", "--json", "--provider", &seller.address]).await;
        let report =
            serde_json::from_str::<Value>(&run.out).unwrap_or_else(|_| panic!("{run:?}"))[0].take();
        assert_eq!(run.status, i32::from(report["verdict"] == DIFFERS), "{run:?}");
        let score = |(kind, it): (&String, &Value)| {
            let (mean, count) =
                (it["mean"].as_f64().unwrap(), it["each"].as_array().unwrap().len());
            format!("{kind} {mean:.3} ({} of {count})", it["odd"])
        };
        let scores: Vec<_> = report["scores"].as_object().unwrap().iter().map(score).collect();
        println!(
            "{name}: {} of {} in {:.0?}. {}. {}",
            report["verdict"],
            report["answers"],
            start.elapsed(),
            scores.join(", "),
            report["notReplayed"]
        );
        report
    }
}
