//! A reader of one page of the manual, who types its `sh` blocks in order, in an empty home.

use std::{collections::VecDeque, fs, path::PathBuf};

use tempfile::TempDir;
use tokio::process::{Child, Command};

use super::{Cli, ROOT, Run, eventually};

pub(crate) struct Page {
    blocks: VecDeque<String>,
    /// The same user, for commands that are not on the page.
    pub(crate) cli: Cli,
    home: TempDir,
}

impl Page {
    /// `own` holds each example value of the page, with what this reader puts in its place.
    pub(crate) fn open(page: &str, own: &[(&str, &str)], variables: &[(&str, &str)]) -> Self {
        let text = fs::read_to_string(format!("{ROOT}/{page}")).unwrap();
        let text = own.iter().fold(text, |text, (example, own)| text.replace(example, own));
        let blocks = text.split("```").filter_map(|block| block.strip_prefix("sh\n"));
        let (home, command) = (tempfile::tempdir().unwrap(), Cli::built("infertab"));
        let path =
            [command.parent().unwrap().display().to_string(), std::env::var("PATH").unwrap()];
        let cli = Cli::in_folder(home.path())
            .without("INFERTAB_HOME")
            .with("HOME", home.path().display())
            .with("XDG_DATA_HOME", "")
            .with("XDG_CONFIG_HOME", "")
            .with("PATH", path.join(":"));
        let cli = variables.iter().fold(cli, |cli, (name, value)| cli.with(name, value));
        Self { blocks: blocks.map(String::from).collect(), cli, home }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    #[track_caller]
    fn next(&mut self, words: &str, prefix: &str) -> Command {
        let block = self.blocks.pop_front().unwrap();
        assert!(block.contains(words), "the next block has no `{words}`: {block}");
        self.cli.program("bash", &["-ec", &format!("{prefix}{block}")])
    }

    /// Runs the next block, which must hold `words`, and succeed.
    pub(crate) async fn run(&mut self, words: &str) -> Run {
        let run = Run::of(self.next(words, ""), "").await;
        assert_eq!(run.status, 0, "{words}: {run:?}");
        run
    }

    /// Starts the next block, which is one server, and waits until that prints `ready`.
    pub(crate) async fn start(&mut self, words: &str, ready: &str) -> Child {
        let path = self.path(&format!("{words}.log"));
        let (log, mut command) = (fs::File::create(&path).unwrap(), self.next(words, "exec "));
        let mut child = command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap();
        eventually(&format!("{words} says {ready}"), async || {
            let said = fs::read_to_string(&path).unwrap();
            assert!(child.try_wait().unwrap().is_none(), "{said}");
            said.contains(ready)
        })
        .await;
        child
    }

    #[track_caller]
    pub(crate) fn assert_done(&self) {
        assert!(self.blocks.is_empty(), "not run: {:?}", self.blocks);
    }
}
