//! A download. Each segment is checked against the root before it is written.

use std::{
    cmp::Reverse,
    fs::{self, File},
    io::{self, Read, Seek, SeekFrom, Write},
    path::Path,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::Duration,
};

use base64::{Engine, engine::general_purpose::STANDARD};
use futures::{StreamExt, TryStreamExt, future::join_all, stream};
use infertab_protocol::{
    B256, keccak256,
    storage::{Content, SEGMENT},
};
use tokio::time::{sleep, timeout};

use super::{
    Storage, failure,
    nodes::{FileInfo, Node, Segment, Submission},
};
use crate::{Error, blocking::blocking};

const SEGMENTS_AT_ONCE: usize = 8;
const ROUNDS: u32 = 3;
const INFO_TIME: Duration = Duration::from_secs(15);

struct Source {
    node: Node,
    submission: Submission,
    failures: AtomicU32,
}

/// A fragment, as its nodes describe it.
struct Located {
    root: B256,
    sources: Vec<Source>,
    /// A root does not commit to a length, so that is the nodes' word. The commonest comes first.
    sizes: Vec<u64>,
}

impl Storage {
    /// Downloads the file that `roots` name to `path`, which must not exist. Calling it again
    /// resumes. Without `size`, nodes can misreport how many zeros the file ends in. `progress`
    /// gets the bytes that have arrived, and all the bytes. It returns the length.
    pub async fn download(
        &self,
        roots: &[B256],
        size: Option<u64>,
        path: &Path,
        mut progress: impl FnMut(u64, u64),
    ) -> Result<u64, Error> {
        let on_disk = Error::file(path);
        if path.exists() {
            return Err(on_disk(io::Error::other("it already exists, and was left as it is")));
        }
        let mut fragments = Vec::new();
        for root in roots {
            fragments.push(self.locate(*root).await?);
        }
        let mut total = fragments.iter().map(|it| it.sizes[0]).fold(0, u64::saturating_add);
        let last = fragments.last_mut().ok_or(Error::Request("give at least one root".into()))?;
        if let Some(size) = size {
            last.sizes = vec![size.saturating_sub(total - last.sizes[0])];
            total = size;
        }

        let name = format!(".{:x}.part", keccak256(roots.concat()));
        let draft = std::path::absolute(path).map_err(&on_disk)?.with_file_name(name);
        let file =
            File::options().create(true).read(true).append(true).open(&draft).map_err(&on_disk)?;
        let running = |_| on_disk(io::Error::other("another download of it is running"));
        file.try_lock().map_err(running)?;
        let mut done = 0;
        for fragment in &fragments {
            let fetched =
                self.fetch(fragment, &file, path, done, |held| progress(held, total)).await;
            if fetched.is_err() && file.metadata().is_ok_and(|facts| facts.len() == 0) {
                fs::remove_file(&draft).ok();
            }
            done += fetched?;
        }
        if size.is_some_and(|size| size != done) {
            return Err(failure(format!("the nodes hold {done} bytes, and {total} were expected")));
        }
        // A fee can be paid on the word that this file is held, so it must outlast a power cut.
        file.set_len(done).and_then(|()| file.sync_all()).map_err(&on_disk)?;
        fs::rename(&draft, path).map_err(&on_disk)?;
        draft.parent().map(|folder| File::open(folder).and_then(|it| it.sync_all()));
        Ok(done)
    }

    async fn locate(&self, root: B256) -> Result<Located, Error> {
        let nodes = self.nodes_with(root).await?;
        let info = async |node| {
            let asked = self.ask::<Option<FileInfo>>(node, "zgs_getFileInfo", (root, true));
            let info =
                timeout(INFO_TIME, asked).await.map_err(|_| "it does not reply".to_owned())??;
            info.filter(|info| info.tx.size > 0).ok_or("it does not have the file".to_owned())
        };
        let (mut sources, mut complaint) = (Vec::new(), String::new());
        for (node, info) in nodes.iter().zip(join_all(nodes.iter().map(info)).await) {
            match info {
                Ok(info) => sources.push(Source {
                    node: node.clone(),
                    submission: info.tx,
                    failures: 0.into(),
                }),
                Err(cause) => complaint = node.blame(&cause),
            }
        }
        let mut sizes: Vec<u64> = sources.iter().map(|source| source.submission.size).collect();
        let votes = |size| sources.iter().filter(|source| source.submission.size == size).count();
        sizes.sort_by_key(|size| (Reverse(votes(*size)), *size));
        sizes.dedup();
        if sizes.is_empty() {
            return Err(failure(format!("no node gives {root}. {complaint}")));
        }
        Ok(Located { root, sources, sizes })
    }

