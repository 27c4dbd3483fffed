//! Measures infertab and its peers in one run, on loopback. `scripts/bench` runs it.
#![allow(clippy::print_stderr, clippy::print_stdout, clippy::unwrap_used)]

mod app;
mod client;
mod gateway;
mod paced;
mod path;
mod report;
mod router;
mod rows;
mod shop;
mod streams;
#[allow(dead_code, unused_imports, reason = "the scenarios use the rest")]
#[path = "../scenarios/support/mod.rs"]
mod support;
mod transfer;
mod wire;

use std::process::ExitCode;

use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};

const PARTS: [&str; 13] = [
    "path", "npm", "paced", "journal", "gateway", "postgres", "scale", "streams", "model",
    "headers", "gas", "storage", "transfer",
];

#[tokio::main]
async fn main() -> ExitCode {
    let (flags, chosen): (Vec<_>, Vec<_>) =
        std::env::args().skip(1).partition(|word| word == "--json" || word == "--bench");
    if chosen.iter().any(|name| !PARTS.contains(&name.as_str())) {
        eprintln!("usage: scripts/bench [--json] [PART]...\nThe parts are {}.", PARTS.join(", "));
        return ExitCode::from(2);
    }
    let most = getrlimit(RLIMIT_NOFILE).unwrap().1;
    setrlimit(RLIMIT_NOFILE, most, most).unwrap();
    let mut rows = Vec::new();
    for part in
        PARTS.into_iter().filter(|part| chosen.is_empty() || chosen.iter().any(|name| name == part))
    {
        eprintln!("Measuring: {part}");
        rows.extend(match part {
            "path" => path::against_routers().await,
            "npm" => path::npm().await,
            "paced" => paced::streams().await,
            "journal" => path::at_scale().await,
            "gateway" => gateway::against_router().await,
            "postgres" => gateway::on_postgres().await,
            "scale" => gateway::at_scale().await,
            "streams" => streams::many().await,
            "model" => streams::real_model().await,
            "headers" => client::headers().await,
            "gas" => client::gas().await,
            "transfer" => transfer::gibibyte().await,
            _ => client::storage().await,
        });
    }
    report::print(&rows, flags.iter().any(|flag| flag == "--json"));
    ExitCode::SUCCESS
}
