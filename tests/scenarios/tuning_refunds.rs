//! Every way in which a job ends without a model, and providers that cheat.

use alloy::{
    dyn_abi::TypedData,
    primitives::{Signature, TxHash},
    rpc::types::TransactionRequest,
    signers::Signer,
};
use infertab_bindings::{ChainError, Rpc, Wallet};
use infertab_broker::{
    Broker, Budget, FaultCode, TuningError,
    tuning::{DEFAULT_DEADLINE, JobId, Parameters, Stage, Status},
};
use infertab_protocol::{
    Address, Amount, B256, SigningKey,
    tuning::{ORDER_HEADER, SignedOrder},
};
use serde_json::{Value, json};

use crate::support::*;

const DAY: u64 = 24 * 3600;

async fn start(settings: &str, script: &str) -> (World, Broker, JobId) {
    let world = World::workshop(settings).await;
    let user = world.customer(1).await;
    let id = world.job(&user, script).await;
    (world, user, id)
}

#[tokio::test]
async fn a_job_that_fails_refunds_everything_and_says_why() {
    let world = World::workshop("silence_seconds = 4\nslots = 4").await;
    let user = world.customer(1).await;
    let cases = [
        ("refuse a", 1, "the training \u{fffd}[2Jdiverged"),
        ("crash b", 3, "its training broke off 3 times"),
        ("link c", 3, "its training broke off 3 times"),
        ("wait d", 3, "its training broke off 3 times"),
    ];
    let mut ids = Vec::new();
    for (script, ..) in cases {
        ids.push(world.job(&user, script).await);
    }
    for (id, (script, attempts, reason)) in ids.into_iter().zip(cases) {
        assert_eq!(user.fine_tuning().follow(id, |_| {}).await.unwrap().stage, Stage::Refunded);
        let progress = user.fine_tuning().progress(id, 0).await.unwrap();
        assert_eq!((progress.status, progress.error.as_deref()), (Status::Failed, Some(reason)));
        assert_eq!(world.trainers(&script[script.len() - 1..]).len(), attempts);
    }
    world.trainers_are_gone("d").await;
    world.assert_earned(&user, Amount::ZERO).await;
}

#[tokio::test]
async fn cancelling_a_running_or_a_queued_job_refunds_everything() {
    let (world, user, running) = start("", "wait a").await;
    let (tuning, queued) = (user.fine_tuning(), world.job(&user, "ok b").await);
    world.training("a", 1).await;
    let seller = world.seller(&user).await;
    let file = seller.files().await.unwrap()[0].id;
    assert!(seller.delete_file(file).await.unwrap_err().to_string().contains("still needs"));
    for id in [queued, running] {
        tuning.cancel(id).await.unwrap();
        assert_eq!(tuning.progress(id, 0).await.unwrap().status, Status::Cancelled);
        world.reaches(id, Stage::Refunded).await;
    }
    world.trainers_are_gone("a").await;
    assert!(world.trainers("b").is_empty());
    world.assert_earned(&user, Amount::ZERO).await;
    seller.delete_file(file).await.unwrap();
}

#[tokio::test]
async fn a_late_job_refunds_everything_with_or_without_its_provider() {
    let (mut world, user, id) = start("", "wait a").await;
    world.training("a", 1).await;
    world.pass(DAY + 1).await;
    world.reaches(id, Stage::Refunded).await;
    world.trainers_are_gone("a").await;

    let (tuning, id) = (user.fine_tuning(), world.job(&user, "wait b").await);
    world.stop().await;
    assert!(tuning.expire(id).await.unwrap_err().to_string().contains("can be closed in"));
    world.pass(DAY + 1).await;
    assert_eq!(tuning.follow(id, |_| {}).await.unwrap().stage, Stage::Refunded);
    world.assert_earned(&user, Amount::ZERO).await;
}

#[tokio::test]
async fn a_secret_that_is_never_released_refunds_everything() {
    let (mut world, user, id) = start("", "ok a").await;
    let (tuning, sealed) = (user.fine_tuning(), world.path("model.enc"));
    world.reaches(id, Stage::Delivered).await;
    let content = tuning.download(id, &sealed, |_| {}).await.unwrap();
    world.stop().await;
    tuning.acknowledge(id, content).await.unwrap();
    world.pass(LOCK_TIME + 1).await;
    let refusal = tuning.decrypt(id, &sealed, &world.path("adapter")).await;
    assert!(matches!(refusal, Err(TuningError::Stage { stage: Stage::Refunded, .. })));
    world.assert_earned(&user, Amount::ZERO).await;

    world.restart().await;
    eventually("the provider closes the job", async || world.status().await.open_jobs == 0).await;
    assert!(!world.path("storage/models").exists() && !world.path("adapter").exists());
}

