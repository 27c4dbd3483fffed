//! 0G Storage on a chain: its real contracts, stand-in nodes, and either indexer.

use std::{path::Path, process::Stdio};

use base64::{Engine, engine::general_purpose::STANDARD};
use infertab_protocol::{Address, Amount};
use rand::{RngCore, SeedableRng, rngs::StdRng};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::process::Child;

use super::{Anvil, Cli, ROOT, Run, eventually, free_port, key, namespace, peer, resident};

pub(crate) const SEGMENT: usize = 1 << 18;
const GO_CLIENT: &str =
    "tests/peers/markets/node_modules/@0gfoundation/0g-compute-ts-sdk/binary/0g-storage-client";

pub(crate) struct StorageNetwork {
    pub(crate) indexer: String,
    /// User 1, with coins.
    pub(crate) cli: Cli,
    pub(crate) folder: TempDir,
    stand_in: Value,
    rpc_url: String,
    children: Vec<Child>,
}

impl StorageNetwork {
    pub(crate) async fn on(anvil: &Anvil, flags: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let cli = Cli::in_folder(folder.path())
            .with("INFERTAB_NETWORK_RPC_URL", &anvil.url)
            .with("INFERTAB_PRIVATE_KEY", anvil.funded(1).await.to_bytes())
            .with("INFERTAB_ALLOW_PRIVATE_ADDRESSES", true);
        let (child, line) =
            resident(peer(&cli, "zerog_storage.js", &[&["."], flags].concat())).await;
        let stand_in: Value = serde_json::from_str(&line).unwrap();
        let indexer = stand_in["indexer"].as_str().unwrap().to_owned();
        let (cli, rpc_url) = (cli.with("INFERTAB_INDEXER", &indexer), anvil.url.clone());
        Self { indexer, cli, folder, stand_in, rpc_url, children: vec![child] }
    }

    /// 0G's own indexer, which calls home.
    pub(crate) async fn with_real_indexer(mut self) -> Self {
        assert!(namespace::is_inside());
        let nodes =
            self.stand_in["nodes"].as_array().unwrap().iter().map(|it| it.as_str().unwrap());
        let (nodes, address) =
            (nodes.collect::<Vec<_>>().join(","), format!("127.0.0.1:{}", free_port()));
        let arguments = ["indexer", "--endpoint", &address, "--trusted", &nodes];
        let mut indexer = self.cli.program(Path::new(ROOT).join(GO_CLIENT), &arguments);
        self.children.push(indexer.stderr(Stdio::null()).spawn().unwrap());
        eventually("the indexer listens", async || {
            tokio::net::TcpStream::connect(&address).await.is_ok()
        })
        .await;
        self.indexer = format!("http://{address}");
        self.cli = self.cli.with("INFERTAB_INDEXER", &self.indexer);
        self
    }

    /// Runs 0G's Go client, and gives its log.
    pub(crate) async fn go(&self, arguments: &[&str]) -> String {
        let (private_key, mut all) = (key(1).to_bytes().to_string(), arguments.to_vec());
        all.extend(["--indexer", &self.indexer, "--log-color-disabled", "--timeout=120s"]);
        if arguments[0] == "upload" {
            // Its fast mode can send a small file to the wrong shard.
            all.extend([
                "--url",
                &self.rpc_url,
                "--key",
                &private_key,
                "--finality-required",
                "--fast-mode=false",
            ]);
        }
        let run = Run::of(self.cli.program(Path::new(ROOT).join(GO_CLIENT), &all), "").await;
        assert_eq!(run.status, 0, "{run:?}");
        run.out + &run.err
    }

    async fn order(&self, method: &str, params: Value) -> Value {
        let request = reqwest::Client::new().post(self.stand_in["indexer"].as_str().unwrap());
        let reply = request.json(&json!({"method": method, "params": [params]})).send().await;
        reply.unwrap().json::<Value>().await.unwrap()["result"].take()
    }

    /// The habits are in `zerog_storage.js`.
    pub(crate) async fn change(&self, habits: Value) {
        assert_eq!(self.order("test_change", habits).await, true);
    }

    pub(crate) async fn count(&self, what: &str) -> u64 {
        self.order("test_counts", Value::Null).await[what].as_u64().unwrap()
    }

    /// All that the network has been paid.
    pub(crate) async fn fees(&self, anvil: &Anvil) -> Amount {
        let reward: Address = self.stand_in["reward"].as_str().unwrap().parse().unwrap();
        anvil.rpc.balance(reward).await.unwrap()
    }

    /// Writes bytes that no other name or size has.
    pub(crate) fn write(&self, name: &str, size: usize) -> Vec<u8> {
        let (seed, mut bytes) =
            (infertab_protocol::keccak256(format!("{name}{size}")), vec![0; size]);
        StdRng::from_seed(seed.0).fill_bytes(&mut bytes);
        std::fs::write(self.folder.path().join(name), &bytes).unwrap();
        bytes
    }

    /// Reads a file, and removes it.
    pub(crate) fn take(&self, name: &str) -> Vec<u8> {
        let path = self.folder.path().join(name);
        let bytes = std::fs::read(&path).unwrap();
        std::fs::remove_file(path).unwrap();
        bytes
    }

    /// Whether any node holds these bytes at the start of a segment.
    pub(crate) fn holds(&self, start: &[u8]) -> bool {
        let files = std::fs::read_dir(self.folder.path()).unwrap().flatten();
        let segments =
            files.filter(|file| file.file_name().to_string_lossy().starts_with("segment-"));
        segments.map(|file| std::fs::read(file.path()).unwrap()).any(|segment| {
            let segment: Value = serde_json::from_slice(&segment).unwrap();
            STANDARD.decode(segment["data"].as_str().unwrap()).unwrap().starts_with(start)
        })
    }
}
