//! A running `infertab proxy`.

use std::process::Stdio;

use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::Child,
};

use super::{Cli, Response};

pub(crate) struct Proxy {
    pub(crate) child: Child,
    pub(crate) url: String,
    pub(crate) http: reqwest::Client,
}

impl Proxy {
    pub(crate) async fn start(cli: &Cli, arguments: &[&str]) -> Self {
        let mut command = cli.command(&[&["proxy", "--listen", "127.0.0.1:0"], arguments].concat());
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.as_mut().unwrap()).lines();
        let line = lines.next_line().await.unwrap().expect("the proxy did not start");
        Self { url: line.rsplit(' ').next().unwrap().into(), child, http: reqwest::Client::new() }
    }

    pub(crate) fn request(&self, body: &Value) -> reqwest::RequestBuilder {
        self.http.post(format!("{}/chat/completions", self.url)).json(body)
    }

    pub(crate) fn chat(&self, prompt: &str, stream: bool) -> reqwest::RequestBuilder {
        let messages = json!([{"role": "user", "content": prompt}]);
        self.request(&json!({"model": "test", "messages": messages, "stream": stream}))
    }

    pub(crate) async fn ask(&self, prompt: &str) -> Response {
        Response::of(self.chat(prompt, false)).await
    }

    pub(crate) async fn stream(&self, prompt: &str) -> Response {
        Response::of(self.chat(prompt, true)).await
    }
}

impl Response {
    /// Who answered through the proxy.
    #[track_caller]
    pub(crate) fn seller(&self) -> &str {
        assert_eq!(self.status, 200, "{}", self.text);
        self.headers["x-infertab-provider"].to_str().unwrap()
    }

    /// The error that is the body, or that ends a stream.
    pub(crate) fn error(&self) -> Value {
        let last = self.text.trim_end().rsplit("\ndata: ").next().unwrap();
        serde_json::from_str::<Value>(last).unwrap_or_default()["error"].take()
    }

    #[track_caller]
    pub(crate) fn refuses(&self, status: u16, code: &str, words: &str) {
        let error = self.error();
        assert_eq!((self.status, error["code"].as_str()), (status, Some(code)), "{}", self.text);
        assert!(error["message"].as_str().unwrap().contains(words), "{error}");
    }
}