#[tokio::test]
async fn a_delivery_that_is_never_acknowledged_pays_only_the_share_listed_beforehand() {
    let (mut world, user, id) = start("share_percent = 20", "ok a").await;
    world.reaches(id, Stage::Delivered).await;
    world.reconfigure("share_percent = 20", "share_percent = 50").await;
    world.pass(3 * DAY + 1).await;
    world.reaches(id, Stage::Abandoned).await;
    world.assert_earned(&user, micro(60)).await;
}

#[tokio::test]
async fn a_secret_waits_for_the_acknowledgements_confirmations() {
    let (mut world, user, id) = start("", "ok a").await;
    world.reaches(id, Stage::Delivered).await;
    world.reconfigure("poll_ms = 50", "poll_ms = 50\nconfirmations = 5").await;
    let tuning = user.fine_tuning();
    tuning
        .acknowledge(id, tuning.download(id, &world.path("model.enc"), |_| {}).await.unwrap())
        .await
        .unwrap();
    let calls = world.provider_rpc.calls();
    eventually("the provider has looked many times", async || {
        world.provider_rpc.calls() > calls + 60
    })
    .await;
    assert_eq!(tuning.job(id).await.unwrap().stage, Stage::Acknowledged);
    world.anvil.mine(5).await;
    world.reaches(id, Stage::Paid).await;
}

#[tokio::test]
async fn a_tampered_model_is_never_acknowledged_and_leaves_no_file() {
    let (world, user, id) = start("", "ok a").await;
    let (tuning, sealed, folder) =
        (user.fine_tuning(), world.path("out/model.enc"), world.path("out/adapter"));
    world.reaches(id, Stage::Delivered).await;
    let stored = std::fs::read_dir(world.path(&format!("storage/models/{id}")))
        .unwrap()
        .next()
        .unwrap()
        .unwrap()
        .path();
    let genuine = std::fs::read(&stored).unwrap();
    let mut flipped = genuine.clone();
    flipped[100_000] ^= 1;
    let files_out = || std::fs::read_dir(world.path("out")).unwrap().count();

    std::fs::write(&stored, &flipped).unwrap();
    assert!(matches!(tuning.download(id, &sealed, |_| {}).await, Err(TuningError::WrongModel)));
    assert_eq!(files_out(), 0);
    // One more zero keeps the root.
    for bytes in [flipped.clone(), [&genuine[..], &[0]].concat(), Vec::new()] {
        std::fs::write(&sealed, bytes).unwrap();
        assert!(matches!(tuning.acknowledge_file(id, &sealed).await, Err(TuningError::WrongModel)));
    }
    assert_eq!(tuning.job(id).await.unwrap().stage, Stage::Delivered);

    std::fs::write(&sealed, &genuine).unwrap();
    tuning.acknowledge_file(id, &sealed).await.unwrap();
    for bytes in [&flipped[..], &genuine[..genuine.len() - 1], &genuine[..41 + 65_552]] {
        std::fs::write(&sealed, bytes).unwrap();
        assert!(matches!(
            tuning.decrypt(id, &sealed, &folder).await,
            Err(TuningError::Undecryptable(_))
        ));
        assert_eq!(files_out(), 1);
    }
}

#[tokio::test]
async fn an_order_that_is_not_taken_costs_nothing() {
    let mut world = World::workshop("").await;
    let user = world.customer(1).await;
    let (order, seller) = (world.order(&user, "ok a").await, world.seller(&user).await);
    world.reconfigure("\"0.00001\"", "\"0.00002\"").await;
    assert!(
        seller.place(&order).await.unwrap_err().to_string().contains("the job costs 0.0006 coins")
    );
    assert_eq!(user.fine_tuning().job(order.message.id()).await.unwrap().stage, Stage::Withdrawn);
    world.assert_earned(&user, Amount::ZERO).await;

    seller.request_headers(&world.order(&user, "ok a").await).await.unwrap();
    let retrieved = Cli::of(&world).await.json(&["ledger", "retrieve"]).await;
    assert_eq!(retrieved[0]["retrieved"], json!(JOB_FEE * 2));
    world.assert_earned(&user, Amount::ZERO).await;

    world.signer = SigningKey::derive(B256::ZERO, b"another");
    world.restart().await;
    let seller = world.seller(&user).await;
    let price = seller
        .price(&seller.files().await.unwrap()[0], "base", Parameters::default())
        .await
        .unwrap();
    assert_eq!(seller.order(&price, DEFAULT_DEADLINE).await.unwrap_err().code(), "signer_changed");
    seller.acknowledge_signer().await.unwrap();
    world.collect(&user, world.job(&user, "ok a").await).await;
}

#[tokio::test]
async fn a_lost_reply_makes_one_job_and_one_fee() {
    let world = World::workshop("").await;
    let user = world.customer(1).await;
    world.front.alter(|seen| seen.lost = seen.path == "/v1/task");
    let id = world.job(&user, "ok a").await;
    world.front.behave();
    world.collect(&user, id).await;
    world.assert_earned(&user, JOB_FEE).await;
}

