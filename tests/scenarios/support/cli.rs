//! The built `infertab` command, run as a user runs it.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use serde_json::Value;
use tempfile::TempDir;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    process::{Child, Command},
};

use super::{PROVIDER, ROOT, World, key};

#[derive(Clone)]
pub(crate) struct Cli {
    pub(crate) environment: BTreeMap<String, String>,
    folder: PathBuf,
}

#[derive(Debug)]
pub(crate) struct Run {
    pub(crate) status: i32,
    pub(crate) out: String,
    pub(crate) err: String,
}

impl Run {
    pub(crate) async fn of(mut command: Command, input: &str) -> Self {
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        child.stdin.take().unwrap().write_all(input.as_bytes()).await.ok();
        let output = child.wait_with_output().await.unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self {
            status: output.status.code().unwrap(),
            out: text(output.stdout),
            err: text(output.stderr),
        }
    }

    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        assert_eq!(self.status, 0, "{self:?}");
        serde_json::from_str(&self.out).unwrap()
    }

    /// It has succeeded, with all of these on one stream or the other.
    #[track_caller]
    pub(crate) fn says(&self, phrases: &[&str]) {
        let is_said = |words: &&str| self.out.contains(words) || self.err.contains(words);
        assert!(self.status == 0 && phrases.iter().all(is_said), "wanted {phrases:?} in {self:?}");
    }

    #[track_caller]
    pub(crate) fn fails_with(&self, words: &str) {
        assert!(self.status == 2 && self.err.contains(words), "wanted `{words}` in {self:?}");
        assert!(!self.err.contains("panicked") && !self.err.contains("revert"), "{self:?}");
    }
}

impl Cli {
    pub(crate) fn in_folder(folder: &Path) -> Self {
        Self { environment: BTreeMap::new(), folder: folder.into() }
            .with("INFERTAB_HOME", folder.join("home").display())
    }

    /// User 1, with coins and no ledger.
    pub(crate) async fn of(world: &World) -> Self {
        world.anvil.funded(1).await;
        Self::in_folder(world.folder.path())
            .with("INFERTAB_RPC_URL", &world.anvil.url)
            .with("INFERTAB_LEDGER", world.chain.ledger())
            .with("INFERTAB_PRIVATE_KEY", key(1).to_bytes())
    }

    /// The world's provider, on the world's file as it is now.
    pub(crate) fn of_seller(world: &World) -> Self {
        std::fs::write(world.path("provider.toml"), &world.toml).unwrap();
        Self::in_folder(world.folder.path())
            .with("INFERTAB_RPC_URL", &world.anvil.url)
            .with("INFERTAB_LEDGER", world.chain.ledger())
            .with("INFERTAB_PROVIDER_KEY", key(PROVIDER).to_bytes())
            .with("INFERTAB_PROVIDER_CONFIG", "provider.toml")
    }

    pub(crate) fn with(&self, name: &str, value: impl ToString) -> Self {
        let mut cli = self.clone();
        cli.environment.insert(name.into(), value.to_string());
        cli
    }

    pub(crate) fn without(&self, name: &str) -> Self {
        let mut cli = self.clone();
        cli.environment.remove(name);
        cli
    }

    /// A program that `cargo test --workspace` builds beside this test.
    pub(crate) fn built(name: &str) -> PathBuf {
        let test = std::env::current_exe().unwrap();
        let profile = test.ancestors().nth(2).unwrap();
        // With a `build-dir`, tests lie there and programs in the target folder.
        let target =
            std::env::var_os("CARGO_TARGET_DIR").map(|target| Path::new(ROOT).join(target));
        let path =
            target.map_or(profile.into(), |target| target.join(profile.file_name().unwrap()));
        let path = path.join(name);
        assert!(path.is_file(), "{} is missing. Run scripts/test, which builds it", path.display());
        path
    }

    pub(crate) fn program(&self, program: impl AsRef<Path>, arguments: &[&str]) -> Command {
        let mut command = Command::new(program.as_ref());
        for (name, _) in std::env::vars()
            .filter(|(name, _)| name.starts_with("INFERTAB_") && name != "INFERTAB_CACHE")
        {
            command.env_remove(name);
        }
        command
            .args(arguments)
            .envs(&self.environment)
            .current_dir(&self.folder)
            .kill_on_drop(true);
        command
    }

    pub(crate) fn command(&self, arguments: &[&str]) -> Command {
        self.program(Self::built("infertab"), arguments)
    }

    pub(crate) async fn run(&self, arguments: &[&str]) -> Run {
        self.feed(arguments, "").await
    }

