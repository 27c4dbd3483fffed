use std::{path::PathBuf, process::Stdio};

use alloy::{
    primitives::{B256, U256},
    providers::Provider,
    signers::local::PrivateKeySigner,
};
use infertab_bindings::Rpc;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
};

use super::ROOT;

pub(crate) struct Anvil {
    pub(crate) url: String,
    pub(crate) rpc: Rpc,
    _child: Child,
}

/// The pinned binary itself: a kill would not get past npm's wrapper.
pub(crate) fn foundry(tool: &str) -> PathBuf {
    let packages = std::fs::read_dir(format!("{ROOT}/node_modules/@foundry-rs"))
        .expect("run scripts/test, which installs Foundry");
    packages
        .map(|package| package.unwrap().path().join("bin").join(tool))
        .find(|path| path.is_file())
        .unwrap()
}

pub(crate) fn key(number: u8) -> PrivateKeySigner {
    PrivateKeySigner::from_bytes(&B256::with_last_byte(number)).unwrap()
}

impl Anvil {
    pub(crate) async fn start() -> Self {
        Self::with(&[]).await
    }

    pub(crate) async fn with(arguments: &[&str]) -> Self {
        let mut command = Command::new(foundry("anvil"));
        let mut child = command
            .args(["--port", "0"])
            .args(arguments)
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let url = loop {
            if let Some(address) =
                lines.next_line().await.unwrap().unwrap().strip_prefix("Listening on ")
            {
                break format!("http://{address}");
            }
        };
        tokio::spawn(async move { while let Ok(Some(_)) = lines.next_line().await {} });
        Self { rpc: Rpc::connect(&url.parse().unwrap(), None).await.unwrap(), url, _child: child }
    }

    /// A wallet with 100 coins.
    pub(crate) async fn funded(&self, number: u8) -> PrivateKeySigner {
        let funding = (key(number).address(), U256::from(10u128.pow(20)));
        self.rpc.node().raw_request::<_, ()>("anvil_setBalance".into(), funding).await.unwrap();
        key(number)
    }

    pub(crate) async fn call(&self, method: &'static str, params: Value) -> Value {
        self.rpc.node().raw_request(method.into(), params).await.unwrap()
    }

    pub(crate) async fn mine(&self, blocks: u64) {
        self.call("anvil_mine", json!([blocks, 0])).await;
    }

    /// How many transactions wait to be mined.
    pub(crate) async fn pool(&self) -> u64 {
        let status = self.call("txpool_status", json!([])).await;
        status["pending"].as_str().unwrap().parse::<U256>().unwrap().to()
    }

    pub(crate) async fn pass(&self, seconds: u64) {
        self.call("evm_increaseTime", json!([seconds])).await;
        self.call("evm_mine", json!([])).await;
    }
}
