//! What only a token ledger has: its token, and the steps that are relayed.

use alloy::{
    dyn_abi::TypedData,
    primitives::{Address, U256},
    rpc::types::TransactionRequest,
    sol_types::Eip712Domain,
};
use infertab_protocol::{
    Amount, Clock, Grant, SystemClock,
    relay::{Authorization, SignedAuthorization, Step},
};

use crate::{
    Chain, ChainError,
    abi::{self, Erc20, InferenceServing::Claim, TokenInference as Inference, token_inference},
    platform::boxed,
    request,
    rpc::Written,
};

impl Chain {
    /// What a wallet holds of the ledger's currency.
    pub async fn wallet_balance(&self, wallet: Address) -> Result<Amount, ChainError> {
        let Some(token) = self.token() else { return self.rpc().balance(wallet).await };
        let units = self.rpc().view(token, Erc20::balanceOfCall { wallet }, None).await?;
        Ok(abi::amount(units.saturating_mul(U256::from(self.unit().units()))))
    }

    /// How many relayed steps a sub-account has had by `block`.
    pub async fn turn(
        &self,
        user: Address,
        provider: Address,
        block: u64,
    ) -> Result<u64, ChainError> {
        self.rpc().view(self.serving(), Inference::turnOfCall { user, provider }, Some(block)).await
    }

    /// Whether the turn that `step` was signed for is over. Later reads then see how it ended.
    pub async fn turn_is_over(&self, step: &Authorization) -> Result<bool, ChainError> {
        let block = self.rpc().head().await?.number;
        let is_over = self.turn(step.user, step.provider, block).await? > step.turn;
        if is_over {
            self.rpc().follow(Written(block, SystemClock.now()));
        }
        Ok(is_over)
    }

    /// Whether the token has used `step` by `block`, or its wallet has cancelled it.
    pub async fn is_used(&self, step: &Authorization, block: u64) -> Result<bool, ChainError> {
        let call = Erc20::authorizationStateCall { wallet: step.user, nonce: step.nonce() };
        self.rpc().view(self.token().unwrap_or_default(), call, Some(block)).await
    }

    /// What a wallet signs for `step`. `None` if the token takes no such signature.
    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    pub async fn typed_data(&self, step: &Authorization) -> Result<Option<TypedData>, ChainError> {
        let (rpc, token) = (self.rpc(), self.token().unwrap_or_default());
        // USDC's name differs between chains, so the domain is read and then checked.
        let read = async {
            self.is_used(step, rpc.head().await?.number).await?;
            let domain = Eip712Domain::new(
                Some(rpc.view(token, Erc20::nameCall, None).await?.into()),
                Some(rpc.view(token, Erc20::versionCall, None).await?.into()),
                Some(U256::from(rpc.chain_id())),
                Some(token),
                None,
            );
            let stated = rpc.view(token, Erc20::DOMAIN_SEPARATORCall, None).await?;
            Ok(Some(domain).filter(|domain| domain.separator() == stated))
        };
        let message = step.typed(self.ledger(), self.unit());
        match read.await {
            Err(ChainError::Revert(_) | ChainError::NoContract { .. }) => Ok(None),
            domain => Ok(domain?.map(|domain| TypedData::from_struct(&message, Some(domain)))),
        }
    }

    /// The transaction that carries `signed` out. A release first claims `rows`.
    pub fn relayed(&self, signed: &SignedAuthorization, rows: Vec<Claim>) -> TransactionRequest {
        let Authorization { step, user, provider, signer, turn, .. } = signed.message;
        let fee = Inference::Authorization {
            value: signed.message.value().units(),
            turn,
            validBefore: signed.message.valid_before,
            signature: signed.signature.clone(),
        };
        let (to, none) = (self.serving(), Amount::ZERO);
        match step {
            Step::Deposit => {
                let Grant { device, cap, expiry, epoch, .. } = signed.message.deposit_grant();
                let grant =
                    Inference::Grant { user, provider, device, cap: cap.units(), expiry, epoch };
                let (payment, fee) = (fee, signed.message.fee.units());
                request(to, &Inference::depositCall { grant, signer, fee, payment }, none)
            }
            Step::Release => {
                let rows = rows.into_iter().map(release_row).collect();
                request(to, &Inference::releaseCall { user, rows, fee }, none)
            }
            Step::RequestExit => {
                request(to, &Inference::requestExitCall { user, provider, fee }, none)
            }
            Step::FinishExit => {
                request(to, &Inference::finishExitCall { user, provider, fee }, none)
            }
        }
    }
}

/// Each artifact has a Rust type of its own for this one struct.
fn release_row(row: Claim) -> token_inference::InferenceServing::Claim {
    let Claim { user, device, cap, expiry, epoch, total, terms, r, vs, upTo, grantSignature } = row;
    token_inference::InferenceServing::Claim {
        user,
        device,
        cap,
        expiry,
        epoch,
        total,
        terms,
        r,
        vs,
        upTo,
        grantSignature,
    }
}
