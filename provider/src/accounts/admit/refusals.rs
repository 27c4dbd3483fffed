//! What a customer is told when a request is not admitted.

use infertab_protocol::{Address, Amount, B256, Fault, FaultCode::*, Offer, Payment, Prices};

use crate::accounts::account::{Account, Line, MOST_GRANTS, Moment, Shortfall};

pub(super) fn require(holds: bool, reason: &str) -> Result<(), Fault> {
    if holds { Ok(()) } else { Err(invalid(reason)) }
}

pub(super) fn invalid(reason: &str) -> Fault {
    Fault::new(HeaderInvalid, format!("the billing header is invalid: {reason}"))
}

/// Whether a grant can back new work, in an account whose epoch is `epoch`.
pub(super) fn usable(line: &Line, epoch: u32, at: Moment) -> Result<(), Fault> {
    let grant = line.payment.grant;
    // A revocation counts even when its block's time is ahead of this machine's clock.
    if at.now >= line.ends_at || line.ends_at < grant.message.expiry {
        return Err(grant_ended());
    }
    require(line.is_honoured(epoch), "its grant is not valid on the chain as it now is")
}

/// A finished grant counts again once it is used, so this holds for one that the book has too.
pub(super) fn room_for(account: &Account, grant: B256, at: Moment) -> Result<(), Fault> {
    if !account.is_full_without(grant, at) {
        return Ok(());
    }
    Err(too_many(&format!(
        "{MOST_GRANTS} grants with unclaimed fees for one user. Keep the broker's tab in a store, so that it reuses its grant. `infertab ledger revoke --all-devices` clears the others within the lock time"
    )))
}

pub(super) fn unregistered() -> Fault {
    invalid("its grant is neither signed nor registered on chain")
}

pub(super) fn used() -> Fault {
    Fault::new(
        HeaderUsed,
        "this billing header has been used. Make a new one for each request, retries included",
    )
}

pub(super) fn grant_ended() -> Fault {
    Fault::new(GrantEnded, "the grant has expired or was revoked. Make a new grant")
}

pub(super) fn stale_chain() -> Fault {
    Fault::new(Unavailable, "the provider has lost sight of the chain. Try again shortly")
}

pub(super) fn unconfirmed() -> Fault {
    Fault::new(
        Unavailable,
        "your last transaction does not have enough confirmations yet. Try again shortly",
    )
}

pub(super) fn leaving() -> Fault {
    Fault::new(Unavailable, "this wallet is leaving the provider. Try again when that is done")
}

pub(crate) fn stopping() -> Fault {
    Fault::new(Unavailable, "the provider is stopping, and nothing was charged. Try again shortly")
}

pub(crate) fn too_many(limit: &str) -> Fault {
    Fault::new(TooManyRequests, format!("past the limit of {limit}. Try again shortly"))
}

pub(super) fn price_changed(offer: &Offer, provider: Address) -> Fault {
    let (input, output) =
        (offer.prices.input * Prices::MILLION, offer.prices.output * Prices::MILLION);
    let message = format!(
        "the prices have risen to {input} coins per million input tokens and {output} coins per million output tokens, and nothing was charged. To accept them, run `infertab ledger acknowledge {provider}`"
    );
    Fault::new(PriceChanged, message)
}

pub(super) fn unacknowledged(signer: Address, provider: Address) -> Fault {
    let message = format!(
        "you have not acknowledged this provider's signer {signer}. Run `infertab ledger acknowledge {provider}`"
    );
    Fault::new(SignerNotAcknowledged, message)
}

pub(crate) fn context_changed() -> Fault {
    Fault::new(
        PriceChanged,
        "the model's context is longer than the request's terms say, and nothing was charged. Read `models` again",
    )
}

/// Shows a device that has lost count, as after a restore from a backup, what it has signed.
pub(super) fn behind(mut fault: Fault, sent: &Payment, highest: Payment) -> Fault {
    fault.highest = (highest.total > sent.total).then(|| highest.encode().into());
    fault
}

pub(super) fn unpaid_window(shortfall: Shortfall) -> Fault {
    let (code, lacking, needed, owed) = match shortfall {
        Shortfall::Cap { needed, owed } => (PaymentRequired, "your grant's cap", needed, owed),
        Shortfall::Vouchers { needed, owed } => (PaymentRequired, "your vouchers", needed, owed),
        Shortfall::Funds { needed, owed } => {
            (InsufficientBalance, "your sub-account", needed, owed)
        }
    };
    let mut fault =
        Fault::new(code, format!("more of this answer needs {needed} coins more in {lacking}"));
    (fault.owed, fault.needed) = (Some(owed), Some(needed));
    fault
}

/// `credit` is what was given, which is less than the offer's while the chain is out of sight.
pub(super) fn unpaid(
    shortfall: Shortfall,
    offer: &Offer,
    provider: Address,
    cost: Amount,
    credit: Amount,
) -> Fault {
    let (Shortfall::Cap { needed, owed }
    | Shortfall::Vouchers { needed, owed }
    | Shortfall::Funds { needed, owed }) = shortfall;
    let settle =
        |amount| format!("settleFee or `infertab settle {provider} {} {amount}`", offer.name);
    let (code, message) = match shortfall {
        // On this code, a broker takes in the fees that it has missed, and then renews its grant.
        Shortfall::Cap { .. } => (
            PaymentRequired,
            format!(
                "this request can cost {cost} coins, which is {needed} coins more than is left of its grant's cap. Lower max_tokens, or make a new grant: run `infertab ledger revoke {provider}`, and raise the budget"
            ),
        ),
        Shortfall::Funds { .. } => (
            InsufficientBalance,
            format!(
                "this request can cost {cost} coins, and your sub-account, less pending refunds and unclaimed fees, is {needed} coins short. Run `infertab ledger transfer {provider} {needed}`"
            ),
        ),
        _ if needed <= owed => (
            PaymentRequired,
            format!("you owe {owed} coins for earlier responses. Pay with {}", settle(owed)),
        ),
        _ if credit < offer.credit => (
            PaymentRequired,
            format!(
                "the provider gives no credit while it cannot see the chain, so this request needs {needed} coins more. Make the header with prepay, or pay ahead with {}",
                settle(needed)
            ),
        ),
        _ => (
            PaymentRequired,
            format!(
                "you owe {owed} coins and this request can cost {cost} coins, which is {needed} coins more than your vouchers and credit cover. Verify the responses you skipped, give max_tokens when you make the header, or pay ahead with {}",
                settle(needed)
            ),
        ),
    };
    let mut fault = Fault::new(code, message);
    (fault.owed, fault.needed) = (Some(owed), Some(needed));
    fault
}
