//! What a transaction offers for its gas.

use alloy::{primitives::U128, rpc::types::TransactionRequest};
use serde_json::{Value, json};

use crate::{ChainError, Gwei, Rpc};

/// What a transaction offers for each unit of gas.
#[derive(Clone, Copy, Debug)]
pub struct Fees {
    /// The most it pays.
    pub most: u128,
    /// The validator's share, on a chain with EIP-1559.
    pub tip: Option<u128>,
}

impl Fees {
    /// Sets these fees on a transaction.
    pub fn apply(self, transaction: TransactionRequest) -> TransactionRequest {
        match self.tip {
            Some(tip) => transaction.max_fee_per_gas(self.most).max_priority_fee_per_gas(tip),
            None => transaction.gas_price(self.most),
        }
    }

    /// Whether a transaction with these fees would have to wait at the `market`'s.
    pub(crate) fn lag(self, market: Self) -> bool {
        self.most < market.likely() || self.tip < market.tip
    }

    /// What gas costs now, for fees from [`Rpc::fees`], whose `most` allows for a base fee that doubles.
    pub fn likely(self) -> u128 {
        self.tip.map_or(self.most, |tip| self.most.midpoint(tip))
    }
}

impl Rpc {
    /// Fees that should get a transaction into the next few blocks.
    ///
    /// The tip is the one that the node asks for. Past blocks do not show a chain's minimum when
    /// they are empty.
    pub async fn fees(&self) -> Result<Fees, ChainError> {
        let block: Value = self.ask("eth_getBlockByNumber", json!(["latest", false])).await?;
        let base = block["baseFeePerGas"].as_str().and_then(|fee| fee.parse::<U128>().ok());
        let (base, chosen) = (base.map(|fee| fee.to::<u128>()), self.options().priority_fee);
        let tip = match (chosen, base) {
            (Some(chosen), _) => chosen.wei(),
            (None, None) => self.price("eth_gasPrice").await?,
            (None, Some(base)) => match self.price("eth_maxPriorityFeePerGas").await {
                Err(ChainError::Refused(_)) => {
                    self.price("eth_gasPrice").await?.saturating_sub(base)
                }
                suggested => suggested?,
            },
        };
        let least = tip.saturating_add(base.unwrap_or(0));
        if least > self.most_fee() {
            return Err(ChainError::GasTooDear { price: Gwei(least), most: Gwei(self.most_fee()) });
        }
        let most = least.saturating_add(base.unwrap_or(0)).min(self.most_fee());
        Ok(Fees { most, tip: base.map(|_| tip) })
    }

    /// The fees of a replacement, unless they would pass the most that is allowed. Nodes take one
    /// only when both fees rise by a tenth or so.
    pub fn raise(&self, fees: Fees, market: Fees) -> Option<Fees> {
        let raise = |fee: u128| fee.saturating_add(fee / 4 + 1);
        let tip = fees.tip.map(|tip| raise(tip).max(market.tip.unwrap_or(0)));
        let most = raise(fees.most).max(market.most).max(tip.unwrap_or(0));
        (most <= self.most_fee()).then_some(Fees { most, tip })
    }

    fn most_fee(&self) -> u128 {
        self.options().max_fee.map_or(u128::MAX, Gwei::wei)
    }

    async fn price(&self, method: &'static str) -> Result<u128, ChainError> {
        Ok(self.ask::<U128>(method, json!([])).await?.to())
    }
}
