//! Text that is piped in beside a prompt.

use std::{
    fs::File,
    io::{BufRead, IsTerminal, Seek, stderr, stdin, stdout},
    path::Path,
    time::Duration,
};

use anyhow::Result;
use tokio::{sync::oneshot, time::timeout};

use crate::{
    files,
    output::{note, spinner},
};

/// Programs often start a command with a pipe that they neither write to nor close.
const FIRST_BYTE: Duration = Duration::from_secs(5);

/// As in `while read line; do infertab chat "$line"; done <file`, where the rest is the loop's.
fn is_partly_read() -> bool {
    #[cfg(unix)]
    let input = std::os::fd::AsFd::as_fd(&stdin()).try_clone_to_owned();
    #[cfg(windows)]
    let input = std::os::windows::io::AsHandle::as_handle(&stdin()).try_clone_to_owned();
    input.and_then(|input| File::from(input).stream_position()).is_ok_and(|read| read > 0)
}

/// All of standard input, or nothing if that is a terminal. A person can see a wait and end it, so
/// only a program's pipe is given up on, unless it `waits`.
pub(super) async fn text(waits: bool) -> Result<String> {
    if stdin().is_terminal() || (!waits && is_partly_read()) {
        return Ok(String::new());
    }
    let (begun, beginning) = oneshot::channel();
    // The runtime would wait for a thread of its own, and this one may never end.
    std::thread::spawn(|| begun.send(stdin().lock().fill_buf().is_ok()));
    let is_watched = stdout().is_terminal() && stderr().is_terminal();
    let patience = if waits || is_watched { Duration::MAX } else { FIRST_BYTE };
    let wait = spinner("Waiting for piped text");
    match timeout(patience, beginning).await {
        Ok(Ok(true)) => files::read_input(Path::new("-")),
        // It is closed, or cannot be read, as under `nohup`.
        Ok(_) => Ok(String::new()),
        Err(_) => {
            drop(wait);
            note(format!(
                "warning: nothing was piped in for {} seconds, so the prompt goes alone. To wait longer give --stdin, and not to wait close standard input",
                FIRST_BYTE.as_secs()
            ));
            Ok(String::new())
        }
    }
}
