//! Just enough HTTP for a load generator and a fixed-reply engine, which share the cores with
//! what they measure and so must cost little.

use std::time::Instant;

use serde_json::json;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};

use crate::{report::median, support::ANSWER};

pub(crate) fn body() -> String {
    json!({"model": "test", "messages": [{"role": "user", "content": "word ".repeat(192)}], "max_tokens": 32}).to_string()
}

pub(crate) fn request(path: &str, header: &str, body: &str) -> Vec<u8> {
    let head = format!(
        "POST {path} HTTP/1.1\r\nhost: bench\r\ncontent-type: application/json\r\n{header}"
    );
    format!("{head}content-length: {}\r\n\r\n{body}", body.len()).into_bytes()
}

/// Reads one request or response into `text`.
async fn read(stream: &mut BufReader<TcpStream>, text: &mut Vec<u8>) -> Option<()> {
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

/// Gives every request the same answer. Returns its address.
pub(crate) async fn fixed_engine() -> String {
    let choice = json!({"index": 0, "message": {"role": "assistant", "content": ANSWER}, "finish_reason": "stop"});
    let usage = json!({"prompt_tokens": 10, "completion_tokens": 4, "total_tokens": 14});
    let body = json!({"id": "1", "object": "chat.completion", "created": 1, "model": "test", "choices": [choice], "usage": usage}).to_string();
    let reply = &*format!(
        "HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    )
    .leak();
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

/// Sends each list of requests on a connection of its own, to the `addresses` in turn.
pub(crate) async fn load(addresses: &[String], connections: Vec<Vec<Vec<u8>>>) -> Load {
    let began = Instant::now();
    let tasks = connections.into_iter().zip(addresses.iter().cloned().cycle()).map(
        |(requests, address)| {
            tokio::spawn(async move {
                let stream = TcpStream::connect(address).await.unwrap();
                stream.set_nodelay(true).unwrap();
                let (mut stream, mut text, mut times) =
                    (BufReader::new(stream), Vec::new(), Vec::new());
                for request in requests {
                    let sent = Instant::now();
                    stream.write_all(&request).await.unwrap();
                    read(&mut stream, &mut text).await.unwrap();
                    times.push(sent.elapsed().as_secs_f64() * 1000.0);
                    assert!(
                        text.starts_with(b"HTTP/1.1 200"),
                        "{}",
                        String::from_utf8_lossy(&text)
                    );
                }
                times
            })
        },
    );
    let times = futures::future::try_join_all(tasks).await.unwrap().concat();
    Load {
        per_second: times.len() as f64 / began.elapsed().as_secs_f64(),
        requests: times.len(),
        median_ms: median(times),
    }
}
