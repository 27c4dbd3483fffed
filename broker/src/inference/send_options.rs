//! What a router or a journal adds to a request. The traits keep both out of the wasm module.

use std::sync::Arc;

use infertab_bindings::{Chain, platform::Shareable};
use infertab_protocol::{
    Address, Amount, Answer, BillingHeader, ChatId, Grant, Offer, SignedReceipt, flow::Flow,
    relay::Authorization,
};

use super::Prompt;
use crate::{
    Error,
    endpoint::MAX_RESPONSE,
    store::{Entry, StoreError},
};

#[derive(Clone)]
pub(crate) struct SendOptions {
    pub(crate) log: Option<Arc<dyn VoucherLog>>,
    /// The offer that the request was priced on. Nothing is signed for another.
    pub(crate) listed: Option<Arc<Offer>>,
    /// The flow terms that it was priced on, likewise.
    pub(crate) flow: Option<Flow>,
    /// Whether a failure sends the request to another provider. It is then not tried again here,
    /// and an answer that was lost is paid for only when this provider is next used.
    pub(crate) has_fallback: bool,
    pub(crate) most_top_up: Amount,
    pub(crate) most_bytes: usize,
    /// Whether it travels otherwise than to the provider's URL, which may then be out of reach.
    pub(crate) carried: bool,
}

impl SendOptions {
    pub(crate) fn new(log: Option<Arc<dyn VoucherLog>>) -> Self {
        Self {
            log,
            listed: None,
            flow: None,
            has_fallback: false,
            most_top_up: Amount::MAX,
            most_bytes: MAX_RESPONSE,
            carried: false,
        }
    }

    /// The tab in `entry` must be saved next, and the voucher leave only then.
    pub(super) async fn tell(
        &self,
        signing: Signing<'_>,
        entry: &mut dyn Entry,
    ) -> Result<(), StoreError> {
        match &self.log {
            Some(log) => log.signing(signing, entry).await,
            None => Ok(()),
        }
    }
}

/// A voucher that is about to be stored and sent.
#[cfg_attr(not(feature = "routing"), expect(dead_code, reason = "only the journal reads it"))]
pub(crate) struct Signing<'a> {
    pub(crate) chain: &'a Chain,
    pub(crate) grant: Grant,
    pub(crate) service: &'a str,
    pub(crate) model: &'a str,
    /// The fees accepted on the grant before this voucher.
    pub(crate) accepted: Amount,
    /// How much more the provider can claim with it.
    pub(crate) raised: Amount,
    pub(crate) reason: Reason<'a>,
}

#[cfg_attr(not(feature = "routing"), expect(dead_code, reason = "only the journal reads it"))]
pub(crate) enum Reason<'a> {
    Request(ChatId, &'a BillingHeader),
    /// More output for a request that is running.
    Extension(ChatId),
    /// `due` is the part of the fee that no settlement has paid.
    Receipt {
        id: ChatId,
        receipt: &'a SignedReceipt,
        signer: Address,
        due: Amount,
    },
    Settlement(Amount),
}

#[derive(Clone, Copy)]
pub(crate) enum RelayFee {
    /// The relayer can take it, whatever it replies.
    Signed,
    Paid,
    /// Its step can no longer be taken.
    Void,
}

/// Is told of every voucher, and can stop it.
#[cfg_attr(not(target_arch = "wasm32"), async_trait::async_trait)]
#[cfg_attr(target_arch = "wasm32", async_trait::async_trait(?Send))]
pub(crate) trait VoucherLog: Shareable {
    async fn signing(&self, signing: Signing<'_>, entry: &mut dyn Entry) -> Result<(), StoreError>;

    /// A request that was in doubt has cost nothing.
    async fn release(&self, id: ChatId) -> Result<(), StoreError>;

    /// What has become of the fee of a relayed step. Being told twice changes nothing.
    async fn relayed(
        &self,
        chain: &Chain,
        step: &Authorization,
        fee: RelayFee,
    ) -> Result<(), StoreError>;

    /// Fails unless the budgets have room for a relayer's `fee` beside the request.
    async fn afford(&self, _fee: Amount) -> Result<(), Error> {
        Ok(())
    }

    /// Makes room in the budgets for the `fee` of an earlier request, if that was released.
    async fn reopen(&self, _id: ChatId, _fee: Amount) -> Result<(), Error> {
        Ok(())
    }

    /// Makes room in the budgets for the request to cost `cost` in all.
    async fn grow(&self, _cost: Amount) -> Result<(), Error> {
        Ok(())
    }

    /// The provider has shown that it is at work, and perhaps some output.
    fn heard(&self, _output: bool) {}

    /// The answer will end early, for this reason.
    fn cut(&self, _why: &Error) {}

    /// The request may have been served unseen, and may yet be paid for.
    fn lost(&self) {}

    /// Whether the request was dropped to go to another provider, and not by its customer.
    fn is_replaced(&self) -> bool {
        false
    }
}

/// The most tokens that a model's tokenizer allows. Each gives `None` when it cannot tell.
pub(crate) trait Recount: Shareable {
    fn prompt(&self, model: &str, prompt: Prompt<'_>) -> Option<u64>;

    /// What the request's stop strings can hide of each choice.
    fn hidden(&self, model: &str, prompt: Prompt<'_>) -> u64;

    fn answer(&self, model: &str, answer: &Answer, hidden: u64) -> Option<u64>;
}
