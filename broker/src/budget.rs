use infertab_bindings::{Chain, Rpc};
use infertab_protocol::Amount;

const CENT: u128 = 10u128.pow(16);

/// The limits on what a broker signs and moves by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Budget {
    /// The most that this device signs for with one provider, over all its grants. Default: 1 coin.
    pub per_provider: Amount,
    /// The most that one request may cost. Default: 0.1.
    pub per_request: Amount,
    /// How much moves to a sub-account that runs low, unless a request needs more. Default: 0.1.
    pub top_up: Amount,
    /// Once this much has gone to a provider for responses that never arrived, with no good answer
    /// in between, later ones are not paid for until five minutes have passed. Zero pays for none.
    /// Default: 0.01.
    pub lost_responses: Amount,
    /// The most that one fine-tuning job may cost. Default: 1.
    pub per_job: Amount,
    /// On a token ledger, the most that a provider gets for sending one transaction for the wallet.
    /// Default: 0.01.
    pub relay_fee: Amount,
}

impl Default for Budget {
    fn default() -> Self {
        Self {
            per_provider: Amount::from_units(100 * CENT),
            per_request: Amount::from_units(10 * CENT),
            top_up: Amount::from_units(10 * CENT),
            lost_responses: Amount::from_units(CENT),
            per_job: Amount::from_units(100 * CENT),
            relay_fee: Amount::from_units(CENT),
        }
    }
}

impl Budget {
    /// For a local chain, whose coin is worth nothing. It fits months of agent work at a millionth
    /// of a coin for each token.
    pub fn local() -> Self {
        Self {
            per_provider: Amount::COIN * 100_000,
            per_request: Amount::COIN * 10,
            lost_responses: Amount::COIN * 10,
            ..Self::default()
        }
    }

    /// For a ledger in USDC. It fits a day of agent work at a few dollars for a million tokens.
    pub fn dollars() -> Self {
        Self {
            per_provider: Amount::COIN * 100,
            per_request: Amount::COIN * 5,
            top_up: Amount::COIN,
            lost_responses: Amount::from_units(50 * CENT),
            per_job: Amount::COIN * 20,
            relay_fee: Amount::from_units(10 * CENT),
        }
    }

    /// What a broker has unless it is given a budget: [`dollars`](Self::dollars) on a ledger in
    /// USDC, and otherwise [`usual_on`](Self::usual_on) its chain.
    pub fn usual_for(chain: &Chain) -> Self {
        if chain.currency().is_dollar() { Self::dollars() } else { Self::usual_on(chain.rpc()) }
    }

    /// For a chain's own coin: [`local`](Self::local) on a local chain, with id 31337, and the
    /// defaults on any other.
    pub fn usual_on(chain: &Rpc) -> Self {
        if chain.is_dev() { Self::local() } else { Self::default() }
    }
}
