//! What a Lightning seller holds for its customers, and how they take it back.

use std::time::Duration;

use infertab_markets::{
    Keys,
    dev::WalletProduct,
    event::{Draft, kinds, open, seal},
    lightning::{Invoice, Msat},
};
use infertab_protocol::B256;
use serde_json::{Value, json};
use tokio::time::timeout;

use crate::support::*;

async fn withdraw(bazaar: &Bazaar) -> (Msat, Msat) {
    let done = bazaar.cli.json(&["nostr", "withdraw", &bazaar.seller.to_hex()]).await;
    [&done["withdrawnMsat"], &done["creditMsat"]].map(|it| Msat(it.as_u64().unwrap())).into()
}

/// Leaves about `sats` of a D4 deposit with the seller, and gives how much.
async fn deposit(bazaar: &Bazaar, sats: u64) -> Msat {
    let limit = (sats * 100).to_string();
    bazaar.cli.json(&["chat", "--market", "d4", "--max-tokens", &limit, "hi"]).await;
    eventually("the call has ended", async || bazaar.credit().await >= Msat::from_sats(sats)).await;
    bazaar.credit().await
}

#[tokio::test]
async fn the_change_from_an_invoice_pays_towards_the_next() {
    let mut bazaar = Bazaar::idle(Setup { holds: true, ..Setup::default() }).await;
    let offer = "request_msat = 1500\ntoken_msat = 0\nprotocols = [\"nip105\"]";
    bazaar.world.toml = bazaar.world.toml.replace("request_msat = 2000\ntoken_msat = 10", offer);
    bazaar.start().await;
    for (fee, change) in [(2000, 500), (1000, 0)] {
        assert_eq!(msat(&bazaar.chat("nip105", "hi").await.json()["fee"]), Msat(fee));
        eventually("it is credited", async || bazaar.credit().await == Msat(change)).await;
    }
    bazaar.has_moved(Msat(3000)).await;
}

#[tokio::test]
async fn credit_and_deposits_are_withdrawn_by_their_owner_alone() {
    let bazaar =
        Bazaar::new(Setup { wallet: Some(WalletProduct::Lnbits), ..Setup::default() }).await;
    bazaar.chat("nip174", "crash").await.fails_with("are credited to you");
    // The deposit is on another account, so paying it must not make the buyer forget that one.
    let (seller, credited) = (bazaar.seller.to_hex(), bazaar.credit().await);
    deposit(&bazaar, 20).await;
    let (owed, earned) = (bazaar.credit().await, bazaar.balances()[1]);
    assert!(owed > credited && credited > Msat::ZERO);
    assert_eq!(bazaar.cli.json(&["nostr", "credit", &seller]).await["creditMsat"], owed.0);

    let other = Keys::generate().secret_key().to_secret_hex();
    let home = bazaar.world.folder.path().join("other");
    let other = bazaar.cli.with("INFERTAB_NOSTR_KEY", other).with("INFERTAB_HOME", home.display());
    assert_eq!(other.json(&["nostr", "withdraw", &seller]).await["withdrawnMsat"], 0);

    let whole = Msat::from_sats(owed.sats());
    assert_eq!(withdraw(&bazaar).await, (whole, owed - whole));
    bazaar.has_moved(earned - whole).await;
    assert_eq!((withdraw(&bazaar).await.0, bazaar.credit().await), (Msat::ZERO, owed - whole));
}

#[tokio::test]
async fn routing_fees_come_from_the_credit_and_cost_the_seller_no_more_than_it_allows() {
    let mut bazaar =
        Bazaar::idle(Setup { wallet: Some(WalletProduct::Lnbits), ..Setup::default() }).await;
    bazaar.world.toml =
        bazaar.world.toml.replace("[nostr]", "[nostr]\nwithdrawal_fees_msat = 4000");
    bazaar.start().await;
    bazaar.cli.json(&["chat", "--market", "nip174", "--max-tokens", "2000", "hi"]).await;
    let owed = deposit(&bazaar, 30).await;
    let own = bazaar.balances()[1] - owed;
    bazaar.wallets.set_routing_fee(Msat(10_000));
    let (received, left) = withdraw(&bazaar).await;
    assert_eq!((received, left), (Msat::from_sats(owed.sats() - 6), Msat::ZERO));
    assert_eq!(bazaar.balances()[1], own - (received + Msat(10_000) - owed));
}

#[tokio::test]
async fn a_withdrawal_is_paid_once_across_a_crash_and_credited_again_only_if_it_surely_came_back() {
    let mut bazaar = Bazaar::new(Setup::default()).await;
    let keys = Keys::generate();
    bazaar.cli = bazaar.cli.with("INFERTAB_NOSTR_KEY", keys.secret_key().to_secret_hex());
    let (owed, relays, seller) = (deposit(&bazaar, 50).await, bazaar.relays.clone(), bazaar.seller);
    let ask = async |invoice: &Invoice| {
        let content = seal(&keys, &seller, json!({"invoice": invoice})).unwrap();
        relays.publish(&Draft::new(27174, content).tag("p", seller).sign(&keys)).await.unwrap();
    };
    let mut replies = relays.subscribe([kinds([27175]).pubkey(keys.public_key())]).await;
    ask(&invoice(&bazaar.purse, owed.sats() + 1, 600, None).await).await;
    let reply = timeout(Duration::from_secs(30), replies.next()).await.unwrap();
    let reply: Value = open(&keys, &seller, &reply.content).unwrap();
    assert!(reply["error"].as_str().unwrap().contains("the most agreed is"), "{reply}");

    let holder = bazaar.wallets.open(Msat::ZERO, true).await.unwrap();
    let holder = infertab_markets::lightning::Wallet::new(holder.parse().unwrap());
    let (secrets, earned) = ([1, 2, 3].map(B256::repeat_byte), bazaar.balances()[1]);
    let taken = invoice(&holder, 5, 600, Some(secrets[0])).await;
    let returned = invoice(&holder, 7, 600, Some(secrets[1])).await;
    let unseen = invoice(&holder, 2, 600, Some(secrets[2])).await;
    for invoice in [&taken, &returned, &taken, &unseen] {
        ask(invoice).await;
    }
    eventually("all are held", async || bazaar.balances()[1] == earned - Msat(14_000)).await;
    holder.cancel(&returned).await.unwrap();
    // Each of the others has its 10 sats for fees set aside.
    eventually("one is back", async || bazaar.credit().await == owed - Msat(27_000)).await;
    bazaar.kill().await;
    holder.settle(secrets[0]).await.unwrap();
    holder.cancel(&unseen).await.unwrap();
    bazaar.start().await;
    // A wallet that was restarted too can show a failure for what is still in flight.
    eventually("one is paid", async || bazaar.credit().await > owed - Msat(27_000)).await;
    assert_eq!(bazaar.credit().await, owed - Msat(17_000));
    assert_eq!(bazaar.balances()[1], earned - Msat(5000));
}
