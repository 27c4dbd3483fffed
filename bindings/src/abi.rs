//! The contracts' calls, events and errors, and conversions to the protocol's types.
//! `scripts/bindings` refreshes the artifacts.

use alloy::{
    network::TransactionBuilder,
    primitives::{Address, U256},
    rpc::types::TransactionRequest,
    sol_types::SolCall,
};
use infertab_protocol::{Amount, Grant, Offer, Payment, Prices, Service};

/// `Ledger.sol`.
#[allow(missing_docs)]
pub mod ledger {
    alloy::sol!(Ledger, "artifacts/Ledger.json");
}

/// `InferenceServing.sol`.
#[allow(missing_docs)]
pub mod serving {
    alloy::sol!(InferenceServing, "artifacts/InferenceServing.json");
}

/// `FineTuningServing.sol`.
#[allow(missing_docs)]
pub mod tuning {
    alloy::sol!(FineTuningServing, "artifacts/FineTuningServing.json");
}

/// What `TokenLedger.sol` has beyond [`Ledger`].
#[allow(missing_docs)]
pub mod token_ledger {
    alloy::sol!(TokenLedger, "artifacts/TokenLedger.json");
}

/// What `TokenInference.sol` has beyond [`InferenceServing`].
#[allow(missing_docs)]
pub mod token_inference {
    alloy::sol!(TokenInference, "artifacts/TokenInference.json");
}

/// The code of `TokenFineTuning.sol`. Its calls are those of [`FineTuningServing`].
#[allow(missing_docs)]
pub mod token_tuning {
    alloy::sol!(TokenFineTuning, "artifacts/TokenFineTuning.json");
}

alloy::sol! {
    /// ERC-20, with the parts of EIP-712 and ERC-3009 that USDC has.
    #[allow(missing_docs)]
    interface Erc20 {
        function name() returns (string);
        function symbol() returns (string);
        function version() returns (string);
        function DOMAIN_SEPARATOR() returns (bytes32);
        function balanceOf(address wallet) returns (uint256);
        function approve(address spender, uint256 units) returns (bool);
        function authorizationState(address wallet, bytes32 nonce) returns (bool);
    }
}

pub use ledger::Ledger;
use serving::InferenceCatalog;
pub use serving::InferenceServing;
pub use token_inference::TokenInference;
pub use token_ledger::TokenLedger;
pub use tuning::FineTuningServing;

impl From<Grant> for InferenceServing::Grant {
    fn from(Grant { user, provider, device, cap, expiry, epoch }: Grant) -> Self {
        Self { user, provider, device, cap: cap.units(), expiry, epoch }
    }
}

impl InferenceServing::Claim {
    /// The row that brings a grant's claimed counter to `up_to`. A grant that is `registered`
    /// leaves its signature out, which saves gas.
    pub fn new(payment: &Payment, up_to: Amount, registered: bool) -> Self {
        let Grant { user, device, cap, expiry, epoch, .. } = payment.grant.message;
        let (r, vs) = payment.signature.compact();
        let signature = payment.grant.signature.filter(|_| !registered);
        Self {
            user,
            device,
            cap: cap.units(),
            expiry,
            epoch,
            total: payment.total.units(),
            terms: payment.terms,
            r,
            vs,
            upTo: up_to.units(),
            grantSignature: signature.map(|signature| signature.0.into()).unwrap_or_default(),
        }
    }
}

impl From<Offer> for InferenceCatalog::Offer {
    fn from(offer: Offer) -> Self {
        Self {
            name: offer.name,
            serviceType: offer.service_type,
            url: offer.url,
            model: offer.model,
            verifiability: offer.verifiability,
            inputPrice: offer.prices.input.units(),
            cachedInputPrice: offer.prices.cached_input.units(),
            outputPrice: offer.prices.output.units(),
            credit: offer.credit.units(),
            defaultMaxTokens: offer.default_max_tokens,
        }
    }
}

impl From<InferenceCatalog::Service> for Service {
    fn from(
        InferenceCatalog::Service { provider, signer, updatedAt, offer }: InferenceCatalog::Service,
    ) -> Self {
        let offer = Offer {
            name: offer.name,
            service_type: offer.serviceType,
            url: offer.url,
            model: offer.model,
            verifiability: offer.verifiability,
            prices: Prices {
                input: Amount::from_units(offer.inputPrice),
                cached_input: Amount::from_units(offer.cachedInputPrice),
                output: Amount::from_units(offer.outputPrice),
            },
            credit: Amount::from_units(offer.credit),
            default_max_tokens: offer.defaultMaxTokens,
        };
        Self { provider, signer, updated_at: updatedAt, offer }
    }
}

/// An amount from a `uint256` that a contract returned.
pub fn amount(units: U256) -> Amount {
    Amount::from_units(units.saturating_to())
}

/// A call to a contract that carries `value`.
pub fn request(to: Address, call: &impl SolCall, value: Amount) -> TransactionRequest {
    let request = TransactionRequest::default().to(to).with_input(call.abi_encode());
    request.value(U256::from(value.units()))
}
