use std::str::FromStr;

use alloy::primitives::address;
use infertab_bindings::RpcOptions;
use infertab_protocol::{Address, parse_address};
use serde::Deserialize;
use url::Url;

/// One deployment of 0G's contracts. It is written as `0g-mainnet`, `0g-testnet`, or the three
/// addresses with commas between them.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
#[non_exhaustive]
pub struct Network {
    /// The chain's HTTP RPC endpoint. Custom addresses come without one.
    pub rpc_url: Option<Url>,
    /// More URLs, and fees of one's own.
    pub rpc: RpcOptions,
    /// Any other chain is refused.
    pub chain_id: Option<u64>,
    /// The ledger contract.
    pub ledger: Address,
    /// The inference contract.
    pub inference: Address,
    /// The fine-tuning contract.
    pub fine_tuning: Address,
}

impl Network {
    /// 0G's mainnet, as `@0gfoundation/0g-compute-ts-sdk` 0.9.0 has it.
    pub fn mainnet() -> Self {
        Self {
            rpc_url: "https://evmrpc.0g.ai".parse().ok(),
            rpc: RpcOptions::default(),
            chain_id: Some(16661),
            ledger: address!("0x2dE54c845Cd948B72D2e32e39586fe89607074E3"),
            inference: address!("0x47340d900bdFec2BD393c626E12ea0656F938d84"),
            fine_tuning: address!("0x4e3474095518883744ddf135b7E0A23301c7F9c0"),
        }
    }

    /// 0G's testnet, from the same source.
    pub fn testnet() -> Self {
        Self {
            rpc_url: "https://evmrpc-testnet.0g.ai".parse().ok(),
            rpc: RpcOptions::default(),
            chain_id: Some(16602),
            ledger: address!("0xE70830508dAc0A97e6c087c75f402f9Be669E406"),
            inference: address!("0xa79F4c8311FF93C06b8CfB403690cc987c93F91E"),
            fine_tuning: address!("0xC6C075D8039763C8f1EbE580be5ADdf2fd6941bA"),
        }
    }
}

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.trim().to_lowercase();
        match (name.trim_start_matches("0g-"), &text.split(',').collect::<Vec<_>>()[..]) {
            ("mainnet", _) => Ok(Self::mainnet()),
            ("testnet", _) => Ok(Self::testnet()),
            (_, [ledger, inference, fine_tuning]) => {
                let read = |text| parse_address(text).map_err(|error| error.to_string());
                Ok(Self {
                    rpc_url: None,
                    rpc: RpcOptions::default(),
                    chain_id: None,
                    ledger: read(ledger)?,
                    inference: read(inference)?,
                    fine_tuning: read(fine_tuning)?,
                })
            }
            _ => Err("it is 0g-mainnet, 0g-testnet, or the addresses LEDGER,INFERENCE,FINE_TUNING"
                .into()),
        }
    }
}

impl TryFrom<String> for Network {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}
