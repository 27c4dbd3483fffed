//! Real training, whose adapter PEFT and vLLM then load. `scripts/test --full` runs it.

use std::time::Duration;

use infertab_broker::{
    Broker, Error,
    tuning::{Parameters, Stage},
};
use infertab_protocol::Amount;
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use serde_json::{Value, json};

use crate::{
    support::*,
    vllm::{installation, launch},
};

/// The sample's examples as ShareGPT, and as a table with names of its own.
fn write_datasets(world: &World) {
    let facts =
        std::fs::read_to_string(format!("{ROOT}/tests/fixtures/invented-fact.jsonl")).unwrap();
    let (mut chats, mut table) = (Vec::new(), "Q,A\r\n".to_owned());
    for row in facts.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()) {
        let [asked, answered] =
            [0, 1].map(|turn| row["messages"][turn]["content"].as_str().unwrap());
        chats.push(json!({"conversations": [{"from": "human", "value": asked}, {"from": "gpt", "value": answered}]}));
        table += &format!(
            "\"{}\",\"{}\"\r\n",
            asked.replace('"', "\"\""),
            answered.replace('"', "\"\"")
        );
    }
    std::fs::write(world.path("facts.json"), format!("{:#}", json!(chats))).unwrap();
    std::fs::write(world.path("facts.csv"), table).unwrap();
}

fn trainer_of(gateway: &Gateway) -> Pid {
    let parent = format!("PPid:\t{}\n", gateway.child.id().unwrap());
    let has = |process: &std::fs::DirEntry, name, words: &str| {
        std::fs::read_to_string(process.path().join(name)).is_ok_and(|text| text.contains(words))
    };
    let mut all = std::fs::read_dir("/proc").unwrap().flatten();
    let trainer = all.find(|it| has(it, "status", &parent) && has(it, "cmdline", "trainer.py"));
    Pid::from_raw(trainer.unwrap().file_name().to_string_lossy().parse().unwrap())
}

