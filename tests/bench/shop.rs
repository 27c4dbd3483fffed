//! Gateways with paying customers, whose headers are signed before the clock starts.

use std::time::Duration;

use infertab_broker::Budget;
use infertab_protocol::{
    Amount, B256, BILLING_HEADER, BillingHeader, Clock, Grant, Payment, SignedGrant, SigningKey,
    SystemClock, Terms, keccak256,
};
use tokio::process::Child;

use crate::{support::*, wire};

pub(crate) const PATH: &str = "/services/chat/v1/chat/completions";
pub(crate) const CONNECTIONS: u8 = 64;
/// Each side runs this many times, in turn with the other, and the median counts.
pub(crate) const ROUNDS: usize = 5;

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

/// A provider's file for the engine at `url`, with every default.
pub(crate) async fn world(url: &str) -> World {
    let mut world = World::idle("0.1").await;
    world.toml = world.toml.replace(&world.engine.url, url).replace("poll_ms = 50", "");
    world.environment.push(("INFERTAB_LOG".into(), "info".into()));
    world
}

pub(crate) async fn fixed_world() -> World {
    world(&format!("http://{}/v1", wire::fixed_engine().await)).await
}

/// One in ten has the model that is asked for.
pub(crate) fn with_services(mut world: World, count: usize) -> World {
    let service = world.toml[world.toml.find("[[service]]").unwrap()..].to_owned();
    world.toml.extend((1..count).map(|number| {
        let model = if number % 10 == 0 { "test".into() } else { format!("model-{number}") };
        service
            .replace("\"chat\"", &format!("\"chat-{number}\""))
            .replace("\"test\"", &format!("{model:?}"))
    }));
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
            wire::load(&shop.addresses(), vec![requests], Duration::MAX).await;
            tokio::time::sleep(Duration::from_millis(100)).await;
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

    fn requests(&mut self, count: usize, body: &str) -> Vec<Vec<wire::Step>> {
        let (domain, headers) = (*self.world.chain.domain(), self.headers(count, body));
        let steps = |(headers, customer): (&Vec<String>, &Customer)| {
            let step = |header: &String| {
                let total = BillingHeader::decode(header).unwrap().payment.total + micro(1);
                let payment =
                    Payment::sign(&domain, &customer.device, customer.grant, total, B256::ZERO);
                let payment = serde_json::json!(payment).to_string();
                wire::Step {
                    request: wire::request(PATH, &format!("{BILLING_HEADER}: {header}\r\n"), body)
                        .into(),
                    payment: wire::request("/services/chat/v1/settle", "", &payment),
                }
            };
            headers.iter().map(step).collect()
        };
        headers.iter().zip(&self.customers).map(steps).collect()
    }

    /// The load, and the first gateway's CPU time for each request in microseconds.
    pub(crate) async fn load(&mut self, count: usize, gathering: Duration) -> (wire::Load, f64) {
        let requests = self.requests(count, &wire::body());
        let before = cpu_seconds(&self.gateways[0].child);
        let load = wire::load(&self.addresses(), requests, gathering).await;
        let cpu = (cpu_seconds(&self.gateways[0].child) - before) * 1e6 / load.requests as f64;
        (load, cpu)
    }
}
