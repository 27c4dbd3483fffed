//! The three steps around a request that the user sends with a client of their own.

use std::{collections::BTreeMap, path::PathBuf, process::ExitCode};

use anyhow::{Result, anyhow};
use clap::Args;
use console::style;
use infertab_broker::{
    HeaderOptions, Invalid, Route, Usage, Verdict,
    journal::{Bill, Coverage},
};
use infertab_protocol::{
    Address, Amount, Currency, parse_address,
    sse::{DONE, Event, Parser},
};
use serde_json::{Value, json};

use crate::{
    files::{self, argument_or_stdin},
    output::{Output, money, waiting},
    settings::Settings,
};

#[derive(Args)]
struct Target {
    /// The provider's address
    #[arg(value_parser = parse_address)]
    provider: Address,
    /// The service's name
    service: String,
}

#[derive(Args)]
struct RequestFile {
    /// The request's whole JSON body, or `-` for standard input. Pictures and tools need this
    #[arg(long, value_name = "FILE")]
    request: Option<PathBuf>,
}

impl RequestFile {
    fn read(self) -> Result<Option<(Route, String)>> {
        let Some(path) = self.request else { return Ok(None) };
        let body = files::read_input(&path)?;
        let route = Route::of_body(body.as_bytes())
            .map_err(|error| anyhow!("{}: {error}", path.display()))?;
        Ok(Some((route, body)))
    }
}

#[derive(Args)]
pub(crate) struct Headers {
    #[command(flatten)]
    target: Target,
    /// All the text of the prompt, or `-` to read it from standard input
    #[arg(
        allow_hyphen_values = true,
        required_unless_present = "request",
        conflicts_with = "request"
    )]
    content: Option<String>,
    #[command(flatten)]
    request: RequestFile,
    /// The request's output limit times its `n`, when it sets them
    #[arg(long, value_name = "TOKENS")]
    max_tokens: Option<u64>,
    /// Sign for the request's whole cost ahead, and lean on no credit
    #[arg(long)]
    prepay: bool,
}

#[derive(Args)]
pub(crate) struct Verify {
    #[command(flatten)]
    target: Target,
    /// The exact text of the answer, or `-` to read it from standard input
    #[arg(allow_hyphen_values = true)]
    content: String,
    /// The `id` of the response
    chat_id: String,
    /// CONTENT is the whole response, as JSON or as a stream. Tool calls and reasoning need this
    #[arg(long)]
    response: bool,
    #[command(flatten)]
    request: RequestFile,
}

#[derive(Args)]
pub(crate) struct Settle {
    #[command(flatten)]
    target: Target,
    /// In the ledger's currency
    #[arg(allow_hyphen_values = true)]
    fee: Amount,
}

impl Headers {
    pub(super) async fn run(self, settings: &Settings, output: Output) -> Result<()> {
        let (Target { provider, service }, request) = (self.target, self.request.read()?);
        let content = self.content.map(argument_or_stdin).transpose()?.unwrap_or_default();
        let mut options = HeaderOptions::default();
        (options.max_tokens, options.prepay) = (self.max_tokens, self.prepay);
        let broker = settings.buyer().await?.0;
        settings.confirm_first_top_up(&broker).await?;
        let inference = broker.inference();
        let signing = async {
            match &request {
                Some((route, body)) => {
                    inference
                        .request_headers_for(provider, &service, *route, body.as_bytes(), options)
                        .await
                }
                None => inference.request_headers_with(provider, &service, &content, options).await,
            }
        };
        let headers = waiting("Signing", signing).await?;
        let lines: Vec<String> =
            headers.iter().map(|(name, value)| format!("{name}: {value}")).collect();
        output.result(&headers.iter().collect::<BTreeMap<_, _>>(), lines.join("\n"));
        Ok(())
    }
}

impl Verify {
    pub(super) async fn run(self, settings: &Settings, output: Output) -> Result<ExitCode> {
        let (Target { provider, service }, content) =
            (self.target, argument_or_stdin(self.content)?);
        let parts = self.response.then(|| response_parts(&content)).transpose()?;
        let (request, inference) = (self.request.read()?, settings.buyer().await?.0.inference());
        if let Some((route, body)) = request {
            inference.describe_request(provider, &self.chat_id, route, body.as_bytes()).await?;
        }
        let verdict = match parts {
            Some(parts) => {
                waiting(
                    "Verifying",
                    inference.verify_response(provider, &service, &parts, &self.chat_id),
                )
                .await?
            }
            None => {
                waiting(
                    "Verifying",
                    inference.verify_text(provider, &service, &content, &self.chat_id),
                )
                .await?
            }
        };
        Ok(match verdict {
            Verdict::Valid(receipt) => {
                output.result(
                    &json!({"valid": true, "fee": receipt.fee, "receipt": receipt}),
                    format!("✓ verified, {}", cost(&money(receipt.fee), receipt.usage)),
                );
                ExitCode::SUCCESS
            }
            Verdict::Invalid(reason) => {
                let hint = match reason {
                    Invalid::InputTokens { .. } => ". If it had pictures or tools, give --request",
                    _ => "",
                };
                output.result(
                    &json!({"valid": false, "reason": reason.to_string()}),
                    format!("✗ invalid, and nothing was paid: {reason}{hint}"),
                );
                ExitCode::FAILURE
            }
        })
    }
}

impl Settle {
    pub(super) async fn run(self, settings: &Settings, output: Output) -> Result<()> {
        let (Target { provider, service }, fee) = (self.target, self.fee);
        let inference = settings.buyer().await?.0.inference();
        waiting("Paying", inference.settle_fee(provider, &service, fee)).await?;
        output.result(&json!({ "fee": fee }), format!("Paid {} to {provider}.", money(fee)));
        Ok(())
    }
}

fn response_parts(response: &str) -> Result<Vec<Value>> {
    let unreadable =
        |error| anyhow!("the response is neither JSON nor a stream of JSON events: {error}");
    let response = response.trim_start_matches('\u{feff}').trim();
    if !response.starts_with([':', 'd']) {
        return Ok(vec![serde_json::from_str(response).map_err(unreadable)?]);
    }
    let events = Parser::default().push(format!("{response}\n\n").as_bytes())?;
    let parts = events.iter().filter_map(|event| match event {
        Event::Data(data) if data != DONE => Some(serde_json::from_str(data).map_err(unreadable)),
        _ => None,
    });
    parts.collect()
}

fn cost(fee: &str, usage: Usage) -> String {
    format!("paid {fee} for {} input and {} output tokens", usage.input_tokens, usage.output_tokens)
}

/// The line under an answer, for standard error.
pub(super) fn mark(bill: &Bill, currency: &Currency) -> String {
    let mark = match Coverage::of(&bill.proof) {
        _ if !bill.complete => style("stopped").yellow(),
        None | Some(Coverage::Request) => style("✓ verified").green(),
        Some(Coverage::Answer) => style("signed, but not bound to the request").yellow(),
        Some(_) => style("not signed").yellow(),
    };
    format!("{}, {}", mark.for_stderr(), cost(&currency.show(bill.fee), bill.usage))
}
