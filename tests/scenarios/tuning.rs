//! Fine-tuning jobs that end in a model.

use std::{
    process::Stdio,
    sync::{Arc, Mutex},
};

use infertab_broker::{
    Error, FaultCode, TuningError,
    tuning::{Parameters, Stage, Status},
};
use infertab_protocol::tuning::PART;
use serde_json::{Value, json};

use crate::support::*;

fn config_in(folder: &std::path::Path) -> Value {
    serde_json::from_slice(&std::fs::read(folder.join("adapter_config.json")).unwrap()).unwrap()
}

/// Three parts.
fn large_dataset(script: &str) -> Vec<u8> {
    let row = format!("{}\n", json!({"text": "x".repeat(1 << 20)}));
    [dataset(script), row.repeat(9).into()].concat()
}

#[tokio::test]
async fn a_job_costs_its_quoted_price_and_any_device_of_the_wallet_can_decrypt_it() {
    let mut world = World::workshop("").await;
    let user = world.customer(1).await;
    let tuning = user.fine_tuning();
    assert!(tuning.services(Some("other")).await.unwrap().is_empty());
    assert_eq!(tuning.services(Some("base")).await.unwrap()[0].offer.share, 1000);

    let order = world.order(&user, "wait a").await;
    assert_eq!(order.message.fee, JOB_FEE);
    let (seller, id) = (world.seller(&user).await, order.message.id());
    for _ in 0..2 {
        assert_eq!(seller.place(&order).await.unwrap(), id);
    }
    let ledger = user.ledger().statement().await.unwrap();
    assert_eq!((ledger.available, ledger.total), (coins("1") - JOB_FEE, coins("1")));
    assert!(tuning.reclaim(world.provider).await.unwrap().is_zero());

    world.let_finish("a");
    let mut losses = Vec::new();
    tuning.follow(id, |event| losses.extend(event.metrics.map(|step| step.loss))).await.unwrap();
    assert_eq!(losses, [2.0, 0.5]);
    assert!(matches!(
        tuning.secret(id).await,
        Err(TuningError::Stage { stage: Stage::Delivered, .. })
    ));
    let seen = config_in(&world.collect(&user, id).await);
    assert_eq!(
        (&seen["texts"][0], &seen["parameters"]),
        (&json!("wait a"), &json!(Parameters::default()))
    );
    world.assert_earned(&user, JOB_FEE).await;
    assert_eq!(world.status().await.earnings, JOB_FEE);
    assert_eq!(world.trainers("a").len(), 1);

    world.stop().await;
    let (sealed, elsewhere) = (world.path(&format!("{id}.enc")), world.path("elsewhere"));
    assert!(!String::from_utf8_lossy(&std::fs::read(&sealed).unwrap()).contains("wait a"));
    world.device(1).await.fine_tuning().decrypt(id, &sealed, &elsewhere).await.unwrap();
    assert_eq!(config_in(&elsewhere), seen);
    assert!(matches!(tuning.decrypt(id, &sealed, &elsewhere).await, Err(TuningError::Exists(_))));

    let wallet = infertab_bindings::SignerWallet(key(PROVIDER));
    assert_eq!(
        infertab_provider::withdraw(&world.chain, &wallet, key(9).address()).await.unwrap(),
        JOB_FEE
    );
}

#[tokio::test]
async fn two_jobs_train_at_once_and_a_third_waits_its_turn() {
    let world = World::workshop("slots = 2\nqueue = 3").await;
    let (one, two) = (world.customer(1).await, world.customer(2).await);
    let (first, second) = tokio::join!(world.job(&one, "wait a"), world.job(&one, "wait b"));
    let third = world.job(&two, "ok c").await;
    world.training("a", 1).await;
    world.training("b", 1).await;
    let occupied = async || world.seller(&one).await.service().occupied;
    eventually("it is listed as occupied", occupied).await;
    assert_eq!(two.fine_tuning().progress(third, 0).await.unwrap().status, Status::Queued);

    let refused =
        world.seller(&two).await.place(&world.order(&two, "ok d").await).await.unwrap_err();
    assert!(refused.to_string().contains("3 jobs in the queue"), "{refused}");

    // The second is never collected, and the first still runs. Neither holds the third up.
    world.let_finish("b");
    world.reaches(second, Stage::Delivered).await;
    assert_eq!(config_in(&world.collect(&two, third).await)["texts"][0], "ok c");
    world.assert_earned(&two, JOB_FEE).await;
    world.let_finish("a");
    assert_eq!(config_in(&world.collect(&one, first).await)["texts"][0], "wait a");
    eventually("it is listed as free", async || !occupied().await).await;
}

