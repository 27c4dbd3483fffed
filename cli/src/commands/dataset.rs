//! Checking and converting a dataset, which needs no wallet and no network.

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, Subcommand};
use infertab_broker::TuningError;
use infertab_dataset::{DatasetError, Options, Prepared, Report};
use infertab_protocol::{
    text::printable,
    tuning::dataset::{MAX_BYTES, Sample, Turn, as_lines},
};
use serde_json::json;

use crate::{
    files,
    output::{Output, note, spinner},
};

const SHOWN_MESSAGES: usize = 12;
const SHOWN_CHARACTERS: usize = 600;

#[derive(Subcommand)]
pub(crate) enum Dataset {
    /// Report every bad row and ignored key, and show the first example
    Check(Source),
    /// Write the examples as JSONL, for an OpenAI client or the npm package to upload
    Convert {
        #[command(flatten)]
        source: Source,
        /// The file to write
        output: PathBuf,
    },
}

#[derive(Args)]
pub(crate) struct Source {
    /// JSONL, a JSON array, CSV, TSV or Parquet, gzipped or not, up to 256 MiB
    #[arg(value_name = "DATASET")]
    pub(crate) path: PathBuf,
    /// Read a key such as instruction, output, system or messages from a column. It can be repeated
    #[arg(long = "column", value_name = "KEY=COLUMN", value_parser = parse_column)]
    columns: Vec<(String, String)>,
    /// Leave a key out, even one that would have its row refused. It can be repeated
    #[arg(long, value_name = "KEY")]
    ignore: Vec<String>,
    /// Leave bad rows out, and list them
    #[arg(long)]
    skip_bad_rows: bool,
}

fn parse_column(text: &str) -> Result<(String, String), &'static str> {
    let (key, column) =
        text.split_once('=').ok_or("it is KEY=COLUMN, as in instruction=Question")?;
    Ok((key.trim().to_lowercase(), column.trim().into()))
}

impl Source {
    pub(crate) fn read(&self) -> Result<Vec<u8>> {
        files::read_bytes(&self.path, MAX_BYTES)
    }

    pub(crate) fn options(&self) -> Options {
        let mut options = Options::default();
        (options.columns, options.ignore) = (self.columns.clone(), self.ignore.clone());
        options.skip_bad_rows = self.skip_bad_rows;
        options
    }

    /// Its name without its folder.
    pub(crate) fn name(&self) -> String {
        self.path.file_name().unwrap_or_default().to_string_lossy().into()
    }

    /// Says on standard error what is left out.
    pub(crate) fn prepare<'a>(&self, bytes: &'a [u8]) -> Result<Prepared<'a>> {
        let prepared = self.prepare_quietly(bytes)?;
        omissions(&prepared.report).into_iter().for_each(|text| note(printable(&text)));
        Ok(prepared)
    }

    fn prepare_quietly<'a>(&self, bytes: &'a [u8]) -> Result<Prepared<'a>> {
        let _spinner = spinner("Reading the dataset");
        Ok(infertab_dataset::prepare(bytes, &self.options()).map_err(TuningError::from)?)
    }
}

fn omissions(Report { skipped, ignored, .. }: &Report) -> Vec<String> {
    let skipped = (skipped.count > 0).then(|| format!("Skipped: {skipped}"));
    let ignored = (!ignored.is_empty()).then(|| format!("Ignored keys: {}", ignored.join(", ")));
    skipped.into_iter().chain(ignored).collect()
}

impl Dataset {
    pub(super) fn run(self, output: Output) -> Result<()> {
        let (Self::Check(source) | Self::Convert { source, .. }) = &self;
        let bytes = source.read()?;
        let Prepared { bytes: upload, report, .. } =
            source.prepare_quietly(&bytes).map_err(advise)?;
        let (examples, mut document) = (report.summary.examples, json!(report));
        (document["examples"], document["bytes"]) = (json!(examples), json!(bytes.len()));
        document["mostTokens"] = json!(report.summary.most_tokens);
        let count = format!("{examples} example{}", if examples == 1 { "" } else { "s" });
        let mut text = omissions(&report);
        match &self {
            Self::Check(_) => {
                text.insert(0, format!("{} is a valid dataset of {count}.", source.path.display()));
                text.push(preview(&report.example));
            }
            Self::Convert { output: path, .. } => {
                files::create(path, &as_lines(&upload)?)?;
                text.insert(0, format!("Wrote {count} to {}.", path.display()));
            }
        }
        output.result(&document, text.join("\n\n"));
        Ok(())
    }
}

fn advise(error: anyhow::Error) -> anyhow::Error {
    if matches!(error.downcast_ref(), Some(TuningError::Dataset(DatasetError::Rows(_)))) {
        note("Mend the rows below, or leave them out with --skip-bad-rows.");
    }
    error
}

fn preview(example: &Sample) -> String {
    let (wrapping, parts) = match example {
        Sample::Chat { messages, tools, .. } => {
            let tools = tools.iter().map(|tools| part("tools", false, tools));
            let turns = messages.iter().take(SHOWN_MESSAGES).map(turn);
            let rest = messages.len().saturating_sub(SHOWN_MESSAGES);
            let rest = (rest > 0).then(|| format!("  … and {rest} more messages"));
            ("inside its chat template", tools.chain(turns).chain(rest).collect())
        }
        Sample::Completion { prompt, completion } => (
            "joined, with no chat template",
            vec![part("prompt", false, prompt), part("completion", true, completion)],
        ),
        Sample::Text { text } => ("with no chat template", vec![part("text", true, text)]),
        _ => ("as JSON", vec![json!(example).to_string()]),
    };
    let parts = parts.join("\n");
    format!(
        "The model sees the first one like this, {wrapping}. It learns the lines with +.\n\n{parts}"
    )
}

fn turn(turn: &Turn) -> String {
    let calls =
        turn.tool_calls.iter().map(|call| format!("calls {} with {}", call.name, call.arguments));
    let said = Some(turn.content.clone()).filter(|content| !content.is_empty());
    part(turn.role, turn.learn, &said.into_iter().chain(calls).collect::<Vec<_>>().join("\n"))
}

fn part(label: &str, is_learned: bool, text: &str) -> String {
    let mut shown: String = text.chars().take(SHOWN_CHARACTERS).collect();
    shown.extend((shown.len() < text.len()).then_some('…'));
    let mark = if is_learned { '+' } else { ' ' };
    let labels = [label].into_iter().chain(std::iter::repeat(""));
    let line = |(line, label)| format!("{mark} {label:<11}{line}").trim_end().to_owned();
    shown.split('\n').zip(labels).map(line).collect::<Vec<_>>().join("\n")
}
