//! A child process and all that it starts, which keep the GPU's memory if they outlive it.

use std::io;

use tokio::process::{Child, Command};

/// Dropping it kills the whole group.
pub(crate) struct Process {
    pub(crate) child: Child,
    group: Option<u32>,
}

/// A command that does not inherit the provider's keys or database, nor `more_secrets`. A model's
/// code runs in it.
pub(crate) fn command(program: impl AsRef<std::ffi::OsStr>, more_secrets: &[&str]) -> Command {
    let mut command = Command::new(program);
    let secret = |name: &str| {
        ["INFERTAB_", "PG"].iter().chain(more_secrets).any(|start| name.starts_with(start))
    };
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_str().is_some_and(secret)) {
        command.env_remove(name);
    }
    #[cfg(unix)]
    command.process_group(0);
    command
}

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> io::Result<Self> {
        command.spawn().map(|child| Self { group: child.id(), child })
    }

    #[cfg(unix)]
    pub(crate) fn signal(&mut self, kill: bool) {
        use nix::sys::signal::{SIGKILL, SIGTERM, killpg};
        if let Some(group) = self.group.and_then(|group| i32::try_from(group).ok()) {
            killpg(nix::unistd::Pid::from_raw(group), if kill { SIGKILL } else { SIGTERM }).ok();
        }
    }

    #[cfg(not(unix))]
    pub(crate) fn signal(&mut self, _: bool) {
        self.group.take().map(|_| self.child.start_kill());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.signal(true);
    }
}
