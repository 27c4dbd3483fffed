//! All that the command prints. Results go to standard output, and the rest to standard error.

use std::{
    io::{self, Write},
    process::ExitCode,
    sync::{LazyLock, OnceLock},
    time::Duration,
};

use comfy_table::{ContentArrangement, Table, presets};
use console::{StyledObject, style};
use indicatif::{MultiProgress, ProgressBar, ProgressFinish, ProgressStyle};
use infertab_broker::{Error, TuningError, routing::RouteError};
use infertab_protocol::{
    Amount, Currency,
    text::{one_line, printable},
};
use serde::Serialize;
use serde_json::json;

/// 1 is for an answer, a model or a quote that failed verification.
const ERROR_STATUS: u8 = 2;

/// A command uses one ledger at most.
static CURRENCY: OnceLock<Currency> = OnceLock::new();

/// The spinners and bars, which make way for a note.
static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

pub(crate) fn set_currency(currency: &Currency) {
    CURRENCY.get_or_init(|| currency.clone());
}

/// The ledger's currency, once the command knows it.
pub(crate) fn currency() -> Currency {
    CURRENCY.get().cloned().unwrap_or_default()
}

/// The currency of a listing or a journal's row. Only the ledger's is known by a token's own symbol.
pub(crate) fn currency_with_id(id: &str) -> Currency {
    Some(currency()).filter(|own| own.id() == id).unwrap_or_else(|| Currency::with_id(id))
}

/// An amount of the ledger's currency, with its symbol.
pub(crate) fn money(amount: Amount) -> String {
    currency().show(amount)
}

#[derive(Clone, Copy)]
pub(crate) struct Output {
    pub(crate) json: bool,
}

impl Output {
    /// Prints a command's one result, as JSON or as text.
    pub(crate) fn result(self, document: &impl Serialize, text: impl AsRef<str>) {
        if self.json {
            document_out(document)
        } else {
            write_out(&format!("{}\n", text.as_ref().trim_end()))
        }
    }

    pub(crate) fn fail(self, error: &anyhow::Error) -> ExitCode {
        let tuning_error = error.downcast_ref::<TuningError>();
        let broker_error = broker_error(error);
        let code = (tuning_error.map(TuningError::code))
            .or(error.downcast_ref().map(RouteError::code))
            .or(error.downcast_ref().map(infertab_markets::Error::code))
            .or(error.downcast_ref().map(infertab_zerog::Error::code))
            .or(broker_error.map(Error::code));
        match broker_error {
            _ if !self.json => {}
            Some(Error::Refused(fault)) => document_out(&json!({ "error": fault })),
            _ => error_document(code.unwrap_or("failed"), &describe(error)),
        }
        complain(error);
        let invalid = matches!(code, Some("verification_failed" | "not_attested"));
        ExitCode::from(if invalid { 1 } else { ERROR_STATUS })
    }
}

fn route_error(error: &anyhow::Error) -> Option<&RouteError> {
    match error.downcast_ref() {
        Some(infertab_markets::Error::Route(inner)) => Some(inner),
        _ => error.downcast_ref(),
    }
}

fn broker_error(error: &anyhow::Error) -> Option<&Error> {
    match (error.downcast_ref(), route_error(error)) {
        (Some(TuningError::Broker(inner)), _)
        | (_, Some(RouteError::Broker(inner) | RouteError::PaidFor(inner))) => Some(inner),
        _ => error.downcast_ref(),
    }
}

pub(crate) fn describe(error: &anyhow::Error) -> String {
    let flag = match (route_error(error), broker_error(error), error.downcast_ref()) {
        (Some(error), ..) => error.lifted_by(),
        (_, Some(error), _) => error.lifted_by(),
        (.., Some(TuningError::TooDear { .. })) => Some("--job-limit"),
        _ => None,
    };
    currency().label(flag.map_or_else(|| error.to_string(), |flag| format!("{error} ({flag})")))
}

pub(crate) fn complain(error: &anyhow::Error) {
    note(format!("{} {}", style("error:").for_stderr().red().bold(), printable(&describe(error))));
}

pub(crate) fn error_document(code: &str, message: &str) {
    document_out(&json!({"error": {"code": code, "message": message}}));
}

