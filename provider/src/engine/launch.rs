//! Starts vLLM, and starts it again when it dies or hangs.

use std::{process::Stdio, sync::Arc, time::Duration};

use infertab_protocol::tuning::Parameters;
use tokio::{
    process::Command,
    time::{Instant, sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::Upstream;
use crate::{
    Error,
    config::{Launch, Service},
    engine::process::{self, Process},
};

/// An engine that has served and then fails its checks for this long is hung.
const HUNG_AFTER: Duration = Duration::from_secs(120);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const TIME_TO_EXIT: Duration = Duration::from_secs(15);

pub(crate) struct Supervisor {
    command: Command,
    upstream: Arc<Upstream>,
    running: Option<Process>,
}

impl Supervisor {
    /// Starts the engine, unless one is already on its port, as after the gateway was killed.
    pub(super) fn start(
        service: &Service,
        launch: &Launch,
        adapters: bool,
        upstream: Arc<Upstream>,
    ) -> Result<Self, Error> {
        let mut supervisor =
            Self { command: command(service, launch, adapters), upstream, running: None };
        if supervisor.upstream.is_healthy() {
            tracing::warn!(
                engine = supervisor.upstream.origin,
                "using the engine that is already on this port"
            );
        } else {
            supervisor.spawn()?;
        }
        Ok(supervisor)
    }

    pub(crate) async fn supervise(mut self, stop: CancellationToken) {
        stop.run_until_cancelled(self.keep_running()).await;
        if let Some(process) = &mut self.running {
            process.signal(false);
            timeout(TIME_TO_EXIT, process.child.wait()).await.ok();
        }
    }

    async fn keep_running(&mut self) {
        let mut pause = Duration::from_secs(1);
        loop {
            let (began, engine) = (Instant::now(), &self.upstream.origin);
            if let Some(process) = &mut self.running {
                tokio::select! {
                    status = process.child.wait() => tracing::error!(engine, ?status, "the engine has exited"),
                    () = hung(&self.upstream) => tracing::error!(engine, "the engine is hung"),
                }
            }
            self.running = None;
            if began.elapsed() > LONGEST_PAUSE {
                pause = Duration::from_secs(1);
            }
            sleep(pause).await;
            if !self.upstream.check().await {
                pause = LONGEST_PAUSE.min(pause * 2);
                self.spawn().unwrap_or_else(|error| tracing::error!(%error));
            }
        }
    }

    fn spawn(&mut self) -> Result<(), Error> {
        let command = self.command.as_std().get_program().to_string_lossy().into();
        let process =
            Process::spawn(&mut self.command).map_err(|cause| Error::Launch { command, cause })?;
        tracing::info!(
            engine = self.upstream.origin,
            process = process.child.id(),
            "started an engine"
        );
        self.running = Some(process);
        Ok(())
    }
}

/// Loading a large model can take any time, so only an engine that has been well can hang.
async fn hung(upstream: &Upstream) {
    let mut last_well: Option<Instant> = None;
    while last_well.is_none_or(|at| at.elapsed() < HUNG_AFTER) {
        sleep(Duration::from_secs(1)).await;
        last_well = upstream.is_healthy().then(Instant::now).or(last_well);
    }
}

fn command(service: &Service, launch: &Launch, adapters: bool) -> Command {
    let mut words = launch.command.iter();
    let mut command = process::command(words.next().map_or("", String::as_str), &[]);
    command.args(words).arg(launch.weights.as_ref().unwrap_or(&service.model));
    let options = [
        ("--host", Some("127.0.0.1".into())),
        ("--port", Some(launch.port.to_string())),
        ("--served-model-name", Some(service.model.clone())),
        ("--tensor-parallel-size", launch.tensor_parallel_size.map(|size| size.to_string())),
        ("--gpu-memory-utilization", launch.gpu_memory_utilization.map(|share| share.to_string())),
        ("--max-model-len", launch.max_model_len.map(|length| length.to_string())),
    ];
    for (name, value) in options {
        command.args(value.iter().flat_map(|value| [name, value]));
    }
    // Without it vLLM does not say how much of a prompt was cached.
    command.args(service.cached_input_price.map(|_| "--enable-prompt-tokens-details"));
    if adapters {
        // These come first, so that the operator's own arguments win.
        command.args(["--enable-lora", "--max-lora-rank", &Parameters::MAX_RANK.to_string()]);
        command.env("VLLM_ALLOW_RUNTIME_LORA_UPDATING", "True");
    }
    command.args(&launch.args);
    let gpus = launch
        .gpus
        .as_ref()
        .map(|gpus| gpus.iter().map(u32::to_string).collect::<Vec<_>>().join(","));
    command.envs(gpus.map(|gpus| ("CUDA_VISIBLE_DEVICES", gpus))).envs(&launch.env);
    command.stdin(Stdio::null()).stdout(std::io::stderr());
    command
}
