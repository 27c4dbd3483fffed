//! The customer's side. Only its own wallet says that the money has come.

use std::time::Duration;

use nostr::key::{Keys, PublicKey};
use serde::Serialize;
use serde_json::json;
use tokio::time::timeout;

use super::{REPLY, REQUEST, Reply, Request};
use crate::{
    Buyer, Error,
    event::{Draft, kinds, open, seal},
    lightning::{Demand, Msat, Shown},
};

const REPLY_TIME: Duration = Duration::from_secs(15);
const PAYMENT_TIME: Duration = Duration::from_secs(90);
/// What a seller sets aside for fees and does not spend can be withdrawn in turn.
const MOST_ROUNDS: usize = 4;
const LEASE: Duration = Duration::from_secs(600);

/// What a withdrawal has brought, and what the seller says that it still holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Withdrawn {
    /// What the buyer's wallet has received.
    #[serde(rename = "withdrawnMsat")]
    pub received: Msat,
    /// What is left. It pays for the next job there.
    #[serde(rename = "creditMsat")]
    pub left: Msat,
}

impl Buyer {
    /// What `seller` says that it holds for this buyer: credit, and what is left of deposits.
    pub async fn credit_with(&self, seller: PublicKey) -> Result<Msat, Error> {
        Ok(self.visit_accounts(seller, 0).await?.left)
    }

    /// Has `seller` pay that back into the buyer's wallet, in whole satoshis.
    pub async fn withdraw(&self, seller: PublicKey) -> Result<Withdrawn, Error> {
        self.wallet()?;
        self.visit_accounts(seller, MOST_ROUNDS).await
    }

    /// The account of the buyer's key, and those whose secrets no purchase is using.
    async fn visit_accounts(&self, seller: PublicKey, rounds: usize) -> Result<Withdrawn, Error> {
        let (mut credits, mut total) = (Vec::new(), Withdrawn::default());
        while credits.last().is_none_or(|credit: &infertab_broker::journal::Credit| credit.owed) {
            credits.push(self.journal.take_credit(&seller.to_hex(), LEASE).await?);
        }
        let mut visited = self.visit(seller, None, rounds, &mut total).await;
        for credit in credits {
            // A secret is kept even when its account is empty: a late payment may yet be credited.
            if credit.owed && visited.is_ok() {
                let secret = Some(format!("{:x}", credit.secret));
                visited = self.visit(seller, secret, rounds, &mut total).await;
            }
            self.journal.return_credit(credit).await?;
        }
        match visited {
            Err(error) if total.received > Msat::ZERO => {
                Err(Error::Peer(format!("{} were withdrawn, and then {error}", total.received)))
            }
            visited => visited.map(|()| total),
        }
    }

    async fn visit(
        &self,
        seller: PublicKey,
        secret: Option<String>,
        rounds: usize,
        total: &mut Withdrawn,
    ) -> Result<(), Error> {
        let keys = if secret.is_some() { Keys::generate() } else { self.keys.clone() };
        let ask = |invoice| self.ask(seller, &keys, Request { credit: secret.clone(), invoice });
        let silent = |_| {
            Error::Peer("the seller does not answer. It may be offline, or pay nothing back".into())
        };
        let mut standing = timeout(REPLY_TIME, ask(None)).await.map_err(silent)??;
        for _ in 0..rounds {
            let (amount, wallet) = (standing.withdrawable_msat, self.wallet()?);
            if amount == Msat::ZERO {
                break;
            }
            let description = "infertab: credit paid back".into();
            let demand = Demand { amount, description, hashed: false, lifetime: LEASE, hold: None };
            let invoice = wallet.invoice(&demand).await?;
            let (mut lookout, mut told) = (wallet.lookout(&invoice).await, None);
            let nudges = lookout.nudges.clone();
            let asked = async {
                told = Some(ask(Some(invoice.clone())).await?);
                nudges.notify_one();
                Ok::<_, Error>(())
            };
            let received = async {
                while !matches!(wallet.look_up(&invoice).await, Ok(Shown::Paid(..))) {
                    lookout.due().await;
                }
                total.received = total.received + amount;
                Ok(())
            };
            timeout(PAYMENT_TIME, async { tokio::try_join!(asked, received) }).await.unwrap_or_else(|_| {
                Err(Error::Peer(format!(
                    "the withdrawal of {amount} has not ended. It either reaches your wallet or is credited again"
                )))
            })?;
            standing = told.unwrap_or_default();
        }
        total.left = total.left + standing.credit_msat;
        Ok(())
    }

    async fn ask(&self, seller: PublicKey, keys: &Keys, request: Request) -> Result<Reply, Error> {
        let event = Draft::new(REQUEST, seal(keys, &seller, json!(request))?).tag("p", seller);
        let event = event.sign(keys);
        let mut replies =
            self.relays.watch([kinds([REPLY]).author(seller).event(event.id)]).await?;
        self.relays.publish(&event).await?;
        let reply: Reply = open(keys, &seller, &replies.next().await.content)?;
        reply
            .error
            .as_ref()
            .map_or(Ok(()), |words| Err(Error::peer("the seller refused", words)))?;
        Ok(reply)
    }
}
