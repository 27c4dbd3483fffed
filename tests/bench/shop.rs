//! Gateways with paying customers, whose headers are signed before the clock starts.

use infertab_broker::Budget;
use infertab_protocol::{
    Amount, B256, BILLING_HEADER, BillingHeader, Clock, Grant, Payment, SignedGrant, SigningKey,
    SystemClock, Terms, keccak256,
};
use tokio::process::Child;

use crate::{support::*, wire};

pub(crate) const PATH: &str = "/services/chat/v1/chat/completions";

pub(crate) struct Shop {
    pub(crate) world: World,
    pub(crate) gateways: Vec<Gateway>,
    customers: Vec<Customer>,
}

struct Customer {
    grant: SignedGrant,
    device: SigningKey,
    terms: Terms,
    total: Amount,
}

/// A provider's file for the engine at `url`, with every default but the log's level.
pub(crate) async fn world(url: &str) -> World {
    let mut world = World::idle("0.1").await;
    world.toml = world.toml.replace(&world.engine.url, url).replace("poll_ms = 50", "");
    world.environment.push(("INFERTAB_LOG".into(), "warn".into()));
    world
}

/// A field of a process's `/proc` file.
fn of_process(child: &Child, file: &str, pick: impl Fn(&str) -> Option<f64>) -> f64 {
    pick(&std::fs::read_to_string(format!("/proc/{}/{file}", child.id().unwrap())).unwrap())
        .unwrap()
}

pub(crate) fn cpu_seconds(child: &Child) -> f64 {
    let ticks = |stat: &str| {
        stat.rsplit(") ")
            .next()?
            .split(' ')
            .skip(11)
            .take(2)
            .map(|ticks| ticks.parse::<f64>().ok())
            .sum()
    };
    of_process(child, "stat", ticks) / 100.0
}

pub(crate) fn peak_megabytes(child: &Child) -> f64 {
    of_process(child, "status", |status| {
        status.split("VmHWM:").nth(1)?.split_whitespace().next()?.parse().ok()
    }) * 1024.0
        / 1e6
}

impl Shop {
    pub(crate) async fn open(world: World, customers: u8) -> Self {
        let gateway = Gateway::start(&world).await;
        world.front.point_at(&gateway.url);
        let mut budget = Budget::default();
        (budget.per_provider, budget.top_up) = (coins("9"), coins("9"));
        let customer = async |number| {
            let wallet =
                SigningKey::from_bytes(world.anvil.funded(number).await.to_bytes()).unwrap();
            let broker = world.builder(number).budget(budget).connect().await.unwrap();
            broker.ledger().add(coins("10")).await.unwrap();
            let BillingHeader { payment, terms } =
                BillingHeader::decode(&world.header(&broker).await).unwrap();
            let device = SigningKey::derive(B256::with_last_byte(number), b"bench");
            let grant = Grant { device: device.address(), ..payment.grant.message };
            let grant = SignedGrant {
                message: grant,
                signature: Some(wallet.sign(world.chain.domain(), grant.id())),
            };
            Customer { grant, device, terms, total: Amount::ZERO }
        };
        let customers = futures::future::join_all((1..=customers).map(customer)).await;
        let mut shop = Self { world, gateways: vec![gateway], customers };
        // The first request on a grant reads the chain, which is rationed.
        for requests in shop.requests(1, &wire::body()) {
            wire::load(&shop.addresses(), vec![requests]).await;
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        }
        shop
    }

    pub(crate) fn addresses(&self) -> Vec<String> {
        self.gateways.iter().map(|gateway| gateway.url.replace("http://", "")).collect()
    }

    /// For each customer. Each header is bound to its body, and pays for the answer before it.
    pub(crate) fn headers(&mut self, count: usize, body: &str) -> Vec<Vec<String>> {
        let (domain, body) = (*self.world.chain.domain(), keccak256(body));
        let next = |Customer { grant, device, terms, total }: &mut Customer| {
            (terms.nonce, terms.body, terms.deadline) =
                (keccak256(terms.nonce), body, SystemClock.now() + 600);
            *total += FEE;
            BillingHeader {
                payment: Payment::sign(&domain, device, *grant, *total, terms.hash()),
                terms: terms.clone(),
            }
            .encode()
        };
        self.customers
            .iter_mut()
            .map(|customer| (0..count).map(|_| next(customer)).collect())
            .collect()
    }

    pub(crate) fn requests(&mut self, count: usize, body: &str) -> Vec<Vec<Vec<u8>>> {
        let request =
            |header: &String| wire::request(PATH, &format!("{BILLING_HEADER}: {header}\r\n"), body);
        self.headers(count, body)
            .iter()
            .map(|headers| headers.iter().map(request).collect())
            .collect()
    }

    /// The load, and the first gateway's CPU time for each request in microseconds.
    pub(crate) async fn load(&mut self, count: usize) -> (wire::Load, f64) {
        let requests = self.requests(count, &wire::body());
        let before = cpu_seconds(&self.gateways[0].child);
        let load = wire::load(&self.addresses(), requests).await;
        let cpu = (cpu_seconds(&self.gateways[0].child) - before) * 1e6 / load.requests as f64;
        (load, cpu)
    }
}
