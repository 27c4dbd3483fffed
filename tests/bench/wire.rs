//! Just enough HTTP for a load generator and a fixed-reply engine, which share the cores with
//! what they measure and so must cost little.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use serde_json::json;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};

use crate::{report::median, support::ANSWER};

pub(crate) fn body() -> String {
    body_of(1000)
}

/// A chat in turns of at most 2 KB of code, with the escapes that an agent's session has.
pub(crate) fn body_of(bytes: usize) -> String {
    let line = "fn name() -> &'static str {
    \"infertab\"
}
";
    let text = line.repeat(bytes.min(2000) / (line.len() + 5));
    let turn =
        |number: usize| json!({"role": (["user", "assistant"][number % 2]), "content": text});
    let messages: Vec<_> = (0..bytes.div_ceil(2000)).map(turn).collect();
    json!({"model": "test", "messages": messages, "max_tokens": 32}).to_string()
}

pub(crate) fn request(path: &str, header: &str, body: &str) -> Vec<u8> {
    let head = format!(
        "POST {path} HTTP/1.1\r\nhost: localhost\r\ncontent-type: application/json\r\n{header}"
    );
    format!("{head}content-length: {}\r\n\r\n{body}", body.len()).into_bytes()
}

/// Reads one request or response into `text`.
pub(crate) async fn read(stream: &mut BufReader<TcpStream>, text: &mut Vec<u8>) -> Option<()> {
    let (mut length, mut chunked) = (0, false);
    text.clear();
    while !text.ends_with(b"\r\n\r\n") {
        let start = text.len();
        stream.read_until(b'\n', text).await.ok().filter(|count| *count > 0)?;
        let value = |name: &str| {
            text[start..]
                .split_at_checked(name.len())
                .filter(|(found, _)| found.eq_ignore_ascii_case(name.as_bytes()))
        };
        chunked |= value("transfer-encoding:").is_some();
        length = value("content-length:")
            .map_or(length, |(_, digits)| str::from_utf8(digits).unwrap().trim().parse().unwrap());
    }
    while chunked && !text.ends_with(b"\r\n0\r\n\r\n") {
        stream.read_until(b'\n', text).await.ok().filter(|count| *count > 0)?;
    }
    let start = text.len();
    text.resize(start + length, 0);
    stream.read_exact(&mut text[start..]).await.ok().map(drop)
}

pub(crate) fn fixed_reply() -> String {
    let choice = json!({"index": 0, "message": {"role": "assistant", "content": ANSWER}, "finish_reason": "stop"});
    let usage = json!({"prompt_tokens": 10, "completion_tokens": 4, "total_tokens": 14});
    let body = json!({"id": "1", "object": "chat.completion", "created": 1, "model": "test", "choices": [choice], "usage": usage}).to_string();
    format!(
        "HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    )
}

/// Gives every request the same answer. Returns its address.
pub(crate) async fn fixed_engine() -> String {
    let reply = &*fixed_reply().leak();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            stream.set_nodelay(true).unwrap();
            tokio::spawn(async move {
                let (mut stream, mut text) = (BufReader::new(stream), Vec::new());
                while read(&mut stream, &mut text).await.is_some()
                    && stream.write_all(reply.as_bytes()).await.is_ok()
                {}
            });
        }
    });
    address
}

pub(crate) struct Load {
    pub(crate) per_second: f64,
    pub(crate) median_ms: f64,
    pub(crate) requests: usize,
}

#[derive(Clone)]
pub(crate) struct Step {
    pub(crate) request: Arc<[u8]>,
    /// The request that pays for its answer, unless it is empty.
    pub(crate) payment: Vec<u8>,
}

pub(crate) async fn connect(address: &str) -> BufReader<TcpStream> {
    let stream = TcpStream::connect(address).await.unwrap();
    stream.set_nodelay(true).unwrap();
    BufReader::new(stream)
}

async fn ask(stream: &mut BufReader<TcpStream>, request: &[u8], text: &mut Vec<u8>) {
    stream.write_all(request).await.unwrap();
    read(stream, text).await.unwrap();
    assert!(text.starts_with(b"HTTP/1.1 200"), "{}", String::from_utf8_lossy(text));
}

/// Sends one chat request again and again, as an app that pays nothing itself.
pub(crate) async fn repeat(address: &str, connections: usize, each: usize, body: &str) -> Load {
    let step = Step { request: request("/v1/chat/completions", "", body).into(), payment: vec![] };
    load(&[address.into()], vec![vec![step; each]; connections], Duration::MAX).await
}

/// Sends each list of requests on a connection of its own, to the `addresses` in turn. A payment
/// goes out when the oldest answer that none has covered has waited for `gathering`.
pub(crate) async fn load(
    addresses: &[String],
    connections: Vec<Vec<Step>>,
    gathering: Duration,
) -> Load {
    let began = Instant::now();
    let tasks =
        connections.into_iter().zip(addresses.iter().cloned().cycle()).map(|(steps, address)| {
            tokio::spawn(async move {
                let (mut stream, mut text, mut times) = (connect(&address).await, vec![], vec![]);
                let mut unpaid_since = None;
                for Step { request, payment } in steps {
                    let sent = Instant::now();
                    ask(&mut stream, &request, &mut text).await;
                    times.push(sent.elapsed().as_secs_f64() * 1000.0);
                    if unpaid_since.get_or_insert_with(Instant::now).elapsed() >= gathering {
                        ask(&mut stream, &payment, &mut text).await;
                        unpaid_since = None;
                    }
                }
                times
            })
        });
    let times = futures::future::try_join_all(tasks).await.unwrap().concat();
    Load {
        per_second: times.len() as f64 / began.elapsed().as_secs_f64(),
        requests: times.len(),
        median_ms: median(times),
    }
}
