//! Starts vLLM, and starts it again when it dies or hangs.

use std::{process::Stdio, sync::Arc, time::Duration};

use tokio::{
    process::{Child, Command},
    time::{Instant, sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::Upstream;
use crate::{
    Error,
    config::{Launch, Service},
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

/// vLLM and its workers, which keep the GPU's memory if they outlive it.
struct Process {
    child: Child,
    group: Option<u32>,
}

impl Supervisor {
    /// Starts the engine, unless one is already on its port, as after the gateway was killed.
    pub(super) fn start(
        service: &Service,
        launch: &Launch,
        upstream: Arc<Upstream>,
    ) -> Result<Self, Error> {
        let mut supervisor = Self { command: command(service, launch), upstream, running: None };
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
        let child = self.command.spawn().map_err(|cause| Error::Launch { command, cause })?;
        tracing::info!(engine = self.upstream.origin, process = child.id(), "started an engine");
        self.running = Some(Process { group: child.id(), child });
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

impl Process {
    #[cfg(unix)]
    fn signal(&mut self, kill: bool) {
        use nix::sys::signal::{SIGKILL, SIGTERM, killpg};
        if let Some(group) = self.group.and_then(|group| i32::try_from(group).ok()) {
            killpg(nix::unistd::Pid::from_raw(group), if kill { SIGKILL } else { SIGTERM }).ok();
        }
    }

    #[cfg(not(unix))]
    fn signal(&mut self, _: bool) {
        self.group.take().map(|_| self.child.start_kill());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.signal(true);
    }
}

fn command(service: &Service, launch: &Launch) -> Command {
    let mut words = launch.command.iter();
    let mut command = Command::new(words.next().map_or("", String::as_str));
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
    command
        .args(service.cached_input_price.map(|_| "--enable-prompt-tokens-details"))
        .args(&launch.args);

    // A model's code runs in the engine, which must not see the provider's keys or database.
    let secret = |name: &str| name.starts_with("INFERTAB_") || name.starts_with("PG");
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_str().is_some_and(secret)) {
        command.env_remove(name);
    }
    let gpus = launch
        .gpus
        .as_ref()
        .map(|gpus| gpus.iter().map(u32::to_string).collect::<Vec<_>>().join(","));
    command.envs(gpus.map(|gpus| ("CUDA_VISIBLE_DEVICES", gpus))).envs(&launch.env);
    command.stdin(Stdio::null()).stdout(std::io::stderr());
    #[cfg(unix)]
    command.process_group(0);
    command
}
