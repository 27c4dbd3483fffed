//! Several services, several servers for one, and servers that the gateway launches.

use futures::future::join_all;
use infertab_protocol::FaultCode;
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use serde_json::{Value, json};

use crate::support::*;

#[tokio::test]
async fn load_is_shared_and_a_dead_server_is_passed_over_until_it_returns() {
    let (mut world, second, gate) =
        (World::idle("1").await, Engine::start().await, Relay::start().await);
    let (first, behind) = (world.engine.url.clone(), second.url.trim_end_matches("/v1"));
    gate.point_at(behind);
    let closed = format!("http://127.0.0.1:{}/v1", free_port());
    world
        .reconfigure(
            &json!(first).to_string(),
            &json!([closed, format!("{}/v1", gate.url), first]).to_string(),
        )
        .await;
    let client = world.client(&world.customer(1).await).await;
    let burst = async || {
        join_all((0..8).map(async |_| client.chat(chat_request("a second")).await.unwrap())).await
    };
    burst().await;
    assert_eq!(
        (world.engine.calls(), second.calls(), world.metric("engines_up").await),
        (4, 4, 2.0)
    );

    gate.point_at_each(&[]);
    burst().await;
    assert_eq!(
        (world.engine.calls(), world.front.billing_headers().len()),
        (12, 16),
        "no customer had to retry"
    );
    eventually("the check fails", async || world.metric("engines_up").await == 1.0).await;
    gate.point_at(behind);
    eventually("the check passes", async || world.metric("engines_up").await == 2.0).await;
    burst().await;
    assert_eq!((second.calls(), world.claim().await), (8, FEE * 24));

    assert_eq!(world.ask(&world.device(1).await, "refuse").await.status, 400);
    assert_eq!(world.engine.calls() + second.calls(), 25, "a bad request goes to one server only");
}

#[tokio::test]
async fn each_service_has_its_own_engine_prices_and_routes() {
    let (mut world, other) = (World::idle("1").await, Engine::start().await);
    let service = format!(
        "[[service]]\nmodel = \"test\"\nengine_url = \"{}\"\ninput_price = \"1e-5\"\noutput_price = 0\n",
        other.url
    );
    world.toml += &format!(
        "{service}name = \"cached\"\ncached_input_price = \"1e-6\"\n{service}name = \"vectors\"\ntype = \"embedding\"\n"
    );
    world.restart().await;
    let user = world.customer(1).await;
    let buy = async |name| {
        user.inference().client(world.provider, name).await.unwrap().chat(chat_request("hi")).await
    };
    assert_eq!(buy("chat").await.unwrap().receipt.fee, FEE);
    for fee in [100, 10] {
        assert_eq!(buy("cached").await.unwrap().receipt.fee, micro(fee));
    }
    assert!(
        matches!(buy("vectors").await, Err(infertab_broker::Error::Refused(fault)) if fault.code == FaultCode::NotFound)
    );
    assert_eq!(
        (world.engine.calls(), other.calls(), world.claim().await),
        (1, 2, FEE + micro(110))
    );
}

/// Takes vLLM's arguments, and reports how it was started.
const LAUNCHED: &str = r#"
const port = process.argv[process.argv.indexOf('--port') + 1]
const report = JSON.stringify({ pid: process.pid, args: process.argv.slice(1), env: process.env })
require('http').createServer((_, response) => response.end(report)).listen(port, '127.0.0.1')
"#;

#[tokio::test]
async fn a_launched_engine_gets_its_options_and_no_key_and_is_kept_running() {
    let (mut world, port) = (World::idle("1").await, free_port());
    world.toml += &format!(
        "[[service.launch]]\nport = {port}\ncommand = {}\nweights = \"/models/a b\"\ngpus = [0, 2]\ntensor_parallel_size = 2\n\
         gpu_memory_utilization = 0.85\nargs = [\"--dtype\", \"$(half)\"]\nenv = {{ EXTRA = \"1\" }}\n",
        json!(["node", "-e", LAUNCHED])
    );
    let report = async || {
        reqwest::get(format!("http://127.0.0.1:{port}")).await.ok()?.json::<Value>().await.ok()
    };
    let mut gateway = Gateway::start(&world).await;
    eventually("the engine starts", async || report().await.is_some()).await;
    let first = report().await.unwrap();
    let options = [
        "--served-model-name",
        "test",
        "--tensor-parallel-size",
        "2",
        "--gpu-memory-utilization",
        "0.85",
        "--dtype",
        "$(half)",
    ];
    assert_eq!(
        first["args"],
        json!(
            [&["/models/a b", "--host", "127.0.0.1", "--port", &port.to_string()][..], &options]
                .concat()
        )
    );
    assert_eq!(
        (&first["env"]["CUDA_VISIBLE_DEVICES"], &first["env"]["EXTRA"]),
        (&json!("0,2"), &json!("1"))
    );
    assert!(!first["env"].to_string().contains("INFERTAB_"));

    // A killed gateway leaves its engine, and the next one takes it over and replaces it when it dies.
    gateway.child.kill().await.unwrap();
    let mut gateway = Gateway::start(&world).await;
    assert_eq!(report().await.unwrap()["pid"], first["pid"]);
    for _ in 0..2 {
        let pid = report().await.unwrap()["pid"].clone();
        kill(Pid::from_raw(pid.as_i64().unwrap() as i32), Signal::SIGKILL).unwrap();
        eventually("a new engine starts", async || {
            report().await.is_some_and(|report| report["pid"] != pid)
        })
        .await;
    }
    assert_eq!(Cli::terminate(&mut gateway.child).await, 0);
    assert_eq!(report().await, None);

    world.toml = world.toml.replace("\"node\"", "\"no-such-program\"");
    assert!(
        world
            .start_as(PROVIDER)
            .await
            .err()
            .unwrap()
            .to_string()
            .contains("cannot start the engine `no-such-program`")
    );
}
