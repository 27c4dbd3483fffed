//! Telling the user of money that the broker has moved by itself.

use std::{fmt, sync::Arc};

use infertab_bindings::platform::Shareable;
use infertab_protocol::{Address, Amount};
use serde::Serialize;

/// Money that has reached a sub-account, because a request or a job needed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct TopUp {
    /// Whose sub-account it is.
    pub provider: Address,
    /// What was moved. It stays the user's until it is spent.
    pub amount: Amount,
    /// What a relayer took beside it. It is zero when the wallet paid for gas.
    pub fee: Amount,
}

trait Listen: Fn(&TopUp) + Shareable {}
impl<F: Fn(&TopUp) + Shareable> Listen for F {}

/// A function that hears of each [`TopUp`]. The request waits for it, so it should be quick.
#[derive(Clone)]
pub struct TopUpListener(Arc<dyn Listen>);

impl TopUpListener {
    /// Wraps a function.
    pub fn new(listener: impl Fn(&TopUp) + Shareable + 'static) -> Self {
        Self(Arc::new(listener))
    }

    /// Calls it, unless nothing has moved, as when only a signer was acknowledged.
    pub fn tell(&self, provider: Address, amount: Amount, fee: Amount) {
        if !(amount + fee).is_zero() {
            self.0(&TopUp { provider, amount, fee })
        }
    }
}

impl Default for TopUpListener {
    fn default() -> Self {
        Self::new(|_| {})
    }
}

impl fmt::Debug for TopUpListener {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("TopUpListener")
    }
}
