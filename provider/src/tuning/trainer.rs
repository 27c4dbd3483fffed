//! Runs the trainer. It gets one line of JSON on standard input and answers in lines of JSON.
//! Nothing of a customer's is in its command line or its environment.

use std::{
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};

use infertab_protocol::{
    text::one_line,
    tuning::{Count, Feature, Parameters, Step},
};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    process::{ChildStderr, ChildStdin, ChildStdout},
    task::JoinHandle,
    time::timeout,
};

use super::{on_disk, private_folder};
use crate::{
    Error,
    config::{FineTuning, seconds},
    engine::process::{self, Process},
};

const MAX_LINE: u64 = 64 << 10;
const KEPT_COMPLAINTS: usize = 2000;
/// The built-in trainer. The first file is the program.
const BUILT_IN: [(&str, &str); 7] = [
    ("trainer.py", include_str!("../../trainer/trainer.py")),
    ("checkpoints.py", include_str!("../../trainer/checkpoints.py")),
    ("loading.py", include_str!("../../trainer/loading.py")),
    ("rendering.py", include_str!("../../trainer/rendering.py")),
    ("tasks.py", include_str!("../../trainer/tasks.py")),
    ("tokenizing.py", include_str!("../../trainer/tokenizing.py")),
    ("training.py", include_str!("../../trainer/training.py")),
];

pub(super) struct Trainer {
    config: FineTuning,
    program: PathBuf,
    arguments: Vec<String>,
    /// What it has said that it can do.
    pub(super) features: Vec<Feature>,
    pub(super) uses_gpus: bool,
}

pub(super) enum Failure {
    /// The trainer says that the job cannot be done. The reason is for its owner.
    Refused(String),
    /// Another attempt may go better.
    Crashed(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Crashed(error)
    }
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Line {
    Refusal {
        error: String,
    },
    News(News),
    Count(Count),
    Ready {
        device: String,
        #[serde(default)]
        features: Vec<Feature>,
    },
    /// For the operator.
    Warning {
        warning: String,
    },
    Alive {
        #[serde(rename = "alive")]
        _alive: bool,
    },
}

/// What a job's owner hears of its training.
#[derive(Deserialize)]
#[serde(untagged)]
pub(super) enum News {
    Step(Step),
    Validation { epoch: u32, validation_loss: f64 },
    Checkpoint { checkpoint: u64 },
}

/// A running trainer, which dropping kills.
pub(super) struct Run {
    process: Process,
    /// It exits when this closes, so it does not outlive a gateway that is killed.
    _input: ChildStdin,
    output: BufReader<ChildStdout>,
    complaints: JoinHandle<Vec<u8>>,
    patience: Duration,
}

impl Trainer {
    /// Writes the built-in trainer out, and checks that the configured one can load each model.
    pub(super) async fn install(config: &FineTuning) -> Result<Self, Error> {
        let (program, arguments) = match config.trainer.as_deref() {
            Some([program, arguments @ ..]) => (program.into(), arguments.into()),
            _ => {
                let folder = config.work.join("trainer");
                private_folder(&folder)?;
                for (name, source) in BUILT_IN {
                    std::fs::write(folder.join(name), source).map_err(on_disk(&folder))?;
                }
                (config.python.clone(), vec![folder.join(BUILT_IN[0].0).to_string_lossy().into()])
            }
        };
        let (config, features) = (config.clone(), Vec::new());
        let mut trainer = Self { config, program, arguments, features, uses_gpus: false };
        let models = trainer.config.models.iter();
        let models =
            models.map(|it| json!({"model": it.name, "weights": it.weights.to_string_lossy()}));
        let task = json!({"task": "check", "models": Value::from_iter(models), "parameters": Parameters::default()});
        let check = async { trainer.start(task, Some(0)).await?.last_line().await };
        match check.await {
            Ok(Some(Line::Ready { device, features })) => {
                tracing::info!(device, "the trainer is ready");
                (trainer.features, trainer.uses_gpus) = (features, device == "cuda");
            }
            Ok(_) => return Err(Error::Trainer("it does not say that it is ready".into())),
            Err(Failure::Refused(reason)) => return Err(Error::Trainer(reason)),
            Err(Failure::Crashed(error)) => return Err(error),
        }
        Ok(trainer)
    }

    pub(super) fn task(&self, model: &str, examples: &Path, parameters: Parameters) -> Value {
        let weights = self.config.model(model).map(|model| model.weights.to_string_lossy());
        json!({"model": model, "weights": weights, "examples": examples.to_string_lossy(), "parameters": parameters})
    }