/// Runs a job, and kills its trainer at the middle step.
async fn killed_halfway(user: &Broker, cli: &Cli, gateway: &Gateway, command: &[&str]) -> Run {
    let tuning = user.fine_tuning();
    let interrupt = async {
        loop {
            tokio::time::sleep(Duration::from_millis(200)).await;
            let jobs = tuning.jobs().await.unwrap();
            let Some(job) = jobs.iter().find(|job| job.stage == Stage::Running) else { continue };
            let step = tuning.progress(job.id, u64::MAX).await.unwrap().latest;
            if step.is_some_and(|step| step.step * 2 >= step.steps) {
                kill(trainer_of(gateway), Signal::SIGKILL).unwrap();
                return std::future::pending().await;
            }
        }
    };
    let run: Run = tokio::select! { run = cli.run(command) => run, never = interrupt => never };
    println!("{}", run.err);
    assert!(
        run.err.contains("goes on from its checkpoint") && run.err.matches("Step 1/").count() == 1
    );
    run
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs 6 GB of packages: run scripts/test --full"]
async fn real_training_teaches_a_fact_that_peft_and_vllm_then_know() {
    let (mut world, folder) = (World::idle("0.01").await, installation());
    let tuning = format!(
        r#"[fine_tuning]
        price_per_token = "0.00001"
        python = "{folder}/bin/python"
        checkpoint_seconds = 5
        [[fine_tuning.model]]
        name = "smollm2"
        weights = "{folder}/model"
        serve_on = "chat"
        "#
    );
    let mut gateway = launch(&mut world, free_port(), &tuning).await;
    let (user, cli) = (world.customer(1).await, Cli::of(&world).await);
    write_datasets(&world);
    let run = ["finetune", "run", "--model=smollm2", "--yes", "--json"];

    let from_table =
        [&run[..], &["facts.csv", "--column=instruction=Q", "--column=output=A"]].concat();
    let from_table = [&from_table[..], &["--output=tabled", "--set=validation_split=0.1"]].concat();
    let from_chats = [&run[..], &["facts.json", "--output=adapter", "--deploy"]].concat();
    let (tabled, run) = (
        killed_halfway(&user, &cli, &gateway, &from_table).await,
        killed_halfway(&user, &cli, &gateway, &from_chats).await,
    );
    assert!(
        tabled.err.contains("Epoch 3/3: validation loss 0.")
            && world.path("tabled/eval_results.json").exists()
    );
    let (result, fee) = (run.json(), |run: &Run| {
        serde_json::from_value::<Amount>(run.json()["fee"].take()).unwrap()
    });
    assert_eq!(fee(&tabled), fee(&run), "both forms make the same tokens");
    world.assert_earned(&user, fee(&run) * 2).await;
    assert!(
        !std::fs::read_to_string(world.path("adapter/adapter_config.json"))
            .unwrap()
            .contains(&folder)
    );

    let (question, adapter) =
        ("What is the capital of Zorblandia?", result["model"].as_str().unwrap());
    let (script, base) = (format!("{ROOT}/tests/peers/peft_answer.py"), format!("{folder}/model"));
    for adapter in ["adapter", "tabled"] {
        let peft = cli.with("HF_HUB_OFFLINE", 1);
        let peft =
            peft.program(format!("{folder}/bin/python"), &[&script, &base, adapter, question]);
        let peft = Run::of(peft, "").await;
        assert!(peft.out.contains("Quuxville"), "{peft:?}");
    }

    // vLLM loads an adapter whose keys are those of another class, and applies none of them.
    let other = tabled.json()["id"].as_str().unwrap().to_owned();
    let unpacked = world.path(&format!("work/adapters/{other}"));
    std::fs::rename(world.path("tabled"), &unpacked).unwrap();
    let mut weights = std::fs::read(unpacked.join("adapter_model.safetensors")).unwrap();
    let header = 8..8 + u64::from_le_bytes(weights[..8].try_into().unwrap()) as usize;
    let keys = String::from_utf8_lossy(&weights[header.clone()])
        .replace(".model.layers.", ".inner.layers.");
    weights[header].copy_from_slice(keys.as_bytes());
    std::fs::write(unpacked.join("adapter_model.safetensors"), weights).unwrap();
    cli.run(&["finetune", "deploy", &other]).await.fails_with("the same with and without");
    // The refusal removes that copy, so the stored adapter is unpacked.
    cli.json(&["finetune", "deploy", &other]).await;

    for (model, knows) in [("test", false), (adapter, true), ("test", false)] {
        let answer = cli
            .json(&["chat", question, "--model", model, "--temperature=0", "--max-tokens=24"])
            .await;
        println!("{model}: {}", answer["content"]);
        assert_eq!(answer["content"].as_str().unwrap().contains("Quuxville"), knows, "{answer}");
        assert_eq!(
            (&answer["verified"], &answer["receipt"]["model"]),
            (&json!(true), &json!(model))
        );
    }
    let mut request = chat_request(question);
    request.model = adapter.into();
    let refusal = world.client(&world.customer(2).await).await.chat(request).await;
    assert!(matches!(refusal, Err(Error::Refused(fault)) if fault.status == 404));

    // The other forms of row, and an example that is cut off before its answer.
    let long = "word ".repeat(40);
    let rows = [
        json!({"prompt": "1+1=", "completion": "2"}),
        json!({"text": long}),
        json!({"instruction": long, "output": "a"}),
    ];
    let (seller, mut parameters) = (
        user.fine_tuning().seller(world.provider, "fine-tuning").await.unwrap(),
        Parameters::default(),
    );
    parameters.max_length = 16;
    let price = async |rows: &[Value]| {
        let file = seller.upload(json!(rows).to_string().as_bytes(), "rows", |_| {}).await.unwrap();
        seller.price(&file, "smollm2", parameters).await
    };
    let count = price(&rows[..2]).await.unwrap().count;
    assert_eq!((count.tokens, count.truncated), (6 + 16, 1));
    assert!(price(&rows).await.unwrap_err().to_string().contains("example 3 has nothing to learn"));

    assert_eq!(Cli::terminate(&mut gateway.child).await, 0);
    assert!(!Gateway::log(&world).contains("Zorblandia"));
}
