//! An upload. What is left to do follows from the nodes and the chain, so a repeat resumes.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures::{StreamExt, future::join_all, stream};
use infertab_protocol::{Address, Amount, storage::Content};
use serde::de::IgnoredAny;
use tokio::time::{Instant, sleep, timeout};

use super::{
    Payer, Plan, Storage, failure,
    nodes::{FileInfo, Identity, Node, Status, Submission, cover},
    plan::{Fragment, unreadable},
};
use crate::{Error, blocking::blocking};

const SEGMENTS_PER_CALL: usize = 4;
const CALLS_AT_ONCE: usize = 4;
const ATTEMPTS: u32 = 3;
const STATUS_TIME: Duration = Duration::from_secs(15);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(3);

/// The nodes that can take an upload, and why the others cannot.
struct Roster {
    nodes: Vec<(Node, Status)>,
    complaints: Vec<String>,
    flow: Address,
}

enum Trouble {
    /// Another node may do better.
    Node(String),
    Own(Error),
}

impl From<String> for Trouble {
    fn from(cause: String) -> Self {
        Self::Node(cause)
    }
}

impl Roster {
    fn chosen(&self, state: &str) -> Result<Vec<Node>, Error> {
        let chosen = cover(&self.nodes).ok_or_else(|| {
            let complaints: String =
                self.complaints.iter().take(8).map(|it| format!("\n  {it}")).collect();
            failure(format!(
                "the storage nodes that work do not hold every shard. {state}{complaints}"
            ))
        })?;
        Ok(chosen.into_iter().map(|(node, _)| node.clone()).collect())
    }
}

/// A root does not commit to a length, so a download by that root could get either file.
fn ambiguous(Content { root, size }: Content, other: u64) -> Error {
    failure(format!(
        "{root} names {other} bytes as well as these {size}, so they are not paid for. Encrypt the file, or pack it"
    ))
}

/// Pauses that grow, until a time is up.
struct Pauses(Duration, Instant);

impl Pauses {
    async fn next(&mut self) -> bool {
        sleep(self.0).await;
        self.0 = LONGEST_PAUSE.min(self.0 * 2);
        Instant::now() < self.1
    }
}

impl Storage {
    fn pauses(&self) -> Pauses {
        Pauses(FIRST_PAUSE, Instant::now() + self.patience)
    }

    async fn roster(&self, payer: &Payer) -> Result<Roster, Error> {
        let (listed, chain_id) = (self.trusted_nodes().await?, payer.rpc.chain_id());
        let status = async |node| {
            let status =
                timeout(STATUS_TIME, self.ask::<Status>(node, "zgs_getStatus", [0; 0])).await;
            let status = status.map_err(|_| "it does not reply".to_owned())??;
            match status.network_identity {
                Identity { chain_id: own, .. } if own != chain_id => {
                    Err(format!("it is paid on chain {own}, and the wallet is on chain {chain_id}"))
                }
                Identity { flow_address, .. } if self.flow.is_some_and(|it| it != flow_address) => {
                    Err(format!("it names {flow_address}, which is not this network's contract"))
                }
                _ => Ok(status),
            }
        };
        let mut roster = Roster { nodes: Vec::new(), complaints: Vec::new(), flow: Address::ZERO };
        for (node, status) in listed.iter().zip(join_all(listed.iter().map(status)).await) {
            match status {
                Ok(status) => roster.nodes.push((node.clone(), status)),
                Err(cause) => roster.complaints.push(node.blame(&cause)),
            }
        }
        roster.chosen("Nothing was paid")?;
        // Nodes that have read the most of the chain come first.
        roster.nodes.sort_by_key(|(_, status)| std::cmp::Reverse(status.log_sync_height));
        roster.flow = roster.nodes[0].1.network_identity.flow_address;
        if roster
            .nodes
            .iter()
            .any(|(_, status)| status.network_identity.flow_address != roster.flow)
        {
            return Err(failure(
                "the storage nodes name different contracts to pay, so nothing was paid",
            ));
        }
        Ok(roster)
    }

