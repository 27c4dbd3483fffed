use alloy_primitives::B256;
use serde::{Deserialize, Serialize};

use crate::{
    Amount, ChatId, Domain, Signature, SignedGrant, SigningKey, Terms, Voucher, WireError, wire,
};

/// The name of the request header that carries a [`BillingHeader`].
pub const BILLING_HEADER: &str = "x-infertab-billing";

/// The furthest that a header's deadline may lie ahead, in seconds.
pub const MAX_HEADER_LIFETIME: u64 = 3600;

/// A signed voucher with its grant: all that a provider needs to claim.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Payment {
    /// The grant that is paying.
    pub grant: SignedGrant,
    /// The voucher's running total.
    pub total: Amount,
    /// The voucher's hash of terms.
    pub terms: B256,
    /// The device's signature of the voucher.
    pub signature: Signature,
}

impl Payment {
    /// Signs a voucher on `grant` with its device key.
    pub fn sign(
        domain: &Domain,
        device: &SigningKey,
        grant: SignedGrant,
        total: Amount,
        terms: B256,
    ) -> Self {
        let voucher = Voucher { grant: grant.message.id(), total, terms };
        Self { grant, total, terms, signature: device.sign(domain, voucher.hash()) }
    }

    /// Its text form, which is like a header's.
    pub fn encode(&self) -> String {
        wire::encode(self)
    }

    /// Reads that text. It checks no signature.
    pub fn decode(text: &str) -> Result<Self, WireError> {
        wire::decode(text)
    }

    /// The message that the device signed.
    pub fn voucher(&self) -> Voucher {
        Voucher { grant: self.grant.message.id(), total: self.total, terms: self.terms }
    }
}

/// Pays for one request, and is the provider's proof for settlement.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BillingHeader {
    /// The grant and the voucher.
    pub payment: Payment,
    /// The terms whose hash the voucher holds.
    pub terms: Terms,
}

impl BillingHeader {
    /// The id of the answer to this request. It comes from signed fields and not from signature
    /// bytes, which anyone can vary.
    pub fn chat_id(&self) -> ChatId {
        ChatId::new(self.payment.grant.message.id(), self.terms.nonce)
    }

    /// The header's value.
    pub fn encode(&self) -> String {
        wire::encode(self)
    }

    /// Reads a header's value. It checks no signature.
    pub fn decode(text: &str) -> Result<Self, WireError> {
        wire::decode(text)
    }
}

#[cfg(test)]
mod tests {
    use alloy_primitives::Address;
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;
    use crate::{Grant, Prices, packed::Packed};

    fn domain() -> Domain {
        Domain::new(1, Address::ZERO)
    }

    fn headers() -> impl Strategy<Value = BillingHeader> {
        any::<([u8; 32], [u128; 5], [u64; 2], u32)>().prop_flat_map(
            |(bytes, amounts, times, epoch)| {
                ".{0,64}".prop_map(move |service| {
                    let [cap, total, input, cached_input, output] = amounts.map(Amount::from_units);
                    let (wallet, device) = (
                        SigningKey::derive(bytes.into(), b"a"),
                        SigningKey::derive(bytes.into(), b"b"),
                    );
                    let message = Grant {
                        user: wallet.address(),
                        provider: Address::ZERO,
                        device: device.address(),
                        cap,
                        expiry: times[0],
                        epoch,
                    };
                    let grant = SignedGrant {
                        message,
                        signature: Some(wallet.sign(&domain(), message.id())),
                    };
                    let terms = Terms {
                        nonce: bytes.into(),
                        deadline: times[1],
                        service,
                        prices: Prices { input, cached_input, output },
                        body: B256::ZERO,
                    };
                    BillingHeader {
                        payment: Payment::sign(&domain(), &device, grant, total, terms.hash()),
                        terms,
                    }
                })
            },
        )
    }

    fn is_genuine(BillingHeader { payment, terms }: &BillingHeader) -> bool {
        let grant = payment.grant.message;
        terms.hash() == payment.terms
            && payment.signature.signer(&domain(), payment.voucher().hash()) == Some(grant.device)
            && payment
                .grant
                .signature
                .is_none_or(|signature| signature.signer(&domain(), grant.id()) == Some(grant.user))
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_header_is_plain_ascii_and_survives_the_wire(header in headers()) {
            let text = header.encode();
            prop_assert!(text.bytes().all(|byte| byte.is_ascii_graphic()) && is_genuine(&header));
            prop_assert_eq!(BillingHeader::decode(&text).unwrap(), header);
        }

        #[test]
        fn a_header_survives_packing_and_no_part_of_it_passes_for_one(
            header in headers(),
            cut: prop::sample::Index,
        ) {
            let bytes = header.pack();
            prop_assert_eq!(BillingHeader::unpack(&bytes[..cut.index(bytes.len())]), None);
            prop_assert_eq!(BillingHeader::unpack(&bytes), Some(header));
        }

        #[test]
        fn a_damaged_header_is_unreadable_or_forged_or_means_the_same(
            header in headers(),
            place: prop::sample::Index,
            removed in 0..3usize,
            added in "[A-Za-z0-9_=é -]{0,2}",
        ) {
            let mut text = header.encode();
            let start = place.index(text.len() - removed);
            text.replace_range(start..start + removed, &added);
            if let Ok(read) = BillingHeader::decode(&text) && is_genuine(&read) {
                prop_assert_eq!((read.payment.voucher(), read.chat_id()), (header.payment.voucher(), header.chat_id()));
            }
        }

        #[test]
        fn noise_is_refused(text in "(v1\\.)?(eyJ|e30|W10|.){0,40}", repeats in 1..200usize) {
            prop_assert!(BillingHeader::decode(&text.repeat(repeats)).is_err());
        }
    }
}
