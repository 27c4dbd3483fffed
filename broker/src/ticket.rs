use infertab_protocol::{Address, Amount, B256, Prices};
use serde::{Deserialize, Serialize};

/// What the broker remembers about one header, to check the receipt against.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Ticket {
    pub(crate) service: String,
    pub(crate) model: String,
    pub(crate) signer: Address,
    pub(crate) voucher: B256,
    pub(crate) prices: Prices,
    /// The hash of the request, when the broker saw it.
    pub(crate) body: Option<B256>,
    pub(crate) most_input: u64,
    /// Unknown when the caller writes the request and may set any limit.
    pub(crate) most_output: Option<u64>,
    /// For the token audit: what stop strings can hide of each choice.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub(crate) hidden: u64,
    /// The most that the request is expected to cost.
    pub(crate) cost: Amount,
    pub(crate) input_fee: Amount,
    /// How much of the cost is left to the provider's credit.
    pub(crate) credit: Amount,
    /// Whether its whole cost counts while it is open. Otherwise the broker cannot tell a request
    /// in flight from one whose response was skipped, and will not sign ever more for those.
    pub(crate) tracked: bool,
    /// When it stops counting as in flight.
    pub(crate) lapses_at: u64,
    pub(crate) state: State,
    /// Whether a manual settlement may already have paid for it.
    pub(crate) settled: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum State {
    #[default]
    Open,
    /// It may have been served, but the response never arrived.
    Lost,
    /// It was refused, failed, or came with a bad receipt.
    Unpaid,
    Paid,
}

impl Ticket {
    pub(crate) fn in_flight(&self, now: u64) -> bool {
        self.state == State::Open && !self.settled && now <= self.lapses_at
    }

    /// A request that the broker sent, and has nothing left to do for.
    pub(crate) fn is_done(&self) -> bool {
        self.body.is_some() && matches!(self.state, State::Paid | State::Unpaid)
    }

    /// A request that the broker sent and never saw the end of, as when its process was killed.
    pub(crate) fn is_lost(&self, now: u64) -> bool {
        let abandoned = self.state == State::Open && self.body.is_some() && now > self.lapses_at;
        !self.settled && (self.state == State::Lost || abandoned)
    }
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}
