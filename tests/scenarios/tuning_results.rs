//! A job's work is not lost, and its adapter and its fee show up where they are used.

use std::sync::atomic::Ordering::SeqCst;

use infertab_broker::tuning::Stage;
use infertab_protocol::Amount;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_job_that_reaches_a_checkpoint_each_time_outlasts_any_number_of_crashes() {
    let world = World::workshop("").await;
    let user = world.customer(1).await;
    let (id, mut log) = (world.job(&user, "stumble a").await, Vec::new());
    user.fine_tuning().follow(id, |event| log.push(event.message.clone())).await.unwrap();
    let resumed = log.iter().filter(|line| line.contains("goes on from its checkpoint"));
    assert_eq!((resumed.count(), world.trainers("a").len()), (3, 4), "{log:?}");
    world.collect(&user, id).await;
    assert_eq!(std::fs::read_dir(world.path("work/jobs")).unwrap().count(), 0);
}

#[tokio::test]
async fn a_store_that_fails_costs_no_second_training_even_after_a_restart() {
    let mut world = World::workshop("").await;
    let user = world.customer(1).await;
    std::fs::write(world.path("storage/models"), "in the way").unwrap();
    let id = world.job(&user, "ok a").await;
    let sealed = world.path(&format!("work/jobs/{id}/sealed"));
    eventually("the model is trained", async || sealed.exists()).await;
    world.restart().await;
    assert_eq!(world.chain.job(id).await.unwrap().stage, Stage::Running);
    std::fs::remove_file(world.path("storage/models")).unwrap();
    world.collect(&user, id).await;
    assert!(world.trainers("a").len() == 1 && !sealed.exists());
}

#[tokio::test]
async fn each_slot_gets_its_share_of_the_gpus() {
    let world = World::workshop("slots = 2\ngpus = [4, 5, 6, 7]").await;
    let user = world.customer(1).await;
    let first = world.job(&user, "wait a").await;
    world.training("a", 1).await;
    let second = world.collect(&user, world.job(&user, "ok b").await).await;
    world.let_finish("a");
    for (folder, gpus) in [(world.collect(&user, first).await, "4,5"), (second, "6,7")] {
        let seen = std::fs::read_to_string(folder.join("adapter_config.json")).unwrap();
        assert!(seen.contains(&format!(r#""gpus": "{gpus}""#)), "{seen}");
    }
}

#[tokio::test]
async fn an_adapter_is_deployed_only_if_it_is_applied_and_the_proxy_then_routes_it_to_its_owner() {
    let world = World::workshop("").await;
    let (owner, cli) = (world.customer(1).await, Cli::of(&world).await);
    let (tuning, id) = (owner.fine_tuning(), world.job(&owner, "ok a").await);
    world.collect(&owner, id).await;
    world.engine.ignores_adapters.store(true, SeqCst);
    let refusal = tuning.deploy(id).await.unwrap_err().to_string();
    assert!(refusal.contains("answers the same with and without"), "{refusal}");
    assert!(world.engine.adapters.lock().unwrap().is_empty());

    let proxy = Proxy::start(&cli, &["--alias", &format!("mine={}", id.adapter())]).await;
    let ask = async |proxy: &Proxy, model: &str| {
        Response::of(
            proxy
                .request(&json!({"model": model, "messages": [{"role": "user", "content": "hi"}]})),
        )
        .await
    };
    ask(&proxy, &id.adapter()).await.refuses(404, "model_not_found", "finetune deploy");
    world.engine.ignores_adapters.store(false, SeqCst);
    tuning.deploy(id).await.unwrap();
    for model in [&id.adapter(), "mine"] {
        assert_eq!(ask(&proxy, model).await.status, 200);
        assert!(world.engine.bodies.lock().unwrap().last().unwrap().contains(&id.adapter()));
    }
    let models = Response::of(proxy.http.get(format!("{}/models", proxy.url))).await.json();
    let names: Vec<_> = models["data"].as_array().unwrap().iter().map(|it| &it["id"]).collect();
    assert_eq!(json!(names), json!([id.adapter(), "mine", "test"]));

    world.customer(2).await;
    let other = cli.with("INFERTAB_PRIVATE_KEY", key(2).to_bytes());
    let other =
        Proxy::start(&other.with("INFERTAB_HOME", world.path("other").display()), &[]).await;
    ask(&other, &id.adapter()).await.refuses(404, "model_not_found", "this wallet");
}

#[tokio::test]
async fn usage_shows_what_each_job_came_to() {
    let world = World::workshop("").await;
    let (user, cli) = (world.customer(1).await, Cli::of(&world).await);
    world.collect(&user, world.job(&user, "ok a").await).await;
    world.reaches(world.job(&user, "refuse b").await, Stage::Refunded).await;
    let unclaimed = world.job(&user, "ok c").await;
    world.reaches(unclaimed, Stage::Delivered).await;
    cli.json(&["chat", "hi"]).await;
    let spent = async |flags: &[&str]| {
        let report = cli.json(&[&["usage", "--by=model"], flags].concat()).await;
        let rows = report["rows"].as_array().unwrap().iter();
        json!(rows.map(|row| [&row["model"], &row["requests"], &row["fee"]]).collect::<Vec<_>>())
    };
    assert_eq!(spent(&[]).await, json!([["fine-tuning", 1, JOB_FEE], ["test", 1, FEE]]));
    assert_eq!(spent(&["--until=2020-01-01"]).await, json!([]));
    let days = cli.json(&["usage", "--by=provider"]).await;
    assert_eq!(days["rows"][0]["fee"], json!(JOB_FEE + FEE));

    world.pass(73 * 3600).await;
    world.reaches(unclaimed, Stage::Abandoned).await;
    let earned: Amount =
        world.chain.earnings_in(world.chain.tuning(), world.provider).await.unwrap();
    assert_eq!(
        (&spent(&[]).await[0], earned),
        (&json!(["fine-tuning", 2, earned]), JOB_FEE + micro(30))
    );
}
