use std::sync::Arc;

use alloy::primitives::{TxHash, U256};
use infertab_bindings::{
    ChainError, Intent, OutboxStore, Revert, Statement,
    abi::{Erc20, Ledger as calls, TokenLedger},
    request,
};
use infertab_protocol::{Address, Amount};

use crate::{Error, shared::Shared};

/// The user's prepaid balance. On a token ledger, inference needs none of these calls: it is paid
/// for from the wallet, and [`Inference::leave`](crate::Inference::leave) brings the rest back.
///
/// Each call that changes it waits until its transaction is mined.
/// After [`ChainError::Unconfirmed`](crate::ChainError::Unconfirmed), repeating the call on the same
/// store waits for that transaction and sends no second one.
#[derive(Clone)]
pub struct Ledger(pub(crate) Arc<Shared>);

impl Ledger {
    /// Opens the ledger with `amount` from the wallet.
    pub async fn add(&self, amount: Amount) -> Result<TxHash, Error> {
        match self.0.chain.token() {
            Some(token) => self.deposit_tokens(token, self.0.user()?, amount).await,
            None => self.0.call_ledger(calls::addLedgerCall, amount).await,
        }
    }

    /// Adds `amount` from the wallet.
    pub async fn deposit(&self, amount: Amount) -> Result<TxHash, Error> {
        self.deposit_for(self.0.user()?, amount).await
    }

    /// Adds `amount` from the wallet, and opens the ledger with it if there is none.
    pub async fn open_or_deposit(&self, amount: Amount) -> Result<TxHash, Error> {
        let mut tries = 8;
        loop {
            match self.deposit_or_else_open(amount).await {
                // One node has not seen the ledger opened, and the next one has.
                Err(Error::Chain(ChainError::Revert(Revert::LedgerExists(_)))) if tries > 0 => {}
                // None had. That has cost gas and moved nothing, and reads now wait for its block.
                Err(Error::Chain(ChainError::Failed(_))) if tries > 0 => tries = 1,
                sent => return sent,
            }
            tries -= 1;
        }
    }

    async fn deposit_or_else_open(&self, amount: Amount) -> Result<TxHash, Error> {
        let (chain, user) = (&self.0.chain, self.0.user()?);
        match self.deposit(amount).await {
            Err(Error::Chain(ChainError::Revert(Revert::NoLedger(_)))) => {
                // As a deposit, so that a repeat finds this transaction once the ledger is open.
                let deposit = request(chain.ledger(), &calls::depositForCall { user }, amount);
                let opening = request(chain.ledger(), &calls::addLedgerCall, amount);
                self.0.transact(Some(Intent::of(&deposit)), opening).await
            }
            sent => sent,
        }
    }

    /// Adds `amount` from the wallet to anyone's open ledger.
    pub async fn deposit_for(&self, user: Address, amount: Amount) -> Result<TxHash, Error> {
        match (self.0.chain.token(), positive(amount)?) {
            (Some(token), amount) => self.deposit_tokens(token, user, amount).await,
            (None, amount) => self.0.call_ledger(calls::depositForCall { user }, amount).await,
        }
    }

    /// A relayed deposit may have opened the wallet's own ledger, so here opening and adding are one.
    async fn deposit_tokens(
        &self,
        token: Address,
        user: Address,
        amount: Amount,
    ) -> Result<TxHash, Error> {
        let (chain, wallet, units) = (&self.0.chain, self.0.user()?, amount.units());
        let to_ledger = TokenLedger::depositForCall { user, amount: units };
        let mut deposit = request(chain.ledger(), &to_ledger, Amount::ZERO);
        let intent = Some(Intent::of(&deposit));
        if chain.available(user).await?.is_none() {
            if user != wallet {
                return Err(Revert::NoLedger(user).into());
            }
            deposit = request(
                chain.ledger(),
                &TokenLedger::addLedgerCall { amount: units },
                Amount::ZERO,
            );
        }
        // This comes first, to pick up an earlier try whose approval is used up.
        match self.0.transact(intent, deposit.clone()).await {
            Err(Error::Chain(ChainError::Revert(Revert::Reason(_) | Revert::Unknown))) => {}
            sent => return sent,
        }
        let held = chain.wallet_balance(wallet).await?;
        if held < amount {
            return Err(Error::WalletShort { wallet, held, needed: amount });
        }
        let units = U256::from(units / chain.unit().units());
        self.0.call(token, Erc20::approveCall { spender: chain.ledger(), units }).await?;
        self.0.transact(intent, deposit).await
    }

    /// Pays `amount` of the available balance back to the wallet. What is below a token's
    /// smallest unit stays.
    pub async fn refund(&self, amount: Amount) -> Result<TxHash, Error> {
        let call = calls::refundCall {
            amount: positive(amount.floor(self.0.chain.unit()))?.units(),
            to: self.0.user()?,
        };
        self.0.call_ledger(call, Amount::ZERO).await
    }

    /// The available balance, the total, and each sub-account.
    pub async fn statement(&self) -> Result<Statement, Error> {
        let user = self.0.user()?;
        Ok(self.0.chain.statement(user).await?.ok_or(Revert::NoLedger(user))?)
    }

    /// Moves `amount` to the sub-account with `provider`. Requests do this by themselves.
    pub async fn transfer(&self, provider: Address, amount: Amount) -> Result<TxHash, Error> {
        let (serving, amount) = (self.0.chain.serving(), positive(amount)?.units());
        let call = calls::transferCall { serving, provider, amount, signer: Address::ZERO };
        self.0.call_ledger(call, Amount::ZERO).await
    }

    /// Asks for `amount` back from a sub-account, or for all of it. The provider then has the lock
    /// time to claim. It replaces an earlier request and restarts the wait; zero cancels one.
    pub async fn request_retrieval(
        &self,
        provider: Address,
        amount: Option<Amount>,
    ) -> Result<TxHash, Error> {
        let amount = amount.map_or(U256::MAX, |amount| U256::from(amount.units()));
        let call =
            calls::requestRetrievalCall { serving: self.0.chain.serving(), provider, amount };
        let transaction = self.0.call_ledger(call, Amount::ZERO).await?;
        // The request stands even when the state is unreadable, which must never hold up money.
        self.0.mark_stale(provider).await.ok();
        Ok(transaction)
    }

    /// Moves a refund whose lock time has passed to the available balance.
    pub async fn retrieve(&self, provider: Address) -> Result<TxHash, Error> {
        let call = calls::retrieveCall { serving: self.0.chain.serving(), provider };
        self.0.call_ledger(call, Amount::ZERO).await
    }

    /// Stops waiting for the transactions that a wallet was asked to send by itself, and returns
    /// their hashes. Call it once they are declined or cancelled in the wallet, so that it is asked
    /// again without waiting for them to lapse.
    pub async fn forget_unconfirmed(&self) -> Result<Vec<TxHash>, Error> {
        let mut turn = self.0.wallet_turn().await?;
        let forgotten = turn.outbox().forget_handed_over();
        Ok(turn.save().await.map(|()| forgotten)?)
    }

    /// Closes the ledger and pays out its balance. Every sub-account must be empty.
    pub async fn delete(&self) -> Result<TxHash, Error> {
        self.0.call_ledger(calls::deleteLedgerCall, Amount::ZERO).await
    }
}

fn positive(amount: Amount) -> Result<Amount, Error> {
    if amount.is_zero() { Err(Error::ZeroAmount) } else { Ok(amount) }
}