/// Signs each message with another key, which looks the same to the broker as random signatures.
struct Fickle;

#[async_trait::async_trait]
impl Wallet for Fickle {
    fn address(&self) -> Address {
        key(1).address()
    }

    async fn sign(&self, data: &TypedData) -> Result<Option<Signature>, ChainError> {
        Ok(alloy::signers::local::PrivateKeySigner::random()
            .sign_dynamic_typed_data(data)
            .await
            .ok())
    }

    async fn send(&self, _: &Rpc, _: TransactionRequest) -> Result<TxHash, ChainError> {
        Err(ChainError::Rejected)
    }
}

#[tokio::test]
async fn nothing_is_signed_on_a_wrong_price_over_the_limit_or_without_a_recoverable_key() {
    let world = World::workshop("").await;
    let user = world.customer(1).await;
    let seller = world.seller(&user).await;
    let file = seller.upload(&dataset("ok a"), "a", |_| {}).await.unwrap();
    for (lie, words) in [
        (json!({"tokens": 10, "fee": micro(301)}), "its listed price makes 0.0003"),
        (json!({"tokens": 100, "fee": micro(3000)}), "can be at most 83"),
    ] {
        world.front.alter(move |seen| seen.body = lie.to_string());
        let refusal =
            seller.price(&file, "base", Parameters::default()).await.unwrap_err().to_string();
        assert!(refusal.contains(words), "{refusal}");
    }
    world.front.behave();
    let price = seller.price(&file, "base", Parameters::default()).await.unwrap();
    let mut budget = Budget::default();
    budget.per_job = micro(299);
    for (builder, code) in [
        (world.builder(1).budget(budget), "over_budget"),
        (world.builder(1).wallet(Fickle), "unsuitable_wallet"),
    ] {
        let seller = world.seller(&builder.connect().await.unwrap()).await;
        assert_eq!(seller.order(&price, DEFAULT_DEADLINE).await.unwrap_err().code(), code);
    }
}

#[tokio::test]
async fn a_task_in_0gs_shape_is_taken_only_as_it_was_signed() {
    let world = World::workshop("").await;
    let user = world.customer(1).await;
    let seller = world.seller(&user).await;
    let given = json!({
        "num_train_epochs": 3, "per_device_train_batch_size": 16, "per_device_eval_batch_size": 16,
        "warmup_steps": 500, "weight_decay": 0.01, "logging_dir": "./logs", "logging_steps": 100,
        "evaluation_strategy": "no", "save_strategy": "steps", "save_steps": 500, "eval_steps": 500,
        "load_best_model_at_end": false, "metric_for_best_model": "accuracy", "greater_is_better": true,
        "report_to": ["none"],
    })
    .to_string();
    let file = seller.upload(&dataset("ok a"), "a", |_| {}).await.unwrap();
    let price = seller.price(&file, "base", Parameters::parse(&given).unwrap()).await.unwrap();
    let order = seller.order(&price, DEFAULT_DEADLINE).await.unwrap();
    let task = json!({
        "customerAddress": user.user().unwrap(), "datasetHash": file.root, "isTurbo": true,
        "preTrainedModelHash": price.model.root, "trainingParams": json!({"TrainingParams": given}).to_string(),
    });
    let send = async |order: &SignedOrder, task: &Value| {
        Response::of(
            world
                .http
                .post(world.direct("/v1/task"))
                .header(ORDER_HEADER, order.encode())
                .json(task),
        )
        .await
    };
    assert_eq!(send(&order, &task).await.refusal(), (402, FaultCode::InsufficientBalance));
    seller.request_headers(&order).await.unwrap();

    let (mut cheaper, mut longer) = (order.clone(), order.clone());
    cheaper.message.fee = micro(1);
    longer.parameters = json!({"num_train_epochs": 100}).to_string();
    for altered in [cheaper, longer] {
        assert_eq!(send(&altered, &json!({})).await.refusal(), (401, FaultCode::HeaderInvalid));
    }
    for other in [
        json!({"datasetHash": B256::ZERO}),
        json!({"trainingParams": "{}"}),
        json!({"trainingParams": r#"{"output_dir": "/"}"#}),
    ] {
        assert_eq!(send(&order, &other).await.refusal(), (400, FaultCode::InvalidRequest));
    }
    let id = send(&order, &task).await.id();
    assert_eq!(send(&order, &task).await.id(), id);
    let seen = std::fs::read_to_string(
        world.collect(&user, id.parse().unwrap()).await.join("adapter_config.json"),
    )
    .unwrap();
    assert!(seen.contains("\"warmup_steps\": 500") && !seen.contains("./logs"), "{seen}");
    world.assert_earned(&user, JOB_FEE).await;
}
