use alloy::primitives::{Address, TxHash};

use crate::{Gwei, Revert};

/// A failure to read from the chain or to write to it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ChainError {
    /// The RPC server does not answer as one.
    #[error(
        "cannot reach the RPC server at {origin} ({cause}). Check the RPC URL and that the node is running"
    )]
    Unreachable {
        /// The URL without its path, which often holds an API key.
        origin: String,
        /// What went wrong.
        cause: String,
    },
    /// The RPC server lacks a block that is known to exist.
    #[error(
        "the RPC server at {origin} is behind the chain. Try again in a moment, or add another RPC URL"
    )]
    Behind {
        /// The URL without its path.
        origin: String,
    },
    /// The RPC server refused a request.
    #[error("the RPC server refused the request ({0}). Try again, or use another RPC URL")]
    Refused(String),
    /// The RPC server is on another chain than the one asked for.
    #[error(
        "the RPC server is on chain {actual}, not chain {expected}. Use an RPC URL of chain {expected}, or correct the chain id"
    )]
    WrongChain {
        /// The chain asked for.
        expected: u64,
        /// The server's chain.
        actual: u64,
    },
    /// The address holds no ledger on this chain.
    #[error(
        "there is no infertab ledger at {address} on chain {chain_id}. Check that the RPC URL is for the right chain and that the ledger address is right"
    )]
    NoContract {
        /// The address given.
        address: Address,
        /// The server's chain.
        chain_id: u64,
    },
    /// A known ledger, or a part of a token ledger, is yet to be deployed.
    #[error(
        "nobody has finished deploying the ledger {0} on this chain. Anyone with gas can: run `infertab deploy` with the same network or token"
    )]
    NotDeployed(Address),
    /// A known address holds other code than it must.
    #[error(
        "the code at {0} is not infertab's ledger, so this node cannot be trusted. Use another RPC URL"
    )]
    WrongCode(Address),
    /// The chain lacks a contract that a deployment needs.
    #[error(
        "chain {chain_id} has no {what} at {address}, so the ledger cannot be deployed this way"
    )]
    Lacks {
        /// What kind of contract.
        what: &'static str,
        /// Where it should be.
        address: Address,
        /// The server's chain.
        chain_id: u64,
    },
    /// A contract refused the call. Nothing changed.
    #[error(transparent)]
    Revert(#[from] Revert),
    /// The wallet cannot pay for the transaction.
    #[error(
        "the wallet {0} holds too few coins for this amount plus gas. Send more to it, or use a smaller amount"
    )]
    InsufficientFunds(Address),
    /// The wallet did not sign.
    #[error("the wallet did not sign ({0}). Nothing was sent")]
    Wallet(String),
    /// The user declined the wallet's prompt.
    #[error("the request was rejected in the wallet. Nothing was signed or sent")]
    Rejected,
    /// The wallet has moved to another account.
    #[error(
        "the wallet is no longer on the account that was connected. Switch back, or connect again"
    )]
    AccountChanged,
    /// The wallet is on another chain than the ledger.
    #[error("the wallet is on another chain than the ledger. Switch it to the ledger's chain")]
    ChainChanged,
    /// Another transaction of the same wallet took this one's place.
    #[error(
        "another transaction from this wallet took this one's place, so it had no effect. Try again"
    )]
    Displaced,
    /// The transaction was mined and failed.
    #[error(
        "transaction {0} failed on chain, because the state changed while it waited. Only gas was spent. Check the balances and try again"
    )]
    Failed(TxHash),
    /// The transaction may or may not be mined.
    #[error(
        "transaction {0} was sent but is not confirmed yet. Repeat this later from the same device: that waits for it and sends no second one"
    )]
    Unconfirmed(TxHash),
    /// A node's refusal can also mean that the transaction went through.
    #[error(
        "the transaction may or may not have been sent ({0}). Repeat this later from the same device: that looks for it first"
    )]
    InDoubt(String),
    /// The same call was left unconfirmed a while ago, and has been mined since.
    #[error(
        "the same call was left unconfirmed earlier and has gone through since, as transaction {0}. Nothing new was sent. Repeat it only if you want a second one"
    )]
    AlreadyMined(TxHash),
    /// The same call was left with the wallet a while ago, and the node cannot show its end.
    #[error(
        "the same call was left with the wallet earlier, and the node cannot show what became of it. Nothing new was sent. Check the wallet and the balances before you repeat it"
    )]
    Untraced,
    /// An earlier transaction of the wallet is still waiting.
    #[error(
        "this wallet's earlier transaction {0} is not confirmed yet, so nothing new was sent. Try again later"
    )]
    HeldUp(TxHash),
    /// The node wants higher fees.
    #[error(
        "the node wants higher fees ({0}). Set the priority fee in gwei, as with `--priority-fee 2`"
    )]
    FeeTooLow(String),
    /// Gas costs more than the user allows.
    #[error("gas costs {price}, and the max fee is {most}. Wait, or raise `--max-fee`")]
    GasTooDear {
        /// What a transaction would have to pay.
        price: Gwei,
        /// The setting.
        most: Gwei,
    },
    /// A transaction could not be put on record, so it was not sent.
    #[error("{0}")]
    Store(String),
    /// No HTTP client could be made.
    #[error("cannot set up HTTPS ({0}). Check that the system's CA certificates are installed")]
    HttpClient(String),
}

impl ChainError {
    /// Whether a transaction was sent that may still be mined.
    pub fn may_be_mined(&self) -> bool {
        matches!(self, Self::Unconfirmed(_) | Self::InDoubt(_))
    }

    /// Whether the chain could not be read, so that nothing follows about its state.
    pub fn is_unreadable(&self) -> bool {
        matches!(self, Self::Unreachable { .. } | Self::Behind { .. })
    }
}

/// The innermost cause of an error. An HTTP error's outer layers repeat the whole URL.
pub fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source())
        .last()
        .map(|cause| infertab_protocol::text::one_line(&cause.to_string()))
        .unwrap_or_default()
}