    /// Where each fragment is paid for already, by anyone that a node knows of or by this wallet.
    async fn submissions(
        &self,
        roster: &Roster,
        payer: &Payer,
        fragments: &[Arc<Fragment>],
    ) -> Result<Vec<Option<Submission>>, Error> {
        let (mut known, mut other_sizes) = (Vec::new(), Vec::new());
        let (mut lowest, mut highest) = (u64::MAX, u64::MAX);
        for fragment in fragments {
            let params = (fragment.content.root, true);
            let mut asked = Vec::new();
            for (node, _) in &roster.nodes {
                asked.push(self.ask::<Option<FileInfo>>(node, "zgs_getFileInfo", params));
            }
            let infos = join_all(asked).await;
            // Only a node that has answered vouches for the blocks that it has read.
            let answered = roster.nodes.iter().zip(&infos).filter(|(_, info)| info.is_ok());
            let heights: Vec<_> = answered.map(|((_, status), _)| status.log_sync_height).collect();
            let (least, most) =
                heights.iter().min().zip(heights.iter().max()).ok_or_else(|| {
                    failure("no storage node says whether the file is paid for. Try again")
                })?;
            (lowest, highest) = (lowest.min(*least), highest.min(*most));
            let infos = infos.into_iter().flatten().flatten().filter(|info| !info.pruned);
            let (fitting, others): (Vec<_>, Vec<_>) =
                infos.partition(|info| info.tx.size == fragment.content.size);
            known.push(fitting.iter().min_by_key(|info| !info.finalized).map(|info| info.tx));
            other_sizes.push(others.first().map(|info| info.tx.size));
        }
        if known.iter().any(Option::is_none) {
            let recent = payer.recent(roster.flow, lowest..=highest).await?;
            for ((known, fragment), other) in known.iter_mut().zip(fragments).zip(other_sizes) {
                *known = known.or(recent.of(fragment));
                if let (None, Some(other)) = (*known, other.or(recent.size_of(fragment))) {
                    return Err(ambiguous(fragment.content, other));
                }
            }
        }
        Ok(known)
    }

    /// Each fragment's submission or else its fee, and what all distinct roots cost, within the limit.
    async fn bill(
        &self,
        roster: &Roster,
        plan: &Plan,
        payer: &Payer,
    ) -> Result<(Vec<Result<Submission, Amount>>, Amount), Error> {
        let known = self.submissions(roster, payer, &plan.fragments).await?;
        let price = payer.price_per_chunk(roster.flow).await?;
        let lines = known.into_iter().zip(&plan.fragments);
        let lines: Vec<_> =
            lines.map(|(known, it)| known.ok_or(price * it.content.chunks())).collect();
        let (mut sizes, mut fees) = (HashMap::new(), Vec::new());
        for (line, fragment) in lines.iter().zip(&plan.fragments) {
            let content = fragment.content;
            match (sizes.insert(content.root, content.size), line) {
                (None, Err(fee)) => fees.push(*fee),
                (Some(other), _) if other != content.size => return Err(ambiguous(content, other)),
                _ => {}
            }
        }
        match fees.into_iter().sum() {
            fee if fee > payer.fee_limit => {
                Err(Error::StorageTooDear { fee, limit: payer.fee_limit })
            }
            fee => Ok((lines, fee)),
        }
    }

    /// What [`upload`](Self::upload) would pay now, beside gas. It fails past the payer's limit.
    pub async fn fee(&self, plan: &Plan, payer: &Payer) -> Result<Amount, Error> {
        Ok(self.bill(&self.roster(payer).await?, plan, payer).await?.1)
    }

