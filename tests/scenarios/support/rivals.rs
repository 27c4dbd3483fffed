//! More providers on a chain.

use std::sync::Arc;

use infertab_bindings::{Chain, SignerWallet};
use infertab_protocol::{Amount, B256, Clock, SigningKey, SystemClock};
use infertab_provider::{Config, Provider};
use tempfile::TempDir;

use super::{Engine, Relay, World, key, micro};

pub(crate) struct Rival {
    pub(crate) address: String,
    pub(crate) engine: Engine,
    pub(crate) front: Relay,
    pub(crate) running: Provider,
    number: u8,
    _folder: TempDir,
}

impl Rival {
    /// Sells as wallet `number`, which must hold coins. `service` holds the keys of its one service.
    pub(crate) async fn start(chain: &Chain, number: u8, engine: Engine, service: &str) -> Self {
        Self::start_by(Arc::new(SystemClock), chain, number, engine, service).await
    }

    async fn start_by(
        clock: Arc<dyn Clock>,
        chain: &Chain,
        number: u8,
        engine: Engine,
        service: &str,
    ) -> Self {
        let (front, folder) = (Relay::start().await, tempfile::tempdir().unwrap());
        let toml = format!(
            "version = 1\nlisten = '127.0.0.1:0'\npublic_url = '{}'\nbook = 'book.db'\n[chain]\npoll_ms = 50\n\
            [[service]]\nname = 'chat'\nengine_url = '{}'\ndefault_max_tokens = 32\n{service}",
            front.url, engine.url
        );
        let config = Config::parse(&toml, &folder.path().join("provider.toml")).unwrap();
        let (wallet, signer) =
            (SignerWallet(key(number)), SigningKey::derive(B256::ZERO, &[number]));
        let running = Provider::builder(config, chain.clone(), Arc::new(wallet), signer)
            .clock(clock)
            .start()
            .await
            .unwrap();
        front.point_at(&format!("http://{}", running.address()));
        Self {
            address: key(number).address().to_string(),
            engine,
            front,
            running,
            number,
            _folder: folder,
        }
    }

    /// Claims all that it can, and returns all that it has ever received.
    /// Claims once the payments that follow a proxy's answers have arrived.
    pub(crate) async fn claim_when_paid(&self, chain: &Chain) -> Amount {
        let owed = async || self.running.accounts().status().await.unwrap().owed;
        super::eventually("all is paid", async || owed().await.is_zero()).await;
        self.claim(chain).await
    }

    pub(crate) async fn claim(&self, chain: &Chain) -> Amount {
        self.running.accounts().claim(&SignerWallet(key(self.number))).await.unwrap();
        chain.earnings(key(self.number).address()).await.unwrap()
    }
}

impl World {
    /// A provider of the same model, at `times` the prices.
    pub(crate) async fn rival(&self, times: u8) -> Rival {
        self.rival_with(times, "model = 'test'\ncredit = '0.01'").await
    }

    pub(crate) async fn rival_with(&self, times: u8, keys: &str) -> Rival {
        self.anvil.funded(100 + times).await;
        let (input, output) = (micro(times.into()), micro(4 * u128::from(times)));
        let service = format!("input_price = '{input}'\noutput_price = '{output}'\n{keys}");
        Rival::start_by(
            self.clock.clone(),
            &self.chain,
            100 + times,
            Engine::start().await,
            &service,
        )
        .await
    }
}
