//! Paying for a fragment on the Flow contract.

use std::{ops::RangeInclusive, sync::Arc};

use alloy::{primitives::U256, providers::Provider, rpc::types::Filter, sol, sol_types::SolEvent};
use infertab_bindings::{Intent, Rpc, Wallet, abi::amount, request};
use infertab_broker::store::{FileStore, MemoryStore, Store, WalletTurn};
use infertab_protocol::{Address, Amount};

use super::{FEE_LIMIT, failure, nodes, plan::Fragment};
use crate::Error;

/// What free RPC plans allow for one list of logs.
const BLOCKS_PER_CALL: u64 = 10;
const MOST_BLOCKS_BEHIND: u64 = 1000;

sol! {
    #[derive(PartialEq)]
    struct Subtree {
        bytes32 root;
        uint256 height;
    }

    #[derive(PartialEq)]
    struct Data {
        uint256 length;
        bytes tags;
        Subtree[] nodes;
    }

    struct Submission {
        Data data;
        address submitter;
    }

    event Submit(address indexed sender, bytes32 indexed identity, uint256 submissionIndex, uint256 startPos, uint256 length, Data submission);

    function submit(Submission submission) payable;
    function market() view returns (address);
    function pricePerSector() view returns (uint256);
}

/// Who pays for an upload, in the coin of the storage network's chain.
#[derive(Clone)]
#[non_exhaustive]
pub struct Payer {
    /// That chain.
    pub rpc: Rpc,
    /// The wallet.
    pub wallet: Arc<dyn Wallet>,
    /// The most that one upload may cost, beside gas. Default: [`FEE_LIMIT`].
    pub fee_limit: Amount,
    /// Where transactions are remembered until they are mined. Without one, a payment that is
    /// waiting when the process ends can be made again by the next.
    pub store: Option<FileStore>,
    /// Stands in for `store`, so that clones still take turns.
    memory: MemoryStore,
}

fn data_of(fragment: &Fragment) -> Data {
    let subtree = |&(root, height): &(_, u32)| Subtree { root, height: U256::from(height) };
    let nodes = fragment.subtrees.iter().map(subtree).collect();
    Data { length: U256::from(fragment.content.size), tags: Default::default(), nodes }
}

impl Payer {
    /// A payer with the default limit.
    pub fn new(rpc: Rpc, wallet: Arc<dyn Wallet>) -> Self {
        Self { rpc, wallet, fee_limit: FEE_LIMIT, store: None, memory: MemoryStore::default() }
    }

    fn store(&self) -> &dyn Store {
        self.store.as_ref().map_or(&self.memory as &dyn Store, |store| store)
    }

    pub(super) async fn turn(&self) -> Result<WalletTurn<'_>, Error> {
        Ok(WalletTurn::take(self.store(), &self.rpc, self.wallet.address()).await?)
    }

    pub(super) async fn price_per_chunk(&self, flow: Address) -> Result<Amount, Error> {
        let market = self.rpc.view(flow, marketCall {}, None).await?;
        Ok(amount(self.rpc.view(market, pricePerSectorCall {}, None).await?))
    }

    /// The contract keeps any excess, so `fee` is exact.
    pub(super) async fn submit(
        &self,
        mut turn: WalletTurn<'_>,
        flow: Address,
        fragment: &Fragment,
        fee: Amount,
    ) -> Result<(), Error> {
        let submitter = self.wallet.address();
        let call = submitCall { submission: Submission { data: data_of(fragment), submitter } };
        // A repeat is the same payment even if the price has moved.
        let (intent, paying) =
            (Intent::of(&request(flow, &call, Amount::ZERO)), request(flow, &call, fee));
        self.rpc.sending(&*self.wallet, &mut turn).transact(intent, paying).await?;
        Ok(())
    }

    /// The wallet's submissions that a node may not have noticed. `read` spans the nodes' heights.
    pub(super) async fn recent(
        &self,
        flow: Address,
        read: RangeInclusive<u64>,
    ) -> Result<Recent, Error> {
        WalletTurn::see_last_write(self.store(), &self.rpc, self.wallet.address()).await;
        let (last, mut found) = (self.rpc.head().await?.number, Vec::new());
        let behind = last.saturating_sub(*read.end());
        if behind > MOST_BLOCKS_BEHIND {
            return Err(failure(format!(
                "the storage nodes are {behind} blocks behind the chain. Try later"
            )));
        }
        // One node that overstates its height hides no payment, and one that is stuck stops none.
        let first = (*read.start()).clamp(last.saturating_sub(MOST_BLOCKS_BEHIND), last);
        let filter = Filter::new().address(flow).event_signature(Submit::SIGNATURE_HASH);
        let filter = filter.topic1(self.wallet.address().into_word());
        for from in (first..=last).step_by(BLOCKS_PER_CALL as usize) {
            let filter =
                filter.clone().from_block(from).to_block(last.min(from + BLOCKS_PER_CALL - 1));
            let logs =
                self.rpc.node().get_logs(&filter).await.map_err(|it| self.rpc.explain(it))?;
            found.extend(logs.iter().filter_map(|log| Submit::decode_log_data(log.data()).ok()));
        }
        Ok(Recent(found))
    }
}

pub(super) struct Recent(Vec<Submit>);

impl Recent {
    /// A size under which the fragment's root was submitted.
    pub(super) fn size_of(&self, fragment: &Fragment) -> Option<u64> {
        let nodes = data_of(fragment).nodes;
        let event = self.0.iter().find(|event| event.submission.nodes == nodes)?;
        Some(event.submission.length.saturating_to())
    }

    pub(super) fn of(&self, fragment: &Fragment) -> Option<nodes::Submission> {
        let event = self.0.iter().rev().find(|event| event.submission == data_of(fragment))?;
        Some(nodes::Submission {
            seq: event.submissionIndex.saturating_to(),
            size: fragment.content.size,
            start_entry_index: event.startPos.saturating_to(),
            data_merkle_root: fragment.content.root,
        })
    }
}