    /// Makes `file` hold a fragment from `offset` on, and returns its length.
    async fn fetch(
        &self,
        fragment: &Located,
        mut file: &File,
        path: &Path,
        offset: u64,
        mut progress: impl FnMut(u64),
    ) -> Result<u64, Error> {
        let (on_disk, mut first_failure) = (Error::file(path), None);
        for &size in &fragment.sizes {
            let content = Content { root: fragment.root, size };
            let held = file.metadata().map_err(&on_disk)?.len().saturating_sub(offset);
            let whole = if held >= size { content.segments() } else { held / SEGMENT as u64 };
            let mut end = offset + size.min(whole.saturating_mul(SEGMENT as u64));
            if held < size {
                file.set_len(end).map_err(&on_disk)?;
            }
            progress(end);
            let segments = stream::iter(whole..content.segments());
            let segments = segments.map(|index| self.segment(&fragment.sources, content, index));
            let mut segments = segments.buffered(SEGMENTS_AT_ONCE);
            let arrived = loop {
                match segments.try_next().await {
                    Ok(Some(data)) => {
                        file.write_all(&data).map_err(&on_disk)?;
                        end += data.len() as u64;
                        progress(end);
                    }
                    ended => break ended.map(drop),
                }
            };
            // Proofs do not show that no segment is missing at the end, or that a resumed part is sound.
            let mut copy = file.try_clone().map_err(&on_disk)?;
            let hash = move || {
                copy.seek(SeekFrom::Start(offset)).and_then(|_| Content::read(copy.take(size)))
            };
            let failed = match arrived {
                Err(error) => error,
                Ok(()) if blocking(hash).await.map_err(&on_disk)? == Some(content) => {
                    return Ok(size);
                }
                Ok(()) => {
                    file.set_len(offset).map_err(&on_disk)?;
                    Error::Invalid(format!(
                        "what arrived is not {}, and is removed. Check its size, and run this again",
                        content.root
                    ))
                }
            };
            first_failure.get_or_insert(failed);
        }
        Err(first_failure.unwrap_or_else(|| failure("no node gives the file's size")))
    }

    /// From a node of its shard. Those that have failed are asked last.
    async fn segment(
        &self,
        sources: &[Source],
        content: Content,
        index: u64,
    ) -> Result<Vec<u8>, Error> {
        let mut own: Vec<_> =
            sources.iter().filter(|it| it.node.holds(&it.submission, index)).collect();
        let (turn, mut complaint) = (index as usize / SEGMENTS_AT_ONCE % own.len().max(1), None);
        own.rotate_left(turn);
        for round in 0..ROUNDS {
            sleep(Duration::from_millis(300) * round).await;
            own.sort_by_cached_key(|source| source.failures.load(Relaxed));
            for Source { node, submission, failures } in &own {
                let method = "zgs_downloadSegmentWithProofByTxSeq";
                let sent = self.ask::<Option<Segment>>(node, method, [submission.seq, index]).await;
                match sent.and_then(|segment| checked(segment, content, index)) {
                    Ok(data) => return Ok(data),
                    Err(cause) => complaint = Some(node.blame(&cause)),
                }
                failures.fetch_add(1, Relaxed);
            }
        }
        let complaint = complaint.unwrap_or("None holds its shard".into());
        Err(failure(format!(
            "no node gives segment {index} of {}, so run this again later. {complaint}",
            content.root
        )))
    }
}

fn checked(segment: Option<Segment>, content: Content, index: u64) -> Result<Vec<u8>, String> {
    let Segment { data, proof, .. } = segment.ok_or("it does not have it")?;
    let data = STANDARD.decode(data).ok().filter(|data| content.has_segment(index, data, &proof));
    let mut data = data.ok_or("what it sends fails its proof")?;
    data.truncate(content.bytes_in(index));
    Ok(data)
}