#[tokio::test]
async fn a_provider_that_is_killed_mid_job_finishes_it_and_its_queue_after_a_restart() {
    let world = World::idle_workshop("").await;
    let mut gateway = Gateway::start(&world).await;
    world.front.point_at(&gateway.url);
    let user = world.customer(1).await;
    let (running, queued) = (world.job(&user, "wait a").await, world.job(&user, "ok b").await);
    world.training("a", 1).await;

    gateway.child.kill().await.unwrap();
    world.trainers_are_gone("a").await;
    let restart = async {
        let gateway = Gateway::start(&world).await;
        world.front.point_at(&gateway.url);
        world.training("a", 2).await;
        world.let_finish("a");
        gateway
    };
    let (_gateway, folder) = tokio::join!(restart, world.collect(&user, running));
    world.collect(&user, queued).await;
    world.assert_earned(&user, JOB_FEE * 2).await;
    assert_eq!(std::fs::read_dir(world.path("work/scratch")).unwrap().count(), 0);
    assert!(!config_in(&folder)["env"].to_string().contains("INFERTAB_"));
    assert!(!Gateway::log(&world).contains("wait a"));
}

#[tokio::test]
async fn replicas_share_one_queue_in_postgresql_and_one_bucket() {
    let (mut world, port) =
        (World::idle_workshop("storage = \"s3://bucket/our prefix\"").await, free_port());
    let mut s3 = tokio::process::Command::new("python3");
    s3.args(["-m", "moto.server", "-H", "127.0.0.1", "-p", &port.to_string()]);
    s3.env("PYTHONPATH", format!("{ROOT}/.tools/python"))
        .stderr(Stdio::null())
        .stdout(Stdio::null());
    let (_s3, endpoint) =
        (s3.kill_on_drop(true).spawn().unwrap(), format!("http://127.0.0.1:{port}"));
    let bucket = format!("{endpoint}/bucket");
    eventually("moto, which scripts/test installs, answers", async || {
        world.http.put(&bucket).send().await.is_ok()
    })
    .await;
    for (name, value) in [
        ("ENDPOINT", endpoint.as_str()),
        ("ALLOW_HTTP", "true"),
        ("ACCESS_KEY_ID", "a"),
        ("SECRET_ACCESS_KEY", "b"),
    ] {
        world.environment.push((format!("AWS_{name}"), value.into()));
    }
    let _postgres = Postgres::start(&mut world).await;
    let mut first = Gateway::start(&world).await;
    world.toml = world.toml.replace("name = \"tune\"", "name = \"tune\"\nwork = \"second\"");

    world.front.point_at(&first.url);
    let user = world.customer(1).await;
    let interrupted = world.job(&user, "wait a").await;
    world.training("a", 1).await;
    let second = Gateway::start(&world).await;
    world.front.point_at_each(&[first.url.clone(), second.url.clone()]);
    let seller = world.seller(&user).await;
    let file = seller.upload(&large_dataset("large b"), "large", |_| {}).await.unwrap();
    let price = seller.price(&file, "base", Parameters::default()).await.unwrap();
    let id = seller
        .place(&seller.order(&price, std::time::Duration::from_secs(600)).await.unwrap())
        .await
        .unwrap();
    let free_replica =
        tokio::time::timeout(std::time::Duration::from_secs(20), world.training("b", 1));
    free_replica.await.expect("a job waits while a replica has a free slot");
    let folder = world.collect(&user, id).await;
    assert_eq!(folder.join("adapter_model.safetensors").metadata().unwrap().len(), 12 << 20);
    assert!(!config_in(&folder)["env"].to_string().contains("AWS_SECRET"));
    assert_eq!(world.trainers("a").len(), 1);

    first.child.kill().await.unwrap();
    world.front.point_at(&second.url);
    world.training("a", 2).await;
    world.let_finish("a");
    world.collect(&user, interrupted).await;
    world.assert_earned(&user, JOB_FEE + price.fee).await;
    user.fine_tuning().deploy(id).await.unwrap();

    let listing = Response::of(world.http.get(&bucket)).await.text;
    assert!(
        listing.contains(&format!("prefix/datasets/{}", file.id))
            && listing.contains(&format!("models/{id}")),
        "{listing}"
    );
    assert!(!listing.contains("parts/") && !world.path("storage").exists());
}

