//! Prometheus metrics. No label holds a customer's address or text.

use std::sync::atomic::AtomicU64;

use infertab_protocol::{Amount, Fault, Receipt, tuning::Stage};
use prometheus_client::{
    encoding::text::encode,
    metrics::{
        counter::Counter,
        family::Family,
        gauge::Gauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::{Metric, Registry},
};
use serde_json::json;

type Labels = Vec<(&'static str, String)>;
type Coins = Counter<f64, AtomicU64>;

#[derive(Clone, Default)]
pub(crate) struct BookMetrics {
    pub(crate) transactions: Counter,
    pub(crate) changes: Counter,
}

pub(crate) struct Metrics {
    registry: Registry,
    sales: Family<Labels, Counter>,
    tokens: Family<Labels, Counter>,
    billed: Family<Labels, Coins>,
    cut_bills: Family<Labels, Counter>,
    unbilled: Family<Labels, Counter>,
    duration: Histogram,
    refusals: Family<Labels, Counter>,
    jobs: Family<Labels, Counter>,
    pub(crate) in_flight: Gauge,
    pub(crate) engines_up: Family<Labels, Gauge>,
    pub(crate) chain_age: Gauge<f64, AtomicU64>,
    pub(crate) reorgs: Counter,
    pub(crate) claimed: Coins,
    pub(crate) claim_failures: Counter,
    pub(crate) relay_fees: Coins,
    pub(crate) relay_failures: Counter,
    pub(crate) wallet: Gauge<f64, AtomicU64>,
    pub(crate) book: BookMetrics,
}

/// For graphs only.
pub(crate) fn coins(amount: Amount) -> f64 {
    amount.units() as f64 / 1e18
}

fn word(value: serde_json::Value) -> String {
    value.as_str().unwrap_or_default().into()
}

impl Metrics {
    pub(crate) fn new() -> Self {
        fn add<M: Metric + Clone>(registry: &mut Registry, name: &str, help: &str, metric: M) -> M {
            registry.register(name, help, metric.clone());
            metric
        }
        let mut registry = Registry::with_prefix("infertab");
        let r = &mut registry;
        Self {
            sales: add(r, "sales", "Admitted requests, by how they ended", Family::default()),
            tokens: add(r, "tokens", "Tokens billed", Family::default()),
            billed: add(r, "billed_coins", "Fees billed", Family::default()),
            cut_bills: add(r, "cut_bills", "Bills that a bound has cut", Family::default()),
            unbilled: add(r, "unbilled_tokens", "Tokens that a bound has cut", Family::default()),
            duration: add(
                r,
                "sale_seconds",
                "Time from admission to receipt",
                Histogram::new(exponential_buckets(0.01, 2.0, 16)),
            ),
            refusals: add(r, "refusals", "Error responses, by code", Family::default()),
            jobs: add(r, "jobs", "Fine-tuning jobs, by how they were closed", Family::default()),
            in_flight: add(
                r,
                "requests_in_flight",
                "Requests running or waiting",
                Gauge::default(),
            ),
            engines_up: add(r, "engines_up", "Healthy engines", Family::default()),
            chain_age: add(
                r,
                "chain_age_seconds",
                "Time since the chain was last read in full",
                Gauge::default(),
            ),
            reorgs: add(r, "reorgs", "Reorganisations of the chain", Counter::default()),
            claimed: add(r, "claimed_coins", "Claimed by this gateway", Coins::default()),
            claim_failures: add(
                r,
                "claim_failures",
                "Rounds of claims that failed",
                Counter::default(),
            ),
            relay_fees: add(r, "relay_fees_coins", "Fees for relayed steps", Coins::default()),
            relay_failures: add(
                r,
                "relay_failures",
                "Relayed steps that burnt gas for no fee",
                Counter::default(),
            ),
            wallet: add(
                r,
                "wallet_coins",
                "The wallet's balance, which pays for gas",
                Gauge::default(),
            ),
            book: BookMetrics {
                transactions: add(
                    r,
                    "book_transactions",
                    "Transactions on accounts",
                    Counter::default(),
                ),
                changes: add(
                    r,
                    "book_changes",
                    "Reads and changes of accounts, which share transactions",
                    Counter::default(),
                ),
            },
            registry,
        }
    }

    pub(crate) fn sold(&self, service: &str, receipt: &Receipt, seconds: f64) {
        let labels = |name, value: &str| vec![("service", service.into()), (name, value.into())];
        self.sales.get_or_create(&labels("outcome", &word(json!(receipt.outcome)))).inc();
        self.tokens.get_or_create(&labels("kind", "input")).inc_by(receipt.usage.input_tokens);
        self.tokens.get_or_create(&labels("kind", "output")).inc_by(receipt.usage.output_tokens);
        self.billed.get_or_create(&vec![("service", service.into())]).inc_by(coins(receipt.fee));
        self.duration.observe(seconds);
    }

    pub(crate) fn bill_cut(&self, service: &str, bound: &str, tokens: u64) {
        let labels = vec![("service", service.into()), ("bound", bound.into())];
        self.cut_bills.get_or_create(&labels).inc();
        self.unbilled.get_or_create(&labels).inc_by(tokens);
    }

    pub(crate) fn job_closed(&self, stage: Stage) {
        self.jobs.get_or_create(&vec![("stage", stage.to_string())]).inc();
    }

    pub(crate) fn refused(&self, fault: &Fault) {
        self.refusals.get_or_create(&vec![("code", word(json!(fault.code)))]).inc();
    }

    pub(crate) fn render(&self) -> String {
        let mut text = String::new();
        encode(&mut text, &self.registry).ok();
        text
    }
}
