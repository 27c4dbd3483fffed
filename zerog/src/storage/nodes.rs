//! JSON-RPC with the indexer and the nodes, and which node holds what.

use infertab_bindings::root_cause;
use infertab_broker::web::{self, Method, Web};
use infertab_protocol::{Address, B256, storage::Proof, text::one_line};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::Value;

use super::{Storage, failure};
use crate::Error;

const MAX_REPLY: usize = 1 << 20;
const MOST_NODES: usize = 64;
const MOST_SHARDS: u64 = 1 << 20;
const CHUNKS_PER_SEGMENT: u64 = 1024;

#[derive(Clone, PartialEq, Eq, Deserialize)]
pub(super) struct Node {
    url: String,
    config: Shard,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Shard {
    shard_id: u64,
    num_shard: u64,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Status {
    /// The block up to which it has read the payments.
    pub(super) log_sync_height: u64,
    pub(super) network_identity: Identity,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Identity {
    pub(super) chain_id: u64,
    pub(super) flow_address: Address,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct FileInfo {
    pub(super) tx: Submission,
    pub(super) finalized: bool,
    #[serde(default)]
    pub(super) pruned: bool,
    #[serde(default)]
    is_cached: bool,
    #[serde(default)]
    uploaded_seg_num: u64,
}

/// A paid place in the sequence of chunks that all files share.
#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Submission {
    pub(super) seq: u64,
    pub(super) size: u64,
    pub(super) start_entry_index: u64,
    pub(super) data_merkle_root: B256,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Segment {
    pub(super) root: B256,
    /// In base64.
    pub(super) data: String,
    pub(super) index: u64,
    pub(super) proof: Proof,
    pub(super) file_size: u64,
}

impl FileInfo {
    /// The node has all of its segments before this one.
    pub(super) fn first_missing(&self) -> u64 {
        // While a file waits in the node's cache, the number is a count of segments in any order.
        if self.is_cached { 0 } else { self.uploaded_seg_num }
    }
}

impl Node {
    pub(super) fn holds(&self, submission: &Submission, index: u64) -> bool {
        let place = (submission.start_entry_index / CHUNKS_PER_SEGMENT).wrapping_add(index);
        place % self.config.num_shard == self.config.shard_id
    }

    /// A sentence about it.
    pub(super) fn blame(&self, cause: &str) -> String {
        format!("{}: {cause}", brief(&self.url))
    }
}

fn brief(text: &str) -> String {
    one_line(text).chars().take(300).collect()
}

/// The fewest of `nodes` that together hold every segment, with the earlier ones preferred.
pub(super) fn cover<T>(nodes: &[(Node, T)]) -> Option<Vec<&(Node, T)>> {
    let (mut sorted, mut chosen) = (nodes.iter().collect::<Vec<_>>(), Vec::<&(Node, T)>::new());
    sorted.sort_by_key(|(node, _)| node.config.num_shard);
    for entry in sorted {
        let id = entry.0.config.shard_id;
        if chosen.iter().all(|(other, _)| id % other.config.num_shard != other.config.shard_id) {
            chosen.push(entry);
        }
    }
    let share: u64 = chosen.iter().map(|(node, _)| MOST_SHARDS / node.config.num_shard).sum();
    (share == MOST_SHARDS).then_some(chosen)
}

/// The result, or what went wrong in words.
async fn call<T: DeserializeOwned>(
    web: &Web,
    url: &str,
    method: &str,
    params: impl Serialize,
) -> Result<T, String> {
    #[derive(Serialize)]
    struct Request<'a, P> {
        jsonrpc: &'a str,
        id: u8,
        method: &'a str,
        params: P,
    }
    let request =
        web.request(Method::POST, url)?.json(&Request { jsonrpc: "2.0", id: 1, method, params });
    let response =
        request.timeout(super::SILENCE * 2).send().await.map_err(|it| root_cause(&it))?;
    let status = response.status();
    let reply = serde_json::from_slice::<Value>(&web::read(response, MAX_REPLY).await?).ok();
    let mut reply = reply.filter(|reply| reply.get("result").or(reply.get("error")).is_some());
    let reply =
        reply.as_mut().ok_or_else(|| format!("it replies with {status}, and no JSON-RPC"))?;
    if !reply["error"].is_null() {
        let words = ["message", "data"].map(|key| reply["error"][key].as_str().unwrap_or_default());
        return Err(brief(words.join(" ").trim()));
    }
    serde_json::from_value(reply["result"].take())
        .map_err(|_| "its reply is not one of 0G's".into())
}

impl Storage {
    pub(super) async fn ask<T: DeserializeOwned>(
        &self,
        node: &Node,
        method: &str,
        params: impl Serialize,
    ) -> Result<T, String> {
        call(&self.guarded, &node.url, method, params).await
    }

    fn indexer_failed(&self, what: &str, cause: &str) -> Error {
        // Its path may hold a key.
        failure(format!(
            "the indexer at {} {what} ({cause})",
            self.indexer.origin().ascii_serialization()
        ))
    }

    /// The nodes that the indexer vouches for, which take uploads.
    pub(super) async fn trusted_nodes(&self) -> Result<Vec<Node>, Error> {
        #[derive(Deserialize)]
        struct Nodes {
            trusted: Option<Vec<Node>>,
        }
        let listed =
            call(&self.own, self.indexer.as_str(), "indexer_getShardedNodes", [0; 0]).await;
        let Nodes { trusted } =
            listed.map_err(|why| self.indexer_failed("lists no nodes", &why))?;
        Ok(sound(trusted))
    }

    pub(super) async fn nodes_with(&self, root: B256) -> Result<Vec<Node>, Error> {
        let found =
            call(&self.own, self.indexer.as_str(), "indexer_getFileLocations", [root]).await;
        let absent = |why: &str| self.indexer_failed(&format!("finds no node with {root}"), why);
        let nodes = sound(found.map_err(|why| absent(&why))?);
        if nodes.is_empty() { Err(absent("check the root and the network")) } else { Ok(nodes) }
    }
}

fn sound(nodes: Option<Vec<Node>>) -> Vec<Node> {
    let is_sound = |&Node { config: Shard { shard_id, num_shard }, .. }: &Node| {
        num_shard.is_power_of_two() && num_shard <= MOST_SHARDS && shard_id < num_shard
    };
    nodes.into_iter().flatten().filter(is_sound).take(MOST_NODES).collect()
}

#[test]
fn shards_of_different_sizes_cover_a_file_only_without_a_gap() {
    let covering = |shards: &[(u64, u64)]| {
        let node = |&(shard_id, num_shard): &(u64, u64)| {
            (
                Node { url: String::new(), config: Shard { shard_id, num_shard } },
                (shard_id, num_shard),
            )
        };
        let nodes: Vec<_> = shards.iter().map(node).collect();
        cover(&nodes).map(|chosen| chosen.iter().map(|(_, shard)| *shard).collect::<Vec<_>>())
    };
    assert_eq!(
        covering(&[(1, 4), (0, 2), (2, 4), (0, 2), (3, 4)]),
        Some(vec![(0, 2), (1, 4), (3, 4)])
    );
    assert_eq!(covering(&[(0, 2), (0, 1)]), Some(vec![(0, 1)]));
    assert_eq!(covering(&[(0, 2), (0, 2), (1, 4)]), None);
    assert_eq!(covering(&[]), None);
}
