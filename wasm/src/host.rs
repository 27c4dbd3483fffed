//! The node and the wallet, which live in JavaScript.

use std::task::{Context, Poll};

use alloy::{
    dyn_abi::TypedData,
    primitives::{Address, Bytes, Signature, TxHash},
    rpc::{
        json_rpc::{ErrorPayload, RequestPacket, Response, ResponsePacket, ResponsePayload},
        types::TransactionRequest,
    },
    transports::{TransportError, TransportErrorKind, TransportFut},
};
use infertab_bindings::{ChainError, Rpc, Wallet};
use infertab_protocol::text::one_line;
use send_wrapper::SendWrapper;
use serde::Deserialize;
use serde_json::{json, value::RawValue};
use wasm_bindgen::prelude::*;

#[wasm_bindgen(typescript_custom_section)]
const TYPES: &str = r#"
/** Each call takes JSON. A promise resolves to the JSON of `{result}`, `{error}` or `{problem}`. */
export interface Host {
  request(call: string, node: number): Promise<string>
  sign(typedData: string): Promise<string>
  signTransaction(transaction: string): Promise<string>
  send(transaction: string): Promise<string>
  announce(topUp: string): void
}
"#;

#[wasm_bindgen]
extern "C" {
    #[wasm_bindgen(typescript_type = "Host")]
    #[derive(Clone)]
    pub type Host;

    #[wasm_bindgen(method)]
    async fn request(this: &Host, call: String, node: usize) -> JsValue;
    #[wasm_bindgen(method)]
    async fn sign(this: &Host, typed_data: String) -> JsValue;
    #[wasm_bindgen(method, js_name = signTransaction)]
    async fn sign_transaction(this: &Host, transaction: String) -> JsValue;
    #[wasm_bindgen(method)]
    async fn send(this: &Host, transaction: String) -> JsValue;
    #[wasm_bindgen(method)]
    pub(crate) fn announce(this: &Host, top_up: &str);
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Reply {
    Result(Box<RawValue>),
    /// The node's own refusal.
    Error(ErrorPayload),
    /// An HTTP status that came with neither.
    Status(u16),
    /// Anything else.
    Problem {
        code: String,
        message: String,
    },
}

fn reply(text: JsValue) -> Result<Box<RawValue>, TransportError> {
    match serde_json::from_str(&text.as_string().unwrap_or_default())
        .map_err(TransportErrorKind::custom)?
    {
        Reply::Result(result) => Ok(result),
        Reply::Error(refusal) => Err(TransportError::ErrorResp(refusal)),
        Reply::Status(status) => Err(TransportErrorKind::http_error(status, String::new())),
        Reply::Problem { code, message } => Err(match code.as_str() {
            "in_doubt" => TransportErrorKind::custom(ChainError::InDoubt(one_line(&message))),
            "rejected" => TransportErrorKind::custom(ChainError::Rejected),
            "account_changed" => TransportErrorKind::custom(ChainError::AccountChanged),
            "chain_changed" => TransportErrorKind::custom(ChainError::ChainChanged),
            _ => TransportErrorKind::custom_str(&message),
        }),
    }
}

/// One of the host's nodes. alloy wants a transport to be `Send`, though wasm32 has one thread.
#[derive(Clone)]
pub(crate) struct HostNode(pub(crate) SendWrapper<Host>, pub(crate) usize);

impl tower::Service<RequestPacket> for HostNode {
    type Response = ResponsePacket;
    type Error = TransportError;
    type Future = TransportFut<'static>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), TransportError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, packet: RequestPacket) -> Self::Future {
        let Self(host, node) = self.clone();
        Box::pin(async move {
            let request = packet
                .as_single()
                .ok_or_else(|| TransportErrorKind::custom_str("a wallet takes no batches"))?;
            let payload = ResponsePayload::Success(reply(
                host.request(request.serialized().get().into(), node).await,
            )?);
            Ok(ResponsePacket::Single(Response { id: request.id().clone(), payload }))
        })
    }
}

pub(crate) struct HostWallet {
    pub(crate) host: Host,
    pub(crate) address: Address,
    pub(crate) rpc: Rpc,
    /// Whether it has the key at hand, and so signs a transaction without sending it.
    pub(crate) has_key: bool,
}

impl HostWallet {
    fn read<T: std::str::FromStr>(&self, text: JsValue) -> Result<T, ChainError> {
        let result =
            reply(text).map_err(|error| match self.rpc.explain_send(error, self.address) {
                ChainError::Unreachable { cause, .. } | ChainError::Refused(cause) => {
                    ChainError::Wallet(cause)
                }
                other => other,
            })?;
        result
            .get()
            .trim_matches('"')
            .parse()
            .map_err(|_| ChainError::Wallet("its reply is not what was asked for".into()))
    }
}

#[async_trait::async_trait(?Send)]
impl Wallet for HostWallet {
    fn address(&self) -> Address {
        self.address
    }

    async fn sign(&self, data: &TypedData) -> Result<Option<Signature>, ChainError> {
        let fields = json!({"types": data.resolver, "primaryType": data.primary_type, "message": data.message});
        let domain = &data.domain;
        let domain = json!({"name": domain.name, "version": domain.version, "chainId": self.rpc.chain_id(), "verifyingContract": domain.verifying_contract});
        let text = self.host.sign(json!({"domain": domain, "fields": fields}).to_string()).await;
        // A contract wallet's signature is one that the contract cannot check.
        let signature = Signature::from_raw(&self.read::<Bytes>(text)?).ok();
        let digest =
            data.eip712_signing_hash().map_err(|error| ChainError::Wallet(error.to_string()))?;
        Ok(signature.filter(|signature| {
            signature.recover_address_from_prehash(&digest).ok() == Some(self.address)
        }))
    }

    async fn send(&self, _: &Rpc, transaction: TransactionRequest) -> Result<TxHash, ChainError> {
        self.read(self.host.send(json!(transaction).to_string()).await)
    }

    async fn signed_bytes(&self, whole: TransactionRequest) -> Result<Option<Bytes>, ChainError> {
        if !self.has_key {
            return Ok(None);
        }
        self.read(self.host.sign_transaction(json!(whole).to_string()).await).map(Some)
    }
}