#[tokio::test]
async fn transfers_resume_where_they_broke_off() {
    let world = World::workshop("").await;
    let user = world.customer(1).await;
    let (seller, tuning, bytes) =
        (world.seller(&user).await, user.fine_tuning(), large_dataset("ok a"));
    world.front.refuse(Some("/2"));
    seller.upload(&bytes, "large", |_| {}).await.unwrap_err();
    assert!(seller.files().await.unwrap().is_empty());
    world.front.refuse(None);
    let mut held = Vec::new();
    let file = seller.upload(&bytes, "large", |count| held.push(count)).await.unwrap();
    assert_eq!(
        (held[0], held[held.len() - 1], file.summary.examples),
        (2 * PART, bytes.len() as u64, 11)
    );

    let (id, sealed) = (world.job(&user, "large b").await, world.path("model.enc"));
    world.reaches(id, Stage::Delivered).await;
    let begun = tokio::sync::Notify::new();
    let signal = |count| {
        if count > 0 {
            begun.notify_one();
        }
    };
    tokio::select! {
        biased;
        () = begun.notified() => {}
        _ = tuning.download(id, &sealed, signal) => panic!("it came in one piece"),
    }
    assert!(!sealed.exists());
    let mut held = Vec::new();
    let content = tuning.download(id, &sealed, |count| held.push(count)).await.unwrap();
    assert!(held[0] > 0 && held[held.len() - 1] == content.size, "{held:?}");
}

#[tokio::test]
async fn only_its_owner_reads_a_jobs_data_logs_and_model() {
    let world = World::workshop("datasets_mib_per_user = 1").await;
    let (owner, other) = (world.customer(1).await, world.customer(2).await);
    let id = world.job(&owner, "ok a").await;
    world.collect(&owner, id).await;
    let file = world.seller(&owner).await.files().await.unwrap()[0].id;
    let key = async |user: &infertab_broker::Broker, provider| {
        user.fine_tuning().api_key(provider).await.unwrap()
    };
    let (own, others) = (key(&owner, world.provider).await, key(&other, world.provider).await);
    let mut forged = infertab_protocol::tuning::SignedAccess::decode(&others).unwrap();
    forged.message.user = owner.user().unwrap();
    let keys = [
        (own.clone(), 200),
        (others.clone(), 404),
        (forged.encode(), 401),
        (key(&owner, other.user().unwrap()).await, 401),
        (String::new(), 401),
    ];
    let get = async |path: &str, key: &str| {
        Response::of(world.http.get(world.direct(&format!("/v1/{path}"))).bearer_auth(key)).await
    };
    let job = format!("fine_tuning/jobs/{id}");
    for path in [
        format!("files/{file}"),
        format!("files/{file}/content"),
        format!("task-progress?id={id}"),
        format!("{job}/events"),
        format!("{job}/model"),
        job.clone(),
    ] {
        for (key, status) in &keys {
            assert_eq!(get(&path, key).await.status, *status, "{path}");
        }
    }
    for path in ["files", "fine_tuning/jobs"] {
        assert_eq!(get(path, &others).await.json()["data"], json!([]));
    }
    for action in ["cancel", "deployment"] {
        let call =
            world.http.post(world.direct(&format!("/v1/{job}/{action}"))).bearer_auth(&others);
        assert_eq!(Response::of(call).await.status, 404);
    }

    let upload = async |user, bytes: &[u8]| {
        world.seller(user).await.upload(bytes, "a", |_| {}).await.unwrap_err().to_string()
    };
    assert!(upload(&other, &large_dataset("ok a")).await.contains("1 MiB for one user"));
    assert!(
        upload(&world.device(3).await, &dataset("ok a")).await.contains("infertab ledger deposit")
    );
    world.pass_on_clocks_only(25 * 3600);
    assert_eq!(get("files", &own).await.refusal(), (401, FaultCode::InvalidApiKey));
}

