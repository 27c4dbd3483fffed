//! Ending a hold invoice, so that its payment is either taken or sent back.

use infertab_protocol::B256;

use crate::{
    event::now,
    lightning::{Invoice, Shown, Wallet},
};

/// How many seconds after its invoice's expiry every node has sent a held payment back by itself.
const LONGEST_HOLD: u64 = 3 * 24 * 3600;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    Take(B256),
    SendBack,
    /// No payment was seen. One may be held all the same, behind the word `expired`.
    Unseen,
}

/// Tries until the wallet shows how it has ended. Returns whether the seller has the money.
pub(super) async fn end(wallet: &Wallet, invoice: &Invoice, end: End) -> bool {
    let mut lookout = wallet.lookout(invoice).await;
    loop {
        let tried = match end {
            End::Take(preimage) => wallet.try_settle(preimage).await,
            End::SendBack | End::Unseen => wallet.try_cancel(invoice).await,
        };
        let Err(failure) = tried else { return matches!(end, End::Take(_)) };
        // It may have gone through before a crash, or with its reply lost.
        match wallet.look_up(invoice).await {
            Ok(Shown::Paid(..)) => return true,
            Ok(Shown::Held) => {}
            Ok(Shown::Failed | Shown::Missing) => return false,
            Ok(_) if failure.is_not_found() => return false,
            Ok(shown) if end == End::Unseen && shown != (Shown::Expired { was_held: true }) => {
                return false;
            }
            _ if now().saturating_sub(invoice.expires_at) > LONGEST_HOLD => return false,
            _ => {}
        }
        tracing::warn!(invoice = %invoice.hash, "a payment is still held: {failure}");
        lookout.due().await;
    }
}