    pub(super) async fn count(&self, mut task: Value) -> Result<Count, Failure> {
        task["task"] = json!("count");
        match self.start(task, None).await?.last_line().await? {
            Some(Line::Count(count)) => Ok(count),
            _ => Err(Error::Trainer("it gave no count of tokens".into()).into()),
        }
    }

    pub(super) async fn train(
        &self,
        mut task: Value,
        output: &Path,
        checkpoint: &Path,
        slot: usize,
    ) -> Result<Run, Error> {
        (task["task"], task["output"]) = (json!("train"), json!(output.to_string_lossy()));
        task["checkpoint"] = json!(checkpoint.to_string_lossy());
        task["checkpoint_seconds"] = json!(self.config.checkpoint_seconds);
        self.start(task, Some(slot)).await
    }

    async fn start(&self, mut task: Value, slot: Option<usize>) -> Result<Run, Error> {
        let mut command = process::command(&self.program, &["AWS_"]);
        let gpus = slot.and_then(|slot| self.config.gpus_of(slot));
        let gpus = gpus.map(|gpus| gpus.iter().map(u32::to_string).collect::<Vec<_>>().join(","));
        command.args(&self.arguments).envs(gpus.map(|gpus| ("CUDA_VISIBLE_DEVICES", gpus)));
        command.env("HF_HUB_OFFLINE", "1").envs(&self.config.env);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let cannot_start = |cause: &dyn ToString| {
            Error::Trainer(format!(
                "cannot start `{}` ({})",
                self.program.display(),
                cause.to_string()
            ))
        };
        let mut process = Process::spawn(&mut command).map_err(|error| cannot_start(&error))?;
        let child = &mut process.child;
        let (Some(mut input), Some(output), Some(complaints)) =
            (child.stdin.take(), child.stdout.take(), child.stderr.take())
        else {
            return Err(cannot_start(&"it has no pipes"));
        };
        task["version"] = json!(1);
        // A trainer that has already exited is reported by its status.
        input.write_all(format!("{task}\n").as_bytes()).await.ok();
        Ok(Run {
            process,
            _input: input,
            output: BufReader::new(output),
            complaints: tokio::spawn(tail(complaints)),
            patience: seconds(self.config.silence_seconds),
        })
    }
}

async fn tail(mut source: ChildStderr) -> Vec<u8> {
    let mut kept = Vec::new();
    while source.read_buf(&mut kept).await.is_ok_and(|count| count > 0) {
        kept.drain(..kept.len().saturating_sub(KEPT_COMPLAINTS));
    }
    kept
}

impl Run {
    /// `None` once the trainer has ended well.
    pub(super) async fn next_news(&mut self) -> Result<Option<News>, Failure> {
        loop {
            match self.next_line().await? {
                Some(Line::News(news)) => return Ok(Some(news)),
                Some(_) => {}
                None => return Ok(None),
            }
        }
    }

    async fn last_line(mut self) -> Result<Option<Line>, Failure> {
        let mut last = None;
        while let Some(line) = self.next_line().await? {
            last = Some(line);
        }
        Ok(last)
    }

    async fn next_line(&mut self) -> Result<Option<Line>, Failure> {
        let (output, child) = (&mut self.output, &mut self.process.child);
        let listen = async {
            let mut text = Vec::new();
            // Libraries print things too, and those are no sign of life.
            while (&mut *output).take(MAX_LINE).read_until(b'\n', &mut text).await? > 0 {
                if let Ok(line) = serde_json::from_slice(&std::mem::take(&mut text)) {
                    return Ok(Ok(line));
                }
            }
            child.wait().await.map(Err)
        };
        let cause = match timeout(self.patience, listen).await {
            Ok(Ok(Ok(Line::Refusal { error }))) => {
                return Err(Failure::Refused(one_line(&error).chars().take(500).collect()));
            }
            Ok(Ok(Ok(line))) => {
                if let Line::Warning { warning } = &line {
                    tracing::warn!("{}", one_line(warning));
                }
                return Ok(Some(line));
            }
            Ok(Ok(Err(status))) if status.success() => return Ok(None),
            Ok(Ok(Err(status))) => format!("it ended with {status}"),
            Ok(Err(error)) => error.to_string(),
            Err(_) => format!("it reported nothing for {} seconds", self.patience.as_secs()),
        };
        self.process.signal(true);
        let said =
            timeout(Duration::from_secs(1), &mut self.complaints).await.ok().and_then(Result::ok);
        let said = one_line(String::from_utf8_lossy(&said.unwrap_or_default()).trim());
        Err(Error::Trainer(format!("{cause}. Its last words: {said}")).into())
    }
}
