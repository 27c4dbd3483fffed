use infertab_protocol::Amount;

const CENT: u128 = 10u128.pow(16);

/// The limits on what a broker signs and moves by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Budget {
    /// The most that this device signs for with one provider, over all its grants. Default: 1 coin.
    pub per_provider: Amount,
    /// The most that one request may be able to cost. Default: 0.1.
    pub per_request: Amount,
    /// How much moves to a sub-account that runs low, unless a request needs more. Default: 0.1.
    pub top_up: Amount,
    /// The most paid to one provider for responses that never arrived, between manual
    /// settlements. It is spent only when the provider would otherwise refuse. Default: 0.01.
    pub lost_responses: Amount,
    /// The most that one fine-tuning job may cost. Default: 1.
    pub per_job: Amount,
}

impl Default for Budget {
    fn default() -> Self {
        Self {
            per_provider: Amount::from_units(100 * CENT),
            per_request: Amount::from_units(10 * CENT),
            top_up: Amount::from_units(10 * CENT),
            lost_responses: Amount::from_units(CENT),
            per_job: Amount::from_units(100 * CENT),
        }
    }
}
