//! The two halves of a proof on the ledger, packed to a third of their JSON.

use infertab_protocol::{Address, BillingHeader, Domain, SignedReceipt, packed::Packed};
use serde_json::{Value, json};

pub(super) fn pack_header(domain: &Domain, header: &BillingHeader) -> Vec<u8> {
    [domain.chain_id().pack(), domain.contract().pack(), header.pack()].concat()
}

pub(super) fn pack_receipt(signer: Address, receipt: &SignedReceipt) -> Vec<u8> {
    [signer.pack(), receipt.pack()].concat()
}

pub(super) fn of_receipt(signer: Address, receipt: &SignedReceipt) -> Value {
    json!({"signer": signer, "receipt": receipt})
}

/// A purchase's `proof`, with the fields of its packed halves.
pub(super) fn unpack(proof: &str, header: Option<&[u8]>, receipt: Option<&[u8]>) -> Option<Value> {
    let mut proof: Value = serde_json::from_str(proof).ok()?;
    let fields = proof.as_object_mut()?;
    if let Some(mut bytes) = header {
        fields.insert("chainId".into(), u64::take(&mut bytes)?.into());
        fields.insert("contract".into(), json!(Address::take(&mut bytes)?));
        fields.insert("header".into(), json!(BillingHeader::unpack(bytes)?));
    }
    if let Some(mut bytes) = receipt {
        let signer = Address::take(&mut bytes)?;
        fields.append(of_receipt(signer, &SignedReceipt::unpack(bytes)?).as_object_mut()?);
    }
    Some(proof)
}
