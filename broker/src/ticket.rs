use infertab_protocol::{Address, Amount, B256, Prices};
use serde::{Deserialize, Serialize};

/// How long past its deadline a request that the broker sent may still be running.
pub(crate) const LONGEST_ANSWER: u64 = 1800;

/// What the broker remembers about one header, to check the receipt against.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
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
    /// The output that `cost` covers. Unknown when the caller writes the request and may set any
    /// limit.
    pub(crate) most_output: Option<u64>,
    /// How far that can grow within the budgets: to the request's own limit, if it has one.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) limit: u64,
    /// Whether it is paid for as it flows.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) flows: bool,
    /// The most tokens that had arrived when its customer dropped it, if any had.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) seen: Option<u64>,
    /// Whether the budget for lost responses had room when it was sent.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) pays_if_lost: bool,
    /// For the token audit: what stop strings can hide of each choice.
    #[serde(default, skip_serializing_if = "is_default")]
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
    /// Whether the gateway has said, while it would still have known, that it has no receipt.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) denied: bool,
    /// Its header's deadline.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) deadline: u64,
    /// When to ask the provider what became of it, unless it has ended by then.
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) ask_at: u64,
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

    /// Whether the provider may have billed for it, or may yet.
    pub(crate) fn is_unresolved(&self) -> bool {
        !self.settled && matches!(self.state, State::Open | State::Lost)
    }

    /// Whether it broke off, and what it cost is not known yet.
    pub(crate) fn is_lost(&self) -> bool {
        !self.settled && self.state == State::Lost
    }

    /// A tab of an earlier release has no `ask_at`.
    pub(crate) fn is_due(&self, now: u64) -> bool {
        now >= self.ask_at && (self.ask_at != 0 || !self.in_flight(now))
    }

    /// Makes a request of the first release due at once, when its process can no longer end it.
    #[cfg(feature = "routing")]
    pub(crate) fn take_over(&mut self) {
        if self.state == State::Open && self.body.is_some() && self.ask_at == 0 {
            (self.deadline, self.ask_at) = (self.lapses_at.saturating_sub(LONGEST_ANSWER), 1);
        }
    }

    /// Makes the cost cover `output` tokens, as far as the request's limit goes.
    pub(crate) fn grow(&mut self, output: u64) {
        if let Some(most) = &mut self.most_output {
            let more = output.min(self.limit).saturating_sub(*most);
            *most += more;
            self.cost += self.prices.output * more;
        }
    }
}

pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
