//! Many streams at a model's pace, through proxy and gateway.

use std::time::{Duration, Instant};

use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    time::{interval, sleep},
};

use crate::{
    app::App,
    report::{Row, row},
    shop, wire,
};

const STREAMS: u32 = 500;
const TOKENS: usize = 500;
const PACE: Duration = Duration::from_millis(20);
/// The streams begin over this time, and so also end.
const RAMP: Duration = Duration::from_secs(2);

/// Each token is the time at which it was sent, in microseconds.
async fn answer(mut stream: BufReader<TcpStream>, began: Instant) -> Option<()> {
    let (mut request, piece) = (Vec::new(), |text: &str| format!("{:x}\r\n{text}\r\n", text.len()));
    loop {
        wire::read(&mut stream, &mut request).await?;
        if !String::from_utf8_lossy(&request).contains(r#""stream":true"#) {
            stream.write_all(wire::fixed_reply().as_bytes()).await.ok()?;
            continue;
        }
        let head = "HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n";
        stream.write_all(head.as_bytes()).await.ok()?;
        let mut pace = interval(PACE);
        for count in 1..=TOKENS {
            pace.tick().await;
            let (now, end) =
                (began.elapsed().as_micros(), if count == TOKENS { r#""length""# } else { "null" });
            let event = format!(
                r#"data: {{"id":"1","object":"chat.completion.chunk","created":1,"model":"test","choices":[{{"index":0,"delta":{{"content":"<{now}>"}},"logprobs":null,"finish_reason":{end}}}],"usage":{{"prompt_tokens":10,"total_tokens":{},"completion_tokens":{count}}}}}"#,
                count + 10
            );
            stream.write_all(piece(&(event + "\n\n")).as_bytes()).await.ok()?;
        }
        stream.write_all((piece("data: [DONE]\n\n") + &piece("")).as_bytes()).await.ok()?;
    }
}

/// The 99th percentile of the chunks' delays, in milliseconds.
async fn delay(address: &str, began: Instant) -> f64 {
    let body = wire::body()
        .replace(r#""max_tokens":32"#, &format!(r#""max_tokens":{TOKENS},"stream":true"#));
    let streams = (0..STREAMS).map(|number| {
        let (address, request) =
            (address.to_owned(), wire::request("/v1/chat/completions", "", &body));
        tokio::spawn(async move {
            sleep(RAMP * number / STREAMS).await;
            let (mut stream, mut line, mut delays) =
                (wire::connect(&address).await, String::new(), Vec::new());
            stream.write_all(&request).await.unwrap();
            while !line.contains("[DONE]") {
                line.clear();
                assert!(
                    stream.read_line(&mut line).await.unwrap() > 0 && !line.contains(r#""error""#),
                    "{line}"
                );
                if let Some((sent, _)) =
                    line.split_once('<').and_then(|(_, rest)| rest.split_once('>'))
                {
                    delays.push(began.elapsed().as_micros() - sent.parse::<u128>().unwrap());
                }
            }
            assert_eq!(delays.len(), TOKENS);
            delays
        })
    });
    let mut delays = futures::future::try_join_all(streams).await.unwrap().concat();
    delays.sort_unstable();
    delays[delays.len() * 99 / 100] as f64 / 1000.0
}

pub(crate) async fn streams() -> Vec<Row> {
    let (listener, began) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Instant::now());
    let engine = listener.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            stream.set_nodelay(true).unwrap();
            tokio::spawn(answer(BufReader::new(stream), began));
        }
    });
    let app = App::start(shop::world(&format!("http://{engine}/v1")).await, None).await;
    let (ours, direct) = (delay(&app.address, began).await, delay(&engine, began).await);
    vec![
        row(
            "A chunk's delay at the 99th percentile, in 500 streams of 50 tokens a second",
            ours,
            "ms",
        )
        .against("direct", direct),
    ]
}
