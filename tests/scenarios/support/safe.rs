//! A real Safe with one owner, who carries out what is proposed when the test says so.

use std::sync::{Arc, Mutex};

use alloy::{
    dyn_abi::TypedData,
    network::TransactionBuilder,
    primitives::{Address, B256, Bytes, Signature, TxHash, U256},
    rpc::types::TransactionRequest,
    sol,
    sol_types::{SolCall, SolValue},
};
use infertab_bindings::{ChainError, Rpc, SignerWallet, Wallet, request};
use infertab_protocol::Amount;
use serde_json::{Value, json};

use super::{Anvil, ROOT, key};

const OWNER: u8 = 90;

sol! {
    function setup(address[] owners, uint256 threshold, address to, bytes data, address fallbackHandler, address paymentToken, uint256 payment, address paymentReceiver);
    function getTransactionHash(address to, uint256 value, bytes data, uint8 operation, uint256 safeTxGas, uint256 baseGas, uint256 gasPrice, address gasToken, address refundReceiver, uint256 nonce) returns (bytes32);
    function execTransaction(address to, uint256 value, bytes data, uint8 operation, uint256 safeTxGas, uint256 baseGas, uint256 gasPrice, address gasToken, address refundReceiver, bytes signatures);
    function approveHash(bytes32 hash);
    function nonce() returns (uint256);
}

#[derive(Clone)]
pub(crate) struct Safe {
    address: Address,
    rpc: Rpc,
    proposals: Arc<Mutex<Vec<(Address, U256, Bytes)>>>,
}

async fn as_owner(rpc: &Rpc, request: TransactionRequest) -> infertab_bindings::Mined {
    rpc.transact(&SignerWallet(key(OWNER)), request).await.unwrap()
}

async fn deploy(rpc: &Rpc, source: &str, name: &str, arguments: &[u8]) -> Address {
    let package = "tests/peers/markets/node_modules/@safe-global/safe-smart-account";
    let path = format!("{ROOT}/{package}/build/artifacts/contracts/{source}/{name}.json");
    let artifact: Value = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
    let code: Bytes = artifact["bytecode"].as_str().unwrap().parse().unwrap();
    let request = TransactionRequest::default().with_deploy_code([&code[..], arguments].concat());
    as_owner(rpc, request).await.contract_address.unwrap()
}

impl Safe {
    /// With 100 coins.
    pub(crate) async fn deploy(anvil: &Anvil) -> Self {
        let (rpc, owners) = (&anvil.rpc, vec![anvil.funded(OWNER).await.address()]);
        let singleton = deploy(rpc, "Safe.sol", "Safe", &[]).await.abi_encode();
        let address = deploy(rpc, "proxies/SafeProxy.sol", "SafeProxy", &singleton).await;
        let (none, zero) = (Address::ZERO, U256::ZERO);
        let setup = setupCall::new((owners, U256::ONE, none, Bytes::new(), none, none, zero, none));
        as_owner(rpc, request(address, &setup, Amount::ZERO)).await;
        anvil.call("anvil_setBalance", json!([address, U256::from(10u128.pow(20))])).await;
        Self { address, rpc: rpc.clone(), proposals: Arc::default() }
    }

    /// How many proposals wait for the owner.
    pub(crate) fn waiting(&self) -> usize {
        self.proposals.lock().unwrap().len()
    }

    /// Puts the owner's consent on chain, and carries nothing out.
    pub(crate) async fn approve(&self, hash: B256) {
        as_owner(&self.rpc, request(self.address, &approveHashCall { hash }, Amount::ZERO)).await;
    }

    pub(crate) fn decline(&self) {
        self.proposals.lock().unwrap().clear();
    }

    pub(crate) async fn carry_out(&self) {
        let (to, value, data) = self.proposals.lock().unwrap().remove(0);
        // An owner who sends the transaction needs no signature.
        let approval = [&key(OWNER).address().into_word()[..], &B256::ZERO[..], &[1]].concat();
        let (none, zero, approval) = (Address::ZERO, U256::ZERO, approval.into());
        let call =
            execTransactionCall::new((to, value, data, 0, zero, zero, zero, none, none, approval));
        as_owner(&self.rpc, request(self.address, &call, Amount::ZERO)).await;
    }
}

#[async_trait::async_trait]
impl Wallet for Safe {
    fn address(&self) -> Address {
        self.address
    }

    async fn sign(&self, _: &TypedData) -> Result<Option<Signature>, ChainError> {
        Ok(None)
    }

    async fn send(&self, _: &Rpc, call: TransactionRequest) -> Result<TxHash, ChainError> {
        let (to, value) = (TransactionBuilder::to(&call).unwrap(), call.value.unwrap());
        let (data, none, zero) = (call.input.into_input().unwrap(), Address::ZERO, U256::ZERO);
        let place =
            self.rpc.view(self.address, nonceCall, None).await? + U256::from(self.waiting());
        self.proposals.lock().unwrap().push((to, value, data.clone()));
        let hash =
            getTransactionHashCall::new((to, value, data, 0, zero, zero, zero, none, none, place));
        self.rpc.view(self.address, hash, None).await
    }
}
