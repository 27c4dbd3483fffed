//! An app, set up and run by the code blocks of its section in `docs/guides/apps.md`.

use std::{fs, os::unix::fs::symlink, path::PathBuf, time::Duration};

use tempfile::TempDir;
use tokio::process::Command;

use crate::support::{ROOT, Run};

pub(super) struct App {
    /// The recipe's `sh` blocks.
    commands: String,
    key: String,
    home: TempDir,
}

fn installed(path: &str) -> String {
    let path = format!("{ROOT}/tests/peers/apps/{path}");
    assert!(fs::exists(&path).unwrap(), "{path} is missing. Run scripts/test, which installs it");
    path
}

impl App {
    /// Writes each block that is no `sh` to the file that its first line names.
    pub(super) async fn set_up(heading: &str, key: &str) -> Self {
        let page = fs::read_to_string(format!("{ROOT}/docs/guides/apps.md")).unwrap();
        let mut sections = page.split("\n## ");
        let section = sections.find(|section| section.lines().next() == Some(heading)).unwrap();
        let home = tempfile::tempdir().unwrap();
        let mut app = Self { commands: String::new(), key: key.into(), home };
        for block in section.split("```").skip(1).step_by(2) {
            match block.split_once('\n').unwrap() {
                ("sh", commands) => app.commands += commands,
                (_, text) => app.write(text.split_whitespace().nth(1).unwrap(), text),
            }
        }
        symlink(installed("node_modules"), app.path("~/node_modules")).unwrap();
        fs::create_dir_all(app.path(".")).unwrap();
        app.succeed("git init").await;
        app
    }

    /// In the app's home after `~/`, and otherwise in the project that it works on.
    pub(super) fn path(&self, name: &str) -> PathBuf {
        match name.strip_prefix("~/") {
            Some(name) => self.home.path().join(name),
            None => self.home.path().join("project").join(name).components().collect(),
        }
    }

    pub(super) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    pub(super) fn remove_line(&self, name: &str, word: &str) {
        let text = fs::read_to_string(self.path(name)).unwrap();
        let line = text.split_inclusive('\n').find(|line| line.contains(word)).unwrap();
        self.write(name, text.replace(line, ""));
    }

    /// A shell that has the apps and the proxy's key, and nothing else of this process's settings.
    pub(super) fn shell(&self, commands: &str) -> Command {
        let arch = if cfg!(target_arch = "aarch64") { "arm64" } else { "x64" };
        let opencode = format!("node_modules/opencode-linux-{arch}/bin");
        let programs = ["node_modules/.bin", &opencode, "site-packages/bin"].map(installed);
        let mut shell = Command::new("sh");
        shell
            .args(["-ec", commands])
            .current_dir(self.path("."))
            .env_clear()
            .env("HOME", self.home.path())
            .env("PATH", format!("{}:{}", programs.join(":"), std::env::var("PATH").unwrap()))
            .env("PYTHONPATH", installed("site-packages"))
            .env("PROXY_KEY", &self.key)
            .kill_on_drop(true);
        shell
    }

    pub(super) async fn run(&self, commands: &str) -> Run {
        let run = Run::of(self.shell(commands), "");
        tokio::time::timeout(Duration::from_secs(600), run).await.expect("the app hangs")
    }

    /// What the commands print.
    pub(super) async fn succeed(&self, commands: &str) -> String {
        let Run { status, out, err } = self.run(commands).await;
        assert_eq!(status, 0, "{out}\n{err}");
        out
    }

    pub(super) async fn follow_recipe(&self) -> String {
        self.succeed(&self.commands).await
    }
}
