//! Requests that go wrong on the way, and what is held against whom.

use std::process::Stdio;

use infertab_broker::journal::Coverage;
use infertab_zerog::Kind;
use tokio::io::AsyncReadExt;

use super::{
    network::{Network, asking},
    signatures::buy,
};
use crate::support::*;

pub(super) async fn a_stopped_chat_says_that_it_may_be_billed(network: &Network) {
    let customer = network.customer().await;
    let mut command = customer.cli.command(&["chat", "-m", "combined", "stall"]);
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut chat = command.spawn().unwrap();
    chat.stdout.as_mut().unwrap().read_u8().await.expect("the answer never began");
    Cli::terminate(&mut chat).await;
    let said = String::from_utf8(chat.wait_with_output().await.unwrap().stderr).unwrap();
    assert!(said.contains("may bill the whole answer") && !said.contains("nothing was"), "{said}");
}

pub(super) async fn a_new_key_drops_nobody_and_a_closed_port_costs_nothing(network: &Network) {
    let customer = network.customer().await;
    let (buyer, router) = customer.buyer(Coverage::Answer).await;
    let provider = network.provider("restarting").parse().unwrap();
    // With no top-up to make, the request itself is the first to find the port closed.
    buyer.transfer(provider, Kind::Inference, coins("2")).await.unwrap();
    let ask = async |prompt| buy(&router, &asking("restarting", prompt, false)).await;

    let (code, message) = ask("new key").await.unwrap_err();
    assert!(code == "unproven" && message.contains("may no longer be"), "{code}: {message}");
    assert!(router.journal().dropped().await.unwrap().is_empty());
    assert_eq!(ask("hi").await, Ok(Some(Coverage::Request)));

    network.ask("shut").await;
    let (_, message) = ask("hi").await.unwrap_err();
    assert!(message.contains("refused"), "{message}");
    let used = router.journal().used_today().await.unwrap();
    assert_eq!(used, customer.billed_by("restarting").await);
}

pub(super) async fn replayed_or_edited_answers_fail_and_drop_nobody(network: &Network) {
    let customer = network.customer().await;
    let (_, router) = customer.buyer(Coverage::Answer).await;
    assert_eq!(buy(&router, &asking("combined", "hi", true)).await, Ok(Some(Coverage::Request)));
    for (model, prompt, words) in [
        ("combined", "replay", "for an earlier request"),
        ("combined", "break late", "other bytes than arrived"),
        ("separated", "keep alive", "other bytes than arrived"),
    ] {
        let (code, message) = buy(&router, &asking(model, prompt, true)).await.unwrap_err();
        assert!(code == "unproven" && message.contains(words), "{prompt}: {code}: {message}");
    }
    assert!(router.journal().dropped().await.unwrap().is_empty());
    let billed = customer.billed_by("combined").await + customer.billed_by("separated").await;
    assert_eq!(router.journal().used_today().await.unwrap(), billed);
}
