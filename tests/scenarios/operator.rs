//! Running a provider: its listings, its book and its claims.

use futures::future::join_all;
use infertab_protocol::{Amount, FaultCode::*};

use crate::support::*;

#[tokio::test]
async fn the_chain_follows_the_file_and_lists_past_one_page() {
    let mut world = World::new().await;
    let block = world.anvil.rpc.head().await.unwrap().number;
    world.restart().await;
    assert_eq!(
        world.anvil.rpc.head().await.unwrap().number,
        block,
        "an unchanged file costs no gas"
    );

    let one = world.toml.clone();
    let service = &one[one.find("[[service]]").unwrap()..];
    world
        .toml
        .extend((0..101).map(|number| service.replace("\"chat\"", &format!("\"extra-{number}\""))));
    world.reconfigure("\"test\"", "\"renamed\"").await;
    let services = world.chain.services(None).await.unwrap();
    assert_eq!(services.len(), 102);
    assert!(services.iter().all(|service| service.offer.model == "renamed"));

    world.toml.truncate(world.toml.rfind("[[service]]").unwrap());
    world.restart().await;
    assert!(world.chain.service(world.provider, "extra-100").await.is_err());
    assert_eq!(world.chain.services(Some(world.provider)).await.unwrap().len(), 101);
}

#[tokio::test]
async fn used_headers_receipts_and_vouchers_outlast_a_restart() {
    let mut world = World::new().await;
    let user = world.customer(1).await;
    world.buy(&user).await;
    let header = world.header(&user).await;
    let id = world.send(&header, "hi").await.id();
    world.restart().await;
    assert_eq!(world.send(&header, "hi").await.refusal(), (409, HeaderUsed));
    assert!(world.process(&user, &id).await);
    assert_eq!(world.claim().await, FEE * 2);
}

#[tokio::test]
async fn a_book_serves_one_gateway_of_one_provider() {
    let mut world = World::new().await;
    assert!(world.start_as(200).await.err().unwrap().to_string().contains("another gateway"));
    world.stop().await;
    assert!(
        world
            .start_as(7)
            .await
            .err()
            .unwrap()
            .to_string()
            .contains(&format!("belongs to provider {}", world.provider))
    );
}

#[tokio::test]
async fn a_new_book_does_not_serve_on_what_the_old_one_claimed() {
    let mut world = World::new().await;
    let user = world.customer(1).await;
    world.buy(&user).await;
    assert_eq!(world.claim().await, FEE);
    world.reconfigure("book.db", "new.db").await;
    world.buy(&user).await;
    assert_eq!(world.claim().await, FEE * 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn sixty_customers_are_claimed_in_two_batches() {
    let world = World::new().await;
    join_all((1..=60).map(async |number| world.buy(&world.customer(number).await).await)).await;
    assert_eq!(world.status().await.claimable, FEE * 60);
    let report = world.claim_report().await;
    assert_eq!((report.claimed, report.grants, report.transactions.len()), (FEE * 60, 60, 2));
    assert_eq!(world.status().await.claimable, Amount::ZERO);
}

#[tokio::test]
async fn routine_claims_leave_out_small_amounts() {
    let mut world = World::new().await;
    let (small, large) = (world.customer(1).await, world.customer(2).await);
    for user in [&small, &large, &large] {
        world.buy(user).await;
    }
    world
        .reconfigure(
            "[[service]]",
            "[claims]\ninterval_seconds = 1\ngas_multiple = 0\nminimum = \"0.00005\"\n[[service]]",
        )
        .await;
    eventually("a routine claim", async || !world.earnings().await.is_zero()).await;
    assert_eq!(world.earnings().await, FEE * 2);
}