    pub(crate) async fn feed(&self, arguments: &[&str], input: &str) -> Run {
        Run::of(self.command(arguments), input).await
    }

    pub(crate) async fn json(&self, arguments: &[&str]) -> Value {
        self.run(&[arguments, &["--json"]].concat()).await.json()
    }

    /// Runs on a terminal, at which `typed` is typed. Both streams come back in `out`.
    pub(crate) async fn at_terminal(&self, arguments: &[&str], typed: &str) -> Run {
        let host =
            "import os, pty, sys; sys.exit(os.waitstatus_to_exitcode(pty.spawn(sys.argv[1:])))";
        let mut command = self.program("python3", &["-c", host]);
        command.arg(Self::built("infertab")).args(arguments).env("TERM", "xterm");
        Run::of(command, typed).await
    }

    /// Sends SIGTERM to a process that the test started, and waits for it.
    pub(crate) async fn terminate(child: &mut Child) -> i32 {
        signal(child);
        child.wait().await.unwrap().code().unwrap()
    }
}

fn signal(child: &Child) {
    if let Some(id) = child.id() {
        kill(Pid::from_raw(id.try_into().unwrap()), Signal::SIGTERM).unwrap();
    }
}

/// A running `infertab provider serve` on the world's file, which logs to `gateway.log`.
pub(crate) struct Gateway {
    pub(crate) child: Child,
    pub(crate) url: String,
}

impl Gateway {
    /// Like a service manager, it starts the command again when it gives up.
    pub(crate) async fn start(world: &World) -> Self {
        let folder = world.folder.path();
        std::fs::write(folder.join("provider.toml"), &world.toml).unwrap();
        let cli = Cli::in_folder(folder)
            .with("INFERTAB_RPC_URL", &world.provider_rpc.url)
            .with("INFERTAB_LEDGER", world.chain.ledger())
            .with("INFERTAB_PROVIDER_KEY", key(PROVIDER).to_bytes())
            .with("INFERTAB_LOG", "trace");
        for _ in 0..100 {
            let log = std::fs::File::options()
                .create(true)
                .append(true)
                .open(folder.join("gateway.log"))
                .unwrap();
            let mut command = cli.command(&["provider", "serve", "--config", "provider.toml"]);
            command.envs(world.environment.clone());
            let mut child = command.stdout(Stdio::piped()).stderr(log).spawn().unwrap();
            if let Some(line) =
                BufReader::new(child.stdout.as_mut().unwrap()).lines().next_line().await.unwrap()
            {
                return Self {
                    url: format!(
                        "http://{}",
                        line.rsplit(' ').next().unwrap().trim_end_matches('.')
                    ),
                    child,
                };
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        panic!("the gateway does not start: {:?}", Self::log(world).lines().last());
    }

    pub(crate) fn log(world: &World) -> String {
        std::fs::read_to_string(world.folder.path().join("gateway.log")).unwrap()
    }
}

/// A running `infertab dev`, in a folder with a space in its name.
pub(crate) struct Dev {
    pub(crate) cli: Cli,
    pub(crate) child: Child,
    pub(crate) folder: TempDir,
}

impl Dev {
    pub(crate) async fn start(arguments: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut cli = Cli::in_folder(folder.path());
        let mut command = cli.command(&[&["dev", "--dir", "dev dir"], arguments].concat());
        let mut child = command.kill_on_drop(false).stdout(Stdio::null()).spawn().unwrap();
        while !folder.path().join("dev dir/env").exists() {
            assert!(child.try_wait().unwrap().is_none(), "infertab dev stopped");
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        let sourced = Run::of(cli.program("sh", &["-c", ". './dev dir/env' && env"]), "").await;
        let pairs = sourced
            .out
            .lines()
            .filter(|line| line.starts_with("INFERTAB_"))
            .filter_map(|line| line.split_once('='));
        cli.environment.extend(pairs.map(|(name, value)| (name.into(), value.into())));
        Self { cli, child, folder }
    }

    /// The model's file.
    pub(crate) fn weights(&self) -> PathBuf {
        let log = std::fs::read_to_string(self.folder.path().join("dev dir/engine.log")).unwrap();
        log.lines().find_map(|line| line.strip_prefix("weights at ")).unwrap().into()
    }

    pub(crate) fn engine_url(&self) -> String {
        let file = self.folder.path().join("dev dir/home/provider.toml");
        let config = std::fs::read_to_string(file).unwrap();
        let url = config.lines().find_map(|line| line.strip_prefix("engine_url = "));
        url.unwrap().trim_matches('"').into()
    }
}

impl Drop for Dev {
    fn drop(&mut self) {
        signal(&self.child);
    }
}
