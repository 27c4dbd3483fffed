//! A server that a market runs, and must not leave behind.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail};
use tokio::{
    process::{Child, ChildStdin, Command},
    time::{Instant, sleep, timeout},
};

const START_LIMIT: Duration = Duration::from_secs(180);

pub(crate) struct Server {
    name: &'static str,
    child: Child,
    log: PathBuf,
    /// Held apart from the child, whose `wait` would close it.
    _input: Option<ChildStdin>,
}

pub(crate) fn unwritable(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

impl Server {
    pub(crate) fn spawn(name: &'static str, mut command: Command, folder: &Path) -> Result<Self> {
        let log = folder.join(format!("{name}.log"));
        let file = File::create(&log).with_context(|| unwritable(&log))?;
        command.stdin(Stdio::piped()).stdout(file.try_clone()?).stderr(file).kill_on_drop(true);
        let mut child = command.spawn().map_err(|error| anyhow!("cannot start {name}: {error}"))?;
        Ok(Self { name, _input: child.stdin.take(), child, log })
    }

    /// Waits for the log line that starts with `prefix`, and returns the rest of it. The server
    /// picks its own port and says it there, so two runs never race for one.
    pub(crate) async fn announcement(&mut self, prefix: &str) -> Result<String> {
        let deadline = Instant::now() + START_LIMIT;
        while Instant::now() < deadline {
            let log = fs::read(&self.log)?;
            let log = String::from_utf8_lossy(&log);
            if let Some(rest) = log
                .split_inclusive('\n')
                .find_map(|line| line.strip_prefix(prefix)?.strip_suffix('\n'))
            {
                return Ok(rest.trim().into());
            }
            tokio::select! {
                error = self.exited() => return Err(error),
                () = sleep(Duration::from_millis(50)) => {}
            }
        }
        bail!(
            "{} did not start within {} seconds. See {}",
            self.name,
            START_LIMIT.as_secs(),
            self.log.display()
        )
    }

    pub(crate) async fn exited(&mut self) -> anyhow::Error {
        let status = self
            .child
            .wait()
            .await
            .map_or_else(|error| error.to_string(), |status| status.to_string());
        anyhow!("{} stopped ({status}). See {}", self.name, self.log.display())
    }

    /// Asks first, because a wrapper script passes a request on and cannot pass a kill on.
    pub(crate) async fn stop(mut self) {
        #[cfg(unix)]
        if let Some(id) = self.child.id().and_then(|id| i32::try_from(id).ok()) {
            nix::sys::signal::kill(nix::unistd::Pid::from_raw(id), nix::sys::signal::SIGTERM).ok();
            timeout(Duration::from_secs(5), self.child.wait()).await.ok();
        }
        self.child.kill().await.ok();
    }
}
