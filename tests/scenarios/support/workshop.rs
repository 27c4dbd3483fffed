//! A world whose provider also sells fine-tuning, on the stand-in trainer.

use std::path::PathBuf;

use infertab_broker::{
    Broker,
    tuning::{DEFAULT_DEADLINE, JobId, Parameters, Seller, SignedOrder, Stage},
};
use infertab_protocol::Amount;
use serde_json::json;

use super::{ROOT, World, coins, eventually, micro};

/// Ten words, for three epochs, at ten millionths.
pub(crate) const JOB_FEE: Amount = micro(300);

/// Ten words, of which the first two are `script`: a behaviour and a name.
pub(crate) fn dataset(script: &str) -> Vec<u8> {
    format!("{}\n{}\n", json!({"text": script}), json!({"text": "a b c d e f g h"})).into()
}

impl World {
    /// With the provider not yet started. `settings` go into `[fine_tuning]`.
    pub(crate) async fn idle_workshop(settings: &str) -> Self {
        Self::idle("0.002").await.also_tuning(settings)
    }

    pub(crate) fn also_tuning(mut self, settings: &str) -> Self {
        std::fs::create_dir(self.path("weights")).unwrap();
        std::fs::write(self.path("weights/config.json"), "{}").unwrap();
        self.toml += &format!(
            r#"[fine_tuning]
            name = "tune"
            price_per_token = "0.00001"
            trainer = ["python3", "{ROOT}/tests/scenarios/support/trainer.py"]
            env = {{ GATES = "{}" }}
            {settings}
            [[fine_tuning.model]]
            name = "base"
            weights = "weights"
            serve_on = "chat"
            "#,
            self.folder.path().display()
        );
        self
    }

    pub(crate) async fn workshop(settings: &str) -> Self {
        let mut world = Self::idle_workshop(settings).await;
        world.restart().await;
        world
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) async fn seller(&self, user: &Broker) -> Seller {
        user.fine_tuning().seller(self.provider, "tune").await.unwrap()
    }

    pub(crate) async fn order(&self, user: &Broker, script: &str) -> SignedOrder {
        let seller = self.seller(user).await;
        let file = seller.upload(&dataset(script), "data.jsonl", |_| {}).await.unwrap();
        let price = seller.price(&file, "base", Parameters::default()).await.unwrap();
        seller.order(&price, DEFAULT_DEADLINE).await.unwrap()
    }

    pub(crate) async fn job(&self, user: &Broker, script: &str) -> JobId {
        self.seller(user).await.place(&self.order(user, script).await).await.unwrap()
    }

    pub(crate) async fn reaches(&self, id: JobId, stage: Stage) {
        eventually(&format!("the job is {stage}"), async || {
            self.chain.job(id).await.unwrap().stage == stage
        })
        .await;
    }

    /// The process of each trainer that has begun the job of this name.
    pub(crate) fn trainers(&self, name: &str) -> Vec<u32> {
        let starts =
            std::fs::read_to_string(self.path(&format!("{name}.started"))).unwrap_or_default();
        starts.lines().map(|line| line.parse().unwrap()).collect()
    }

    pub(crate) async fn training(&self, name: &str, times: usize) {
        eventually("the trainer begins", async || self.trainers(name).len() == times).await;
    }

    pub(crate) async fn trainers_are_gone(&self, name: &str) {
        let alive = |id: &u32| {
            std::fs::read_to_string(format!("/proc/{id}/stat"))
                .is_ok_and(|stat| !stat.contains(") Z "))
        };
        eventually("the trainer ends", async || !self.trainers(name).iter().any(alive)).await;
    }

    pub(crate) fn let_finish(&self, name: &str) {
        std::fs::write(self.path(name), "").unwrap();
    }

    /// Downloads, acknowledges and decrypts, and returns the adapter's folder.
    pub(crate) async fn collect(&self, user: &Broker, id: JobId) -> PathBuf {
        let (tuning, sealed, folder) =
            (user.fine_tuning(), self.path(&format!("{id}.enc")), self.path(&id.to_string()));
        assert_eq!(tuning.follow(id, |_| {}).await.unwrap().stage, Stage::Delivered);
        tuning.download(id, &sealed, |_| {}).await.unwrap();
        tuning.acknowledge_file(id, &sealed).await.unwrap();
        tuning.decrypt(id, &sealed, &folder).await.unwrap();
        folder
    }

    /// The provider has `earned` this by fine-tuning, and all the rest of the user's coin is available.
    pub(crate) async fn assert_earned(&self, user: &Broker, earned: Amount) {
        let ledger = user.ledger().statement().await.unwrap();
        assert_eq!((ledger.available, ledger.total), (coins("1") - earned, coins("1") - earned));
        assert_eq!(
            self.chain.earnings_in(self.chain.tuning(), self.provider).await.unwrap(),
            earned
        );
    }
}
