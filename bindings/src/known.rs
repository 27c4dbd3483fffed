//! Ledgers whose address follows from their code, token and lock time, so that anyone can work it
//! out offline and anyone can deploy them.

use alloy::{
    network::TransactionBuilder,
    primitives::{Address, B256, address, b256, keccak256},
    rpc::types::TransactionRequest,
    sol_types::SolConstructor,
};
use infertab_protocol::{Amount, Currency, chains::KnownChain};

use crate::{
    ChainError, Rpc, Wallet,
    abi::{Ledger, TokenLedger, token_tuning::TokenFineTuning},
};

/// Takes a salt and creation code, and deploys that by CREATE2. Most chains have it, as anvil does.
const DEPLOYER: Address = address!("0x4e59b44847b379578588920cA78FbF26c0B4956C");

/// All that decides a ledger's address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Blueprint {
    /// The ERC-20 that it holds, or else it holds the chain's own coin.
    pub token: Option<Address>,
    /// How many seconds a provider has to claim.
    pub lock_time: u32,
    /// Zero for the one ledger that everyone can find.
    pub salt: B256,
}

impl Blueprint {
    /// The known ledger for a token or a chain's own coin. Its lock time is a day.
    pub const fn known(token: Option<Address>) -> Self {
        Self { token, lock_time: 86_400, salt: B256::ZERO }
    }

    fn creation_code(&self) -> Vec<u8> {
        let Some(token) = self.token else {
            let arguments = Ledger::constructorCall { lockTime: self.lock_time };
            return [&Ledger::BYTECODE[..], &arguments.abi_encode()].concat();
        };
        let arguments = TokenLedger::constructorCall {
            token,
            lockSeconds: self.lock_time,
            fineTuningCode: keccak256(&TokenFineTuning::BYTECODE),
        };
        [&TokenLedger::BYTECODE[..], &arguments.abi_encode()].concat()
    }

    /// Where the ledger is, or will be, on any chain.
    pub fn address(&self) -> Address {
        DEPLOYER.create2_from_code(self.salt, self.creation_code())
    }

    /// Deploys whatever is not there yet. False if all of it was.
    pub async fn deploy(&self, rpc: &Rpc, wallet: &dyn Wallet) -> Result<bool, ChainError> {
        let ledger = self.address();
        if rpc.code(ledger).await?.is_empty() {
            for (needed, what) in [(Some(DEPLOYER), "CREATE2 deployer"), (self.token, "token")] {
                if let Some(address) = needed
                    && rpc.code(address).await?.is_empty()
                {
                    return Err(ChainError::Lacks { what, address, chain_id: rpc.chain_id() });
                }
            }
        }
        let input = [&self.salt[..], &self.creation_code()].concat();
        let first = TransactionRequest::default().to(DEPLOYER).with_input(input);
        let mut deployed = create(rpc, wallet, ledger, first).await?;
        if self.token.is_some() {
            let call = TokenLedger::deployFineTuningCall {
                creationCode: TokenFineTuning::BYTECODE.clone(),
            };
            let tuning = ledger.create2_from_code(B256::ZERO, &call.creationCode);
            let second = crate::request(ledger, &call, Amount::ZERO);
            deployed |= create(rpc, wallet, tuning, second).await?;
        }
        Ok(deployed)
    }
}

/// Sends `request` unless `contract` exists. Someone else may get there first, which is as good.
async fn create(
    rpc: &Rpc,
    wallet: &dyn Wallet,
    contract: Address,
    request: TransactionRequest,
) -> Result<bool, ChainError> {
    if !rpc.code(contract).await?.is_empty() {
        return Ok(false);
    }
    match rpc.transact(wallet, request).await {
        Err(error) if rpc.code(contract).await?.is_empty() => Err(error),
        sent => Ok(sent.is_ok()),
    }
}

/// The known ledger of a network.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Preset {
    /// What settings call it.
    pub name: &'static str,
    /// Its chain.
    pub chain_id: u64,
    /// The chain's own public node, which limits rates.
    pub rpc_url: &'static str,
    /// The address of its [`blueprint`](Self::blueprint).
    pub ledger: Address,
    /// The hash of the code that must be there.
    pub code_hash: B256,
}

impl Preset {
    /// Every preset. Those on a chain with USDC hold that.
    pub const ALL: &[Self] = &[
        Self {
            name: "base",
            chain_id: 8453,
            rpc_url: "https://mainnet.base.org",
            ledger: address!("0x1B04f53ab1A737F0d22f8a8f28C6cF9e78ca7028"),
            code_hash: b256!("0xe6ab0168052bd9df39081d057405b75203c4c3042486d5d1c1d2751bf5bc76d5"),
        },
        Self {
            name: "base-sepolia",
            chain_id: 84532,
            rpc_url: "https://sepolia.base.org",
            ledger: address!("0xCD842B13d6AEC891B441a82889CEac3B78c6d243"),
            code_hash: b256!("0xabf942ff7cebe6d3a534e45b916096c93538d203cf21bbcdea8d00f5e050f807"),
        },
        Self {
            name: "arbitrum",
            chain_id: 42161,
            rpc_url: "https://arb1.arbitrum.io/rpc",
            ledger: address!("0x0487228e6dEcea593b61a7d8D76152879A43B6e4"),
            code_hash: b256!("0xa40a8ed6d03a9e6d8fec96dd5d401c6a75e9833f5472487a1927f362c45d9121"),
        },
        Self {
            name: "0g-chain",
            chain_id: 16661,
            rpc_url: "https://evmrpc.0g.ai",
            ledger: address!("0x693f5BD9B5349a204F2Dd2108c09FDD4d4590C30"),
            code_hash: b256!("0xeee1aabb95f2293d00ca5012dcf839b4c8eee21a31346b0cb4fbaae6bb13ac90"),
        },
    ];

    /// The preset with this name, or a sentence that lists the names.
    pub fn named(name: &str) -> Result<&'static Self, String> {
        let found = Self::ALL.iter().find(|preset| preset.name.eq_ignore_ascii_case(name.trim()));
        found.ok_or_else(|| {
            let names: Vec<_> = Self::ALL.iter().map(|preset| preset.name).collect();
            format!("the networks with a known ledger are {}", names.join(", "))
        })
    }

    /// The preset whose ledger this is.
    pub fn at(chain_id: u64, ledger: Address) -> Option<&'static Self> {
        Self::ALL.iter().find(|preset| (preset.chain_id, preset.ledger) == (chain_id, ledger))
    }

    /// What to deploy.
    pub fn blueprint(&self) -> Blueprint {
        Blueprint::known(KnownChain::with_id(self.chain_id).and_then(|chain| chain.usdc))
    }

    /// What its ledger holds.
    pub fn currency(&self) -> Currency {
        let of_token = |token| Currency::of_token(self.chain_id, token, "");
        self.blueprint().token.map_or_else(|| Currency::of_chain(self.chain_id), of_token)
    }
}

#[test]
fn each_pinned_address_follows_from_the_frozen_code() {
    for preset in Preset::ALL {
        assert_eq!(preset.blueprint().address(), preset.ledger, "{}", preset.name);
    }
}
