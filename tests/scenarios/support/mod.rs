mod anvil;
mod bazaar;
mod cli;
mod dollars;
mod engine;
mod gas;
pub(crate) mod namespace;
mod node;
mod page;
mod postgres;
mod proxy;
mod relay;
mod rivals;
mod safe;
mod scripted;
mod storage;
mod talker;
mod tee;
mod wire;
mod workshop;
mod world;
mod zerog;

use std::time::Duration;

pub(crate) use anvil::{Anvil, foundry, key};
use axum::Router;
pub(crate) use bazaar::{Bazaar, PRODUCTS, Setup, invoice, msat, peer, resident};
pub(crate) use cli::{Cli, Dev, Gateway, Run};
pub(crate) use dollars::{WEALTH, usdc_on};
pub(crate) use engine::{ANSWER, Engine};
pub(crate) use gas::{Burnt, Gas, GasMeter};
use infertab_protocol::Amount;
pub(crate) use node::{GWEI, Habits, PublicNode};
pub(crate) use page::Page;
pub(crate) use postgres::Postgres;
pub(crate) use proxy::Proxy;
pub(crate) use relay::{Relay, Relayed, block_number, log_range, ten_blocks};
pub(crate) use rivals::Rival;
pub(crate) use safe::Safe;
pub(crate) use scripted::{Scripted, finished, stalled};
pub(crate) use storage::{SEGMENT, StorageNetwork};
pub(crate) use talker::{TOKEN, speech};
pub(crate) use tee::{Tee, sample};
pub(crate) use wire::{Break, Wire};
pub(crate) use workshop::{JOB_FEE, dataset};
pub(crate) use world::{
    FEE, LOCK_TIME, PROVIDER, Response, WINDOW_AND_PROMPT, World, chat_request, micro,
};
pub(crate) use zerog::Zerog;

pub(crate) const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

/// A loopback port that nothing listens on.
pub(crate) fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

pub(crate) fn coins(text: &str) -> Amount {
    text.parse().unwrap()
}

/// Waits for something that the provider does in the background.
pub(crate) async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    for _ in 0..1500 {
        if holds().await {
            return;
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    panic!("never happened: {what}");
}

pub(crate) async fn serve(router: Router) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async move { axum::serve(listener, router).await });
    url
}