    /// Pays for what is not paid for, and sends the nodes what they lack. It returns what it has paid
    /// once nodes of every shard say that they have the file. `progress` gets the bytes that they have.
    pub async fn upload(
        &self,
        plan: &Plan,
        payer: &Payer,
        mut progress: impl FnMut(u64),
    ) -> Result<Amount, Error> {
        const PAID: &str = "The file is paid for, so run this again later, at no cost";
        let mut roster = self.roster(payer).await?;
        let (lines, _) = self.bill(&roster, plan, payer).await?;
        let (mut placed, mut paid, mut before) = (HashMap::new(), Amount::ZERO, 0);
        for (fragment, line) in plan.fragments.iter().zip(lines) {
            let root = fragment.content.root;
            let (submission, fee) = match placed.get(&root).copied().map_or(line, Ok) {
                Ok(submission) => (submission, Amount::ZERO),
                Err(fee) => self.pay(&roster, payer, fragment, fee).await?,
            };
            placed.insert(root, submission);
            paid += fee;
            'nodes: loop {
                let mut held = before;
                for node in roster.chosen(PAID)? {
                    let count = |bytes| {
                        held += bytes;
                        progress(held);
                    };
                    match self.fill(&node, fragment, &submission, count).await {
                        Ok(()) => {}
                        Err(Trouble::Own(error)) => return Err(error),
                        Err(Trouble::Node(cause)) => {
                            roster.complaints.push(node.blame(&cause));
                            roster.nodes.retain(|(other, _)| *other != node);
                            continue 'nodes;
                        }
                    }
                }
                break;
            }
            before += fragment.content.size;
        }
        Ok(paid)
    }

    /// The submission and its cost, which is nothing if another upload has paid meanwhile.
    async fn pay(
        &self,
        roster: &Roster,
        payer: &Payer,
        fragment: &Arc<Fragment>,
        fee: Amount,
    ) -> Result<(Submission, Amount), Error> {
        let turn = payer.turn().await?;
        // Earlier fragments may have taken hours, in which the nodes have read on.
        let fresh = self.roster(payer).await?;
        let find = || self.submissions(&fresh, payer, std::slice::from_ref(fragment));
        if let [Some(submission)] = find().await?[..] {
            return Ok((submission, Amount::ZERO));
        }
        payer.submit(turn, roster.flow, fragment, fee).await?;
        let mut pauses = self.pauses();
        loop {
            if let Ok([Some(submission)]) = find().await.as_deref() {
                return Ok((*submission, fee));
            } else if !pauses.next().await {
                return Err(failure(
                    "the file is paid for, and no node knows of that yet. Run this again later",
                ));
            }
        }
    }

    /// Has one node hold its shard of a fragment. `count` gets the bytes of each segment it has.
    async fn fill(
        &self,
        node: &Node,
        fragment: &Arc<Fragment>,
        submission: &Submission,
        mut count: impl FnMut(u64),
    ) -> Result<(), Trouble> {
        let content = fragment.content;
        let own: Vec<_> =
            (0..content.segments()).filter(|it| node.holds(submission, *it)).collect();
        if own.is_empty() {
            return Ok(());
        }
        let info =
            self.await_info(node, submission, |_| true, "has not noticed the payment").await?;
        let first = if info.finalized { u64::MAX } else { info.first_missing() };
        let (held, missing) = own.split_at(own.partition_point(|index| *index < first));
        let bytes = |indexes: &[u64]| indexes.iter().map(|it| content.bytes_in(*it) as u64).sum();
        count(bytes(held));
        let batches: Vec<Vec<u64>> = missing.chunks(SEGMENTS_PER_CALL).map(Vec::from).collect();
        let sent = stream::iter(batches)
            .map(|batch| self.send(node, fragment.clone(), submission.seq, batch));
        let mut sent = sent.buffered(CALLS_AT_ONCE);
        while let Some(batch) = sent.next().await {
            count(bytes(&batch?));
        }
        self.await_info(node, submission, |info| info.finalized, "has not finished the file")
            .await?;
        Ok(())
    }

    async fn await_info(
        &self,
        node: &Node,
        submission: &Submission,
        is_awaited: impl Fn(&FileInfo) -> bool,
        otherwise: &str,
    ) -> Result<FileInfo, String> {
        let (mut pauses, mut failures) = (self.pauses(), 0);
        loop {
            match self
                .ask::<Option<FileInfo>>(node, "zgs_getFileInfoByTxSeq", [submission.seq])
                .await
            {
                Ok(Some(info)) if info.tx.data_merkle_root != submission.data_merkle_root => {
                    return Err("it has another file in this one's place".into());
                }
                Ok(Some(info)) if info.pruned => return Err("it has dropped the file".into()),
                Ok(Some(info)) if is_awaited(&info) => return Ok(info),
                Ok(_) => failures = 0,
                Err(cause) if failures == ATTEMPTS => return Err(cause),
                Err(_) => failures += 1,
            }
            if !pauses.next().await {
                return Err(format!("it {otherwise} in {} seconds", self.patience.as_secs()));
            }
        }
    }

    /// Returns the batch.
    async fn send(
        &self,
        node: &Node,
        fragment: Arc<Fragment>,
        seq: u64,
        batch: Vec<u64>,
    ) -> Result<Vec<u64>, Trouble> {
        let indexes = batch.clone();
        let read = blocking(move || indexes.iter().map(|index| fragment.segment(*index)).collect());
        let segments: Vec<_> = read.await.map_err(|error| Trouble::Own(unreadable(error)))?;
        let (mut pauses, mut failures) = (self.pauses(), 0);
        loop {
            let sent =
                self.ask::<IgnoredAny>(node, "zgs_uploadSegmentsByTxSeq", (&segments, seq)).await;
            let cause = match sent {
                Err(cause) if !cause.contains("already uploaded and finalized") => cause,
                _ => return Ok(batch),
            };
            failures += u32::from(!cause.contains("too many data writing"));
            if failures > ATTEMPTS || !pauses.next().await {
                return Err(cause.into());
            }
        }
    }
}
