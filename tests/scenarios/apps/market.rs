//! `infertab dev` and `infertab proxy`, at their default settings.

use std::process::Stdio;

use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::Child,
};

use super::engine::Vllm;
use crate::support::{Dev, eventually};

pub(super) struct Market {
    pub(super) key: String,
    _proxy: Child,
    dev: Dev,
}

impl Market {
    pub(super) async fn selling(engine: &Vllm) -> Self {
        let market = Self::start(&["--engine-url", &engine.url]).await;
        // What the gateway asked of the engine at its start was no sale.
        engine.forget();
        market
    }

    pub(super) async fn with_real_model() -> Self {
        Self::start(&[]).await
    }

    async fn start(arguments: &[&str]) -> Self {
        let dev = Dev::start(arguments).await;
        dev.cli.json(&["ledger", "add", "10"]).await;
        let key = dev.cli.json(&["proxy", "key", "add", "apps"]).await["key"].take();
        // The same engine also sells on Nostr, where a failure on the ledger would go unseen.
        let mut proxy = dev
            .cli
            .without("INFERTAB_RELAYS")
            .command(&["proxy"])
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(proxy.stdout.as_mut().unwrap()).lines();
        lines.next_line().await.unwrap().expect("the proxy did not start");
        Self { key: key.as_str().unwrap().into(), _proxy: proxy, dev }
    }

    pub(super) fn model(&self) -> &str {
        &self.dev.cli.environment["INFERTAB_MODEL"]
    }

    /// The buyer's row of `infertab usage`, once it has paid all that the provider billed.
    async fn settled(&self) -> Value {
        let cli = &self.dev.cli;
        let mut row = Value::Null;
        eventually("the buyer pays what the provider billed", async || {
            let status = cli.json(&["provider", "status"]).await;
            row = cli.json(&["usage", "--by", "key"]).await["rows"][0].take();
            [&status["reserved"], &status["owed"], &status["billed"]]
                == [&json!("0"), &json!("0"), &row["fee"]]
        })
        .await;
        assert_eq!(cli.json(&["provider", "claim"]).await["claimed"], row["fee"]);
        row
    }

    /// Checks that there is a valid receipt for each of so many answers, and that all are paid.
    pub(super) async fn assert_receipts(&self, answers: usize) -> Value {
        let (cli, row) = (&self.dev.cli, self.settled().await);
        let receipts = cli.run(&["usage", "export"]).await.out;
        std::fs::write(self.dev.folder.path().join("receipts"), receipts).unwrap();
        let report = cli.json(&["usage", "verify", "receipts"]).await;
        assert_eq!([&row["requests"], &report["valid"]], [answers, answers], "{row} {report}");
        assert_eq!(report["signers"][0]["fee"], row["fee"]);
        row
    }

    /// Checks that each of the engine's answers was verified, and paid by the engine's counts.
    pub(super) async fn assert_paid(&self, engine: &Vllm) {
        let row = self.assert_receipts(engine.answers().len()).await;
        assert_eq!(row["fee"], json!(engine.worth()), "{row}");
    }
}