#[tokio::test]
async fn a_paid_adapter_is_served_to_its_owner_alone() {
    let mut world = World::workshop("").await;
    let (owner, other) = (world.customer(1).await, world.customer(2).await);
    let (tuning, id) = (owner.fine_tuning(), world.job(&owner, "ok a").await);
    let mut request = chat_request("hi");
    request.model = id.adapter();
    let (own, others) = (world.client(&owner).await, world.client(&other).await);
    let unknown = async |client: &infertab_broker::Client| matches!(client.chat(request.clone()).await, Err(Error::Refused(fault)) if fault.code == FaultCode::ModelNotFound);
    world.reaches(id, Stage::Delivered).await;
    assert!(tuning.deploy(id).await.unwrap_err().to_string().contains("only a paid job"));
    world.collect(&owner, id).await;
    assert!(unknown(&own).await);

    assert_eq!(tuning.deploy(id).await.unwrap(), "chat");
    let paid = own.chat(request.clone()).await.unwrap();
    assert_eq!((paid.receipt.model, paid.receipt.fee), (id.adapter(), FEE));
    assert!(world.engine.bodies.lock().unwrap().last().unwrap().contains(&id.adapter()));
    assert!(unknown(&others).await);

    // Both the engine and the gateway start afresh.
    world.engine.adapters.lock().unwrap().clear();
    std::fs::remove_dir_all(world.path("work")).unwrap();
    world.restart().await;
    let reply = world.post(&world.header(&owner).await, json!(request)).await;
    assert!(world.process(&owner, &reply.id()).await);

    tuning.undeploy(id).await.unwrap();
    assert!(unknown(&own).await && world.engine.adapters.lock().unwrap().is_empty());
    assert_eq!(std::fs::read_dir(world.path("work/adapters")).unwrap().count(), 0);
}

#[tokio::test]
async fn datasets_and_models_go_after_the_retention_time_unless_they_are_in_use() {
    let mut world = World::workshop("").await;
    let user = world.customer(1).await;
    let (old, deployed) = (world.job(&user, "ok a").await, world.job(&user, "ok b").await);
    for id in [old, deployed] {
        world.collect(&user, id).await;
    }
    user.fine_tuning().deploy(deployed).await.unwrap();
    eventually("both are closed", async || world.status().await.open_jobs == 0).await;
    world.pass(31 * 24 * 3600).await;
    world.restart().await;
    eventually("the datasets go", async || {
        world.seller(&user).await.files().await.unwrap().is_empty()
    })
    .await;
    let kept = |id| world.path(&format!("storage/models/{id}")).exists();
    assert!(!kept(old) && kept(deployed) && !world.path("storage/datasets").exists());
}

#[tokio::test]
async fn the_openai_package_uploads_a_file_and_creates_and_follows_a_job() {
    let world = World::workshop("").await;
    let (user, cli) = (world.customer(1).await, Cli::of(&world).await);
    let exchanges = Arc::new(Mutex::new(Vec::new()));
    let log = exchanges.clone();
    world.front.alter(move |seen| log.lock().unwrap().push(seen.exchange()));
    for (name, bytes) in [
        ("good", dataset("ok a")),
        ("slow", dataset("wait b")),
        ("bad", b"{\"text\": \"a\"}\n{}".into()),
    ] {
        std::fs::write(world.path(&format!("{name}.jsonl")), bytes).unwrap();
    }
    let script = format!("{ROOT}/tests/peers/openai_jobs.js");
    let report =
        Run::of(cli.program("node", &[&script, Cli::built("infertab").to_str().unwrap()]), "")
            .await
            .json();
    let id = report["id"].as_str().unwrap().parse().unwrap();

    world.front.behave();
    assert_eq!(config_in(&world.collect(&user, id).await)["parameters"]["num_train_epochs"], 2);
    world.assert_earned(&user, micro(200)).await;

    // The rest of the routes, so that the whole description is checked against real replies.
    let (tuning, log) = (user.fine_tuning(), exchanges.clone());
    world.front.alter(move |seen| log.lock().unwrap().push(seen.exchange()));
    world.job(&user, "ok c").await;
    tuning.deploy(id).await.unwrap();
    tuning.undeploy(id).await.unwrap();
    let key = tuning.api_key(world.provider).await.unwrap();
    let content = json!({"root": id.0, "size": 1});
    let import =
        json!({"root": id.0, "size": 1, "filename": "a", "sealed": content, "secret": id.0});
    for path in ["imports", &format!("fine_tuning/jobs/{id}/publication")] {
        let request = world.http.post(format!("{}/v1/{path}", world.front.url)).bearer_auth(&key);
        assert_eq!(Response::of(request.json(&import)).await.status, 409);
    }
    for path in ["ready", "quote", &format!("fine_tuning/jobs/{id}/model"), "openapi.json"] {
        assert_eq!(
            Response::of(
                world.http.get(format!("{}/v1/{path}", world.front.url)).bearer_auth(&key)
            )
            .await
            .status,
            200
        );
    }
    let mut exchanges = exchanges.lock().unwrap().clone();
    exchanges.retain(|exchange| exchange["status"] == 200 || exchange["status"] == 409);
    let input =
        json!({"description": exchanges.last().unwrap()["response"], "exchanges": exchanges});
    let validator = cli.program("node", &[&format!("{ROOT}/tests/peers/openapi.js")]);
    assert_eq!(Run::of(validator, &input.to_string()).await.json(), json!([]));
}
