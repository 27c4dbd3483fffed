//! PyPI's `vllm-router`, which passes requests on and bills nothing.

use std::process::Stdio;

use tokio::process::{Child, Command};

use crate::{support::*, wire};

pub(crate) struct Router {
    pub(crate) child: Child,
    pub(crate) address: String,
}

impl Router {
    pub(crate) async fn before(engine: &str) -> Self {
        let port = free_port();
        let mut command = Command::new("python3");
        command.args([
            "-m",
            "vllm_router.launch_router",
            "--host",
            "127.0.0.1",
            "--prometheus-host",
            "127.0.0.1",
            "--log-level",
            "error",
        ]);
        command.args(["--policy", "round_robin", "--worker-urls", &format!("http://{engine}")]);
        command.args(["--port", &port.to_string(), "--prometheus-port", &free_port().to_string()]);
        let child = command
            .env("PYTHONPATH", format!("{ROOT}/.tools/bench"))
            .stdout(Stdio::null())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        eventually("the router starts", async || {
            tokio::net::TcpStream::connect(("127.0.0.1", port)).await.is_ok()
        })
        .await;
        Self { child, address: format!("127.0.0.1:{port}") }
    }

    pub(crate) async fn load(&self, connections: usize, each: usize, body: &str) -> wire::Load {
        wire::repeat(&self.address, connections, each, body).await
    }
}
