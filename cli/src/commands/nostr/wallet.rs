//! The Lightning wallet, and the money that is not in it yet.

use anyhow::Result;
use infertab_markets::{Buyer, OpenPayment, PublicKey, Withdrawn, lightning::Msat};
use serde_json::json;

use crate::output::{Output, facts, note, waiting};

/// Names each payment of unknown fate.
pub(crate) fn note_open(payments: &[OpenPayment]) {
    for OpenPayment { amount, seller, .. } in payments {
        note(format!(
            "A payment of {amount} to {seller} has not ended. It counts in the budgets until it has."
        ));
    }
}

pub(super) async fn show(buyer: &Buyer, output: Output) -> Result<()> {
    let wallet = buyer.wallet()?;
    let asked =
        async { tokio::try_join!(wallet.info(), wallet.balance(), buyer.look_up_payments()) };
    let ((name, _), balance, open) = waiting("Asking the wallet", asked).await?;
    let (key, network) = (buyer.public_key(), buyer.options().network.to_string());
    output.result(
        &json!({"key": key, "wallet": name, "network": network, "balanceMsat": balance.0.to_string(), "openPayments": open}),
        facts([
            ("Nostr key", key.to_hex()),
            ("Wallet", name),
            ("Network", network),
            ("Balance", balance.to_string()),
        ]),
    );
    note_open(&open);
    Ok(())
}

pub(super) async fn credit(buyer: &Buyer, provider: PublicKey, output: Output) -> Result<()> {
    let credit = waiting("Asking the provider", buyer.credit_with(provider)).await?;
    output.result(&json!({"creditMsat": credit}), format!("The provider holds {credit} for you."));
    Ok(())
}

pub(super) async fn withdraw(buyer: &Buyer, provider: PublicKey, output: Output) -> Result<()> {
    let withdrawn = waiting("Waiting for the provider", buyer.withdraw(provider)).await?;
    let Withdrawn { received, left, .. } = withdrawn;
    let rest = match left {
        Msat::ZERO => String::new(),
        left => format!(
            " {left} are too little to send with the fees, and pay for your next purchase there."
        ),
    };
    output.result(&withdrawn, format!("Your wallet has received {received}.{rest}"));
    Ok(())
}
