//! Verdicts on real engines, through the proxy and paid gateways.

use serde_json::{Value, json};

use super::{
    cheats,
    lab::{DIFFERS, Lab},
};
use crate::{support::*, vllm};

const MIXED: [f64; 3] = [0.0, 0.7, 1.0];
/// The honest settings that are calibrated on, and the one that is audited.
const KNOWN: [&[&str]; 2] = [&["slots", "small-batches", "no-flash"], &["8-bit-cache"]];
const UNSEEN: &[&str] = &["slots", "small-batches", "8-bit-cache"];

#[tokio::test]
async fn a_requantised_model_is_found_passed_over_and_shown_to_a_stranger() {
    let mut lab = Lab::new().await;
    let (reference, known, other, cheap) = tokio::join!(
        lab.engine(&[]),
        lab.engine(KNOWN[0]),
        lab.engine(UNSEEN),
        lab.substitute("requantised")
    );
    let limits = lab.calibrate(&reference.url, &[&known], 24).await;
    let (cheat, honest) = (lab.seller(&cheap.url).await, lab.seller(&other.url).await);
    let ask = async |rule| {
        let arguments = [
            "chat",
            "Hi",
            "--model",
            "test",
            "--max-tokens",
            "1",
            "--json",
            "--require-audit",
            rule,
        ];
        lab.cli.run(&arguments).await
    };
    ask("consistent").await.fails_with("no recent consistent audit");

    lab.buy(&cheat, 8, &[0.0]).await;
    lab.buy(&honest, 8, &[0.0]).await;
    let found = lab.audit("requantised", &cheat).await;
    assert_eq!(found["verdict"], DIFFERS);
    let text = lab.cli.run(&["audit", "--provider", &honest.address]).await;
    text.says(&["test: consistent", "different answers were scored", "·|"]);
    for (rule, seller) in [("any", &cheat), ("not-differing", &honest), ("consistent", &honest)] {
        assert_eq!(ask(rule).await.json()["provider"], seller.address, "{rule}");
    }

    let folder = tempfile::tempdir().unwrap();
    let export = lab.cli.run(&["audit", "export", "--provider", &cheat.address]).await;
    std::fs::write(folder.path().join("answers.jsonl"), export.out).unwrap();
    let check = async |engine: &str| {
        let limits = limits["file"].as_str().unwrap();
        let arguments = [
            "audit",
            "check",
            "answers.jsonl",
            "--json",
            "--limits",
            limits,
            "--reference",
            engine,
        ];
        Cli::in_folder(folder.path()).run(&arguments).await
    };
    let again = check(&reference.url).await;
    assert_eq!(
        (again.status, serde_json::from_str::<Value>(&again.out).unwrap()),
        (1, json!([found]))
    );
    check(&cheap.url).await.fails_with("calibrated");

    lab.cli.run(&["audit", "clear"]).await.says(&["16 answers and 2 verdicts"]);
    assert_eq!(ask("not-differing").await.json()["provider"], cheat.address);
}

async fn table(mut lab: Lab, reference: &str, prompts: usize, honest_answers: usize) {
    let (plain, one, other, unseen) = tokio::join!(
        lab.engine(&[]),
        lab.engine(KNOWN[0]),
        lab.engine(KNOWN[1]),
        lab.engine(UNSEEN)
    );
    let (requantised, shallower) =
        tokio::join!(lab.substitute("requantised"), lab.substitute("shallower"));
    let limits = lab.calibrate(reference, &[&one, &other], prompts).await;
    println!("{}", std::fs::read_to_string(limits["file"].as_str().unwrap()).unwrap());

    let (mut verdicts, greedy) = (Vec::new(), &[0.0][..]);
    for (name, engine, count, temperatures, expected) in [
        ("requantised", requantised.url.clone(), 10, &MIXED[..], DIFFERS),
        ("a layer dropped", shallower.url.clone(), 10, &MIXED, DIFFERS),
        ("a sentence added", cheats::adding_a_sentence(&plain.url).await, 10, &MIXED, DIFFERS),
        (
            "forged logprobs",
            cheats::forging(&requantised.url, &plain.url).await,
            10,
            greedy,
            DIFFERS,
        ),
        (
            "requantised, without logprobs",
            cheats::withholding(&requantised.url).await,
            10,
            greedy,
            DIFFERS,
        ),
        (
            "honest, without logprobs",
            cheats::withholding(&unseen.url).await,
            10,
            &MIXED,
            "too little evidence",
        ),
        ("honest", unseen.url.clone(), honest_answers, &MIXED, "consistent"),
    ] {
        let seller = lab.seller(&engine).await;
        lab.buy(&seller, count, temperatures).await;
        let report = lab.audit(name, &seller).await;
        verdicts.push((name, report["verdict"].clone(), expected));
        let logprobs = &report["scores"]["logprobs"];
        if name == "forged logprobs" {
            assert!(
                logprobs["odd"].as_u64().unwrap() <= 1
                    && report["reason"].as_str().unwrap().contains("token score"),
                "{report}"
            );
        } else if name == "honest" {
            assert_eq!(report["answers"], count, "{report}");
            // No audit on the way would have condemned it: that takes five odd answers at least.
            let limit = logprobs["limit"]["answer"].as_f64().unwrap();
            let each: Vec<_> = logprobs["each"]
                .as_array()
                .unwrap()
                .iter()
                .map(|it| it.as_f64().unwrap())
                .collect();
            assert!(
                each.windows(10).all(|ten| ten.iter().filter(|it| **it > limit).count() < 5),
                "{each:?}"
            );
        }
    }
    assert!(verdicts.iter().all(|(_, verdict, expected)| verdict == expected), "{verdicts:?}");
}

#[tokio::test]
#[ignore = "takes a quarter of an hour"]
async fn llama_cpp_tells_each_cheat_from_an_honest_provider() {
    let lab = Lab::new().await;
    let reference = lab.engine(&[]).await;
    table(lab, &reference.url, 40, 300).await;
}

#[tokio::test]
#[ignore = "needs vLLM"]
async fn vllm_is_a_reference_too() {
    let (mut own, port) = (World::idle("0.01").await, free_port());
    let mut gateway = vllm::launch(&mut own, port, "").await;
    let (mut lab, url) = (Lab::new().await, format!("http://127.0.0.1:{port}"));
    let (known, unseen, cheap) =
        tokio::join!(lab.engine(KNOWN[0]), lab.engine(UNSEEN), lab.substitute("requantised"));
    lab.calibrate(&url, &[&known], 30).await;
    for (name, engine, expected) in [
        ("requantised", &cheap.url, DIFFERS),
        ("honest llama.cpp", &unseen.url, "consistent"),
        ("honest vLLM", &url, "consistent"),
    ] {
        let seller = lab.seller(engine).await;
        lab.buy(&seller, 10, &MIXED).await;
        let report = lab.audit(name, &seller).await;
        assert_eq!(
            (&report["verdict"], &report["withoutLogprobs"]),
            (&json!(expected), &json!(0)),
            "{report}"
        );
    }
    Cli::terminate(&mut gateway.child).await;
}
