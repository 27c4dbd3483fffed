//! What is known of some chains without asking them.

use alloy_primitives::{Address, address};

/// A chain that has a name here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KnownChain {
    /// Its id.
    pub id: u64,
    /// What people call it.
    pub name: &'static str,
    /// The symbol of the coin that pays for its gas.
    pub coin: &'static str,
    /// Whether its money is worth nothing.
    pub is_test: bool,
    /// Circle's USDC on it.
    pub usdc: Option<Address>,
}

/// The word for a coin that has no known symbol.
pub(crate) const UNNAMED: &str = "coins";

const ETHEREUM_USDC: Address = address!("0xA0b86991c6218b36c1d19D4a2e9Eb0cE3606eB48");
const POLYGON_USDC: Address = address!("0x3c499c542cEF5E3811e1192ce70d8cC03d5c3359");
const BASE_USDC: Address = address!("0x833589fCD6eDb6E08f4c7C32D4f71b54bdA02913");
const ARBITRUM_USDC: Address = address!("0xaf88d065e77c8cC2239327C5EDb3A432268e5831");
/// USDC on Base Sepolia. A local chain has it at the same address.
pub const TEST_USDC: Address = address!("0x036CbD53842c5426634e7929541eC2318f3dCF7e");

impl KnownChain {
    /// The chain with this id, if it is known.
    pub fn with_id(id: u64) -> Option<Self> {
        let (name, coin, is_test, usdc) = match id {
            1 => ("Ethereum", "ETH", false, Some(ETHEREUM_USDC)),
            137 => ("Polygon", "POL", false, Some(POLYGON_USDC)),
            8453 => ("Base", "ETH", false, Some(BASE_USDC)),
            16602 => ("0G's testnet", "0G", true, None),
            16661 => ("0G Chain", "0G", false, None),
            31337 => ("a local chain", UNNAMED, true, Some(TEST_USDC)),
            42161 => ("Arbitrum", "ETH", false, Some(ARBITRUM_USDC)),
            84532 => ("Base Sepolia", "ETH", true, Some(TEST_USDC)),
            11155111 => ("Sepolia", "ETH", true, None),
            _ => return None,
        };
        Some(Self { id, name, coin, is_test, usdc })
    }
}