fn document_out(document: &impl Serialize) {
    json_out(&serde_json::to_string_pretty(document).unwrap_or_default());
}

/// One line of JSON Lines.
pub(crate) fn line_out(document: &impl Serialize) {
    json_out(&serde_json::to_string(document).unwrap_or_default());
}

/// JSON escapes the first control range by itself. The rest of what steers a terminal is escaped
/// here, which keeps its value.
fn json_out(text: &str) {
    let escape = |c: char| match c {
        '\u{7f}'..='\u{9f}' | '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
            format!("\\u{:04x}", u32::from(c))
        }
        _ => c.into(),
    };
    write_out(&format!("{}\n", text.chars().map(escape).collect::<String>()));
}

/// A closed pipe is no reason to stop halfway through a payment, so write errors are ignored.
pub(crate) fn write_out(text: &str) {
    let mut out = io::stdout().lock();
    out.write_all(printable(text).as_bytes()).and_then(|()| out.flush()).ok();
}

/// Like [`write_out`], after a coloured mark of our own.
pub(crate) fn write_styled(mark: &StyledObject<&str>, text: &str) {
    write!(io::stdout(), "{mark}").ok();
    write_out(text);
}

/// Black on white whatever the terminal's own colours, for a camera.
pub(crate) fn picture(lines: &[String]) {
    for line in lines {
        note(style(line).for_stderr().color256(16).on_color256(231).to_string());
    }
}

pub(crate) fn note(text: impl AsRef<str>) {
    BARS.suspend(|| writeln!(io::stderr(), "{}", text.as_ref())).ok();
}

/// Shows a spinner until it is dropped, on a terminal only.
pub(crate) fn spinner(message: impl Into<String>) -> ProgressBar {
    bar("{spinner} {msg} {elapsed:.dim}", message, 0)
}

pub(crate) fn bytes_bar(message: &str, size: u64) -> ProgressBar {
    bar("{msg} {bar:30} {bytes}/{total_bytes} {eta:.dim}", message, size)
}

pub(crate) fn count_bar(message: &str, count: usize) -> ProgressBar {
    bar("{msg} {bar:30} {pos}/{len} {eta:.dim}", message, count as u64)
}

fn bar(template: &str, message: impl Into<String>, length: u64) -> ProgressBar {
    let look =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_spinner());
    let bar = BARS
        .add(ProgressBar::new(length))
        .with_style(look)
        .with_message(message.into())
        .with_finish(ProgressFinish::AndClear);
    bar.enable_steady_tick(Duration::from_millis(100));
    bar
}

pub(crate) async fn waiting<T>(message: impl Into<String>, work: impl Future<Output = T>) -> T {
    let _spinner = spinner(message);
    work.await
}

/// Aligned columns. An empty `header` leaves the header row out.
pub(crate) fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    columns(header, rows).trim_fmt()
}

/// The same within `width` characters. A cell that is too long goes on in the next line.
pub(crate) fn narrow_table(
    header: &[&str],
    rows: impl IntoIterator<Item = Vec<String>>,
    width: u16,
) -> String {
    columns(header, rows)
        .set_content_arrangement(ContentArrangement::Dynamic)
        .set_width(width)
        .trim_fmt()
}

fn columns(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> Table {
    let mut table = Table::new();
    table.load_style(presets::NOTHING);
    if !header.is_empty() {
        table.set_header(header);
    }
    table.add_rows(
        rows.into_iter().map(|row| row.iter().map(|cell| one_line(cell)).collect::<Vec<_>>()),
    );
    table.column_iter_mut().for_each(|column| {
        column.set_padding((0, 2));
    });
    table
}

/// Labels and their values.
pub(crate) fn facts<const N: usize>(facts: [(&str, String); N]) -> String {
    table(&[], facts.map(|(label, value)| vec![label.into(), value]))
}

pub(crate) fn time(unix: u64) -> String {
    let time =
        i64::try_from(unix).ok().and_then(|seconds| jiff::Timestamp::from_second(seconds).ok());
    time.map_or_else(|| "never".into(), |time| time.strftime("%Y-%m-%d %H:%M:%S UTC").to_string())
}

pub(crate) async fn mined<T>(transaction: impl Future<Output = T>) -> T {
    waiting("Waiting for the chain", transaction).await
}
