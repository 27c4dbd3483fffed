//! What can be told of a header without the book or the chain.

use infertab_protocol::{
    Address, B256, BillingHeader, Domain, Fault, FaultCode, MAX_HEADER_LIFETIME, Offer, Payment,
};

use super::refusals::{self, require};

pub(super) fn terms(header: &BillingHeader, offer: &Offer, now: u64) -> Result<(), Fault> {
    let terms = &header.terms;
    require(terms.hash() == header.payment.terms, "its terms are not the ones that were signed")?;
    require(terms.service == offer.name, "it is for another service")?;
    require(
        terms.deadline <= now + MAX_HEADER_LIFETIME,
        "its deadline is more than an hour ahead. Check your clock",
    )?;
    if terms.deadline < now {
        let message = format!(
            "the billing header expired {} seconds ago. Make a new one, or check your clock",
            now - terms.deadline
        );
        return Err(Fault::new(FaultCode::HeaderExpired, message));
    }
    if !offer.prices.within(&terms.prices) {
        return Err(refusals::price_changed(offer, header.payment.grant.message.provider));
    }
    Ok(())
}

/// Returns the voucher's hash.
pub(super) fn voucher(
    payment: &Payment,
    provider: Address,
    domain: &Domain,
) -> Result<B256, Fault> {
    let (grant, hash) = (payment.grant.message, payment.voucher().hash());
    require(grant.provider == provider, "it is for another provider")?;
    require(payment.total <= grant.cap, "its total is above its grant's cap")?;
    require(
        payment.signature.signer(domain, hash) == Some(grant.device),
        "its voucher is not signed by the grant's device for this chain and contract",
    )?;
    Ok(hash)
}

/// A grant without a signature passes, because it may be registered on chain.
pub(super) fn grant(payment: &Payment, domain: &Domain) -> Result<(), Fault> {
    let grant = payment.grant.message;
    require(
        payment
            .grant
            .signature
            .is_none_or(|signature| signature.signer(domain, grant.id()) == Some(grant.user)),
        "its grant is not signed by its user for this chain and contract",
    )
}
