//! A running proxy and its gateway, as an app meets them.

use std::path::Path;

use rusqlite::Connection;

use crate::{shop::cpu_seconds, support::*, wire};

pub(crate) struct App {
    pub(crate) world: World,
    pub(crate) cli: Cli,
    pub(crate) address: String,
    gateway: Gateway,
    proxy: Proxy,
}

/// A wallet with enough for the largest requests at once.
pub(crate) async fn rich(world: &World, number: u8) -> Cli {
    let (cli, wallet) = (Cli::of(world).await, key(number));
    let funding = serde_json::json!([wallet.address(), format!("{:#x}", coins("9000").units())]);
    world.anvil.call("anvil_setBalance", funding).await;
    let cli = cli.with("INFERTAB_PRIVATE_KEY", wallet.to_bytes());
    cli.json(&["ledger", "add", "5000"]).await;
    let limits = [("BUDGET", 4000), ("DAILY_LIMIT", 4000), ("REQUEST_LIMIT", 10), ("TOP_UP", 500)];
    limits.iter().fold(cli, |cli, (name, coins)| cli.with(&format!("INFERTAB_{name}"), coins))
}

impl App {
    /// The book and the home go into `folder`, if one is given.
    pub(crate) async fn start(mut world: World, folder: Option<&Path>) -> Self {
        let folder = folder.unwrap_or(world.folder.path()).to_owned();
        world.toml = world.toml.replace("book.db", folder.join("book.db").to_str().unwrap());
        // The listing must lead to the gateway itself, and not through the tests' relay.
        let address = format!("127.0.0.1:{}", free_port());
        world.toml = world.toml.replace("127.0.0.1:0", &address);
        world.toml = world.toml.replace(&world.front.url, &format!("http://{address}"));
        let gateway = Gateway::start(&world).await;
        let cli = rich(&world, 1).await.with("INFERTAB_HOME", folder.join("home").display());
        let proxy = Proxy::start(&cli, &[]).await;
        assert_eq!(proxy.ask("hi").await.status, 200);
        let address = proxy.url.replace("http://", "").replace("/v1", "");
        Self { world, cli, address, gateway, proxy }
    }

    /// The load, and the CPU time of the proxy and of the gateway for each request, in microseconds.
    pub(crate) async fn load(
        &self,
        connections: usize,
        each: usize,
        body: &str,
    ) -> (wire::Load, [f64; 2]) {
        let cpu = || [&self.proxy.child, &self.gateway.child].map(cpu_seconds);
        let before = cpu();
        let load = wire::repeat(&self.address, connections, each, body).await;
        let (after, requests) = (cpu(), load.requests as f64);
        (load, [0, 1].map(|side| (after[side] - before[side]) * 1e6 / requests))
    }

    pub(crate) fn journal(&self) -> Connection {
        Connection::open(self.world.path("home/journal.db")).unwrap()
    }
}
