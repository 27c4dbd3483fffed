//! Messages as plain bytes, for those who store many. Fields follow each other with no names.
//! Stored formats depend on their order, so it must never change.

use alloy_primitives::{Address, FixedBytes};

use crate::{
    Amount, BillingHeader, Grant, Outcome, Payment, Prices, Receipt, Signature, SignedGrant,
    SignedReceipt, Terms, Usage,
};

/// Has a packed form.
pub trait Packed: Sized {
    /// Appends it.
    fn put(&self, bytes: &mut Vec<u8>);

    /// Reads one from the start of `bytes`, and moves past it.
    fn take(bytes: &mut &[u8]) -> Option<Self>;

    /// Its bytes.
    fn pack(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(512);
        self.put(&mut bytes);
        bytes
    }

    /// Reads bytes that hold just one.
    fn unpack(mut bytes: &[u8]) -> Option<Self> {
        Self::take(&mut bytes).filter(|_| bytes.is_empty())
    }
}

/// A byte for its length, then its big-endian bytes without the leading zeros.
impl Packed for u128 {
    fn put(&self, bytes: &mut Vec<u8>) {
        let digits = &self.to_be_bytes()[self.leading_zeros() as usize / 8..];
        bytes.push(digits.len() as u8);
        bytes.extend(digits);
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        let length = bytes.split_off_first().filter(|length| **length <= 16)?;
        let digits = bytes.split_off(..usize::from(*length))?;
        Some(digits.iter().fold(0, |number, digit| number << 8 | u128::from(*digit)))
    }
}

impl<const N: usize> Packed for FixedBytes<N> {
    fn put(&self, bytes: &mut Vec<u8>) {
        bytes.extend(self.0);
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        bytes.split_off(..N).map(Self::from_slice)
    }
}

impl Packed for String {
    fn put(&self, bytes: &mut Vec<u8>) {
        (self.len() as u128).put(bytes);
        bytes.extend(self.as_bytes());
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        let length = usize::try_from(u128::take(bytes)?).ok()?;
        Self::from_utf8(bytes.split_off(..length)?.into()).ok()
    }
}

impl<T: Packed> Packed for Option<T> {
    fn put(&self, bytes: &mut Vec<u8>) {
        bytes.push(self.is_some().into());
        self.iter().for_each(|value| value.put(bytes));
    }

    fn take(bytes: &mut &[u8]) -> Option<Self> {
        match bytes.split_off_first()? {
            0 => Some(None),
            _ => T::take(bytes).map(Some),
        }
    }
}

/// Packs each type as another, with the ways there and back.
macro_rules! packed_as {
    ($($name:ty => $plain:ty: $to:expr, $from:expr;)*) => {$(
        impl Packed for $name {
            fn put(&self, bytes: &mut Vec<u8>) {
                <$plain>::put(&$to(*self), bytes);
            }

            fn take(bytes: &mut &[u8]) -> Option<Self> {
                <$plain>::take(bytes).and_then($from)
            }
        }
    )*};
}

const OUTCOMES: [Outcome; 3] = [Outcome::Completed, Outcome::Cancelled, Outcome::Failed];

packed_as! {
    u32 => u128: u128::from, |number| number.try_into().ok();
    u64 => u128: u128::from, |number| number.try_into().ok();
    Amount => u128: Amount::units, |units| Some(Amount::from_units(units));
    Address => FixedBytes<20>: FixedBytes::from, |bytes| Some(Address(bytes));
    Signature => FixedBytes<65>: |it: Signature| it.0, |bytes| Some(Signature(bytes));
    Outcome => u32: |it| it as u32, |number| OUTCOMES.get(number as usize).copied();
}

/// Packs each struct as its fields, in this order.
macro_rules! packed_fields {
    ($($name:ident { $($field:ident),* })*) => {$(
        impl Packed for $name {
            fn put(&self, bytes: &mut Vec<u8>) {
                $(self.$field.put(bytes);)*
            }

            fn take(bytes: &mut &[u8]) -> Option<Self> {
                Some(Self { $($field: Packed::take(bytes)?),* })
            }
        }
    )*};
}

packed_fields! {
    Prices { input, cached_input, output }
    Usage { input_tokens, cached_tokens, output_tokens }
    Grant { user, provider, device, cap, expiry, epoch }
    SignedGrant { message, signature }
    Payment { grant, total, terms, signature }
    Terms { nonce, deadline, service, prices, body }
    BillingHeader { payment, terms }
    Receipt { voucher, model, request, response, answer, extras, usage, prices, fee, outcome }
    SignedReceipt { message, signature }
}
