//! A PostgreSQL server of the test's own, and PgBouncer in front of it.

use std::{net::TcpStream, path::Path, process::Stdio};

use nix::{
    sys::signal::{Signal, kill},
    unistd::{Pid, Uid, User},
};
use sqlx::{Connection, PgConnection};
use tempfile::TempDir;
use tokio::process::{Child, Command};

use super::{World, eventually, free_port};

pub(crate) struct Postgres {
    port: u16,
    folder: TempDir,
    server: Option<Child>,
}

/// PostgreSQL refuses to run as root.
fn unprivileged() -> Option<User> {
    Uid::effective().is_root().then(|| User::from_name("nobody").unwrap().unwrap())
}

fn unprivileged_command(program: &Path, folder: &Path) -> Command {
    let mut command = Command::new(program);
    if let Some(user) = unprivileged() {
        command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
    }
    command.current_dir(folder).stdout(Stdio::null()).stderr(Stdio::null());
    command
}

fn program(name: &str, data: &Path) -> Command {
    let folder = std::env::var_os("INFERTAB_TEST_POSTGRES").unwrap_or_default();
    let mut command = unprivileged_command(&Path::new(&folder).join(name), data);
    command.arg("-D").arg(data);
    command
}

impl Postgres {
    /// Starts a server, and makes it the world's book.
    pub(crate) async fn start(world: &mut World) -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::os::unix::fs::chown(folder.path(), unprivileged().map(|user| user.uid.as_raw()), None)
            .unwrap();
        let made = program("initdb", folder.path())
            .args(["--auth=trust", "--username=test", "--no-sync", "--no-locale"])
            .status()
            .await;
        assert!(made.expect("run scripts/test, which finds or installs PostgreSQL").success());
        let mut postgres = Self { port: free_port(), folder, server: None };
        postgres.resume().await;
        world.toml = world.toml.replace("book.db", &postgres.url());
        world.set("lease_seconds = 3");
        postgres
    }

    pub(crate) fn url(&self) -> String {
        format!("postgres://test@127.0.0.1:{}/postgres", self.port)
    }

    /// Starts PgBouncer with its defaults but for `settings`, and returns it with its URL.
    pub(crate) async fn behind_pgbouncer(&self, settings: &str) -> (Child, String) {
        let (folder, server, port) = (self.folder.path(), self.port, free_port());
        let file = format!(
            "[databases]\n* = host=127.0.0.1 port={server}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
             unix_socket_dir =\nauth_type = trust\nauth_file = users\n{settings}\n"
        );
        std::fs::write(folder.join("users"), "\"test\" \"\"\n").unwrap();
        std::fs::write(folder.join("pgbouncer.ini"), file).unwrap();
        let program = std::env::var_os("INFERTAB_TEST_PGBOUNCER").unwrap_or("pgbouncer".into());
        let mut command = unprivileged_command(program.as_ref(), folder);
        let pooler = command.arg("pgbouncer.ini").kill_on_drop(true).spawn();
        let pooler = pooler.expect("run scripts/test, which finds or installs PgBouncer");
        eventually("PgBouncer starts", async || TcpStream::connect(("127.0.0.1", port)).is_ok())
            .await;
        (pooler, format!("postgres://test@127.0.0.1:{port}/postgres"))
    }

    pub(crate) async fn resume(&mut self) {
        let mut command = program("postgres", self.folder.path());
        self.server = Some(
            command
                .args(["-h", "127.0.0.1", "-k", "", "-p", &self.port.to_string()])
                .spawn()
                .unwrap(),
        );
        eventually("PostgreSQL starts", async || PgConnection::connect(&self.url()).await.is_ok())
            .await;
    }

    /// Stops at once, with no checkpoint, as in a crash.
    pub(crate) async fn crash(&mut self) {
        self.quit();
        self.server.take().unwrap().wait().await.unwrap();
    }

    fn quit(&self) {
        if let Some(id) = self.server.as_ref().and_then(Child::id) {
            kill(Pid::from_raw(id.try_into().unwrap()), Signal::SIGQUIT).unwrap();
        }
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.quit();
    }
}
