//! A network of its own for one test. Apps call home, and the docs name fixed ports.

use std::{env, fs};

use tokio::{
    io::copy_bidirectional,
    net::{TcpListener, TcpStream},
    process::Command,
};

use super::{ROOT, Run, foundry};

const INSIDE: &str = "SCENARIO_IN_NAMESPACE";

pub(crate) fn is_inside() -> bool {
    env::var_os(INSIDE).is_some()
}

/// Runs the calling test again in a namespace with only loopback, and `scenario` there.
pub(crate) async fn offline(scenario: impl Future<Output = ()>) {
    if is_inside() {
        assert_eq!(other_interfaces(), [""; 0], "the namespace has more than loopback");
        return scenario.await;
    }
    let test = std::thread::current().name().unwrap().to_owned();
    // `infertab dev` could not install anvil from there.
    let path =
        format!("{}:{}", foundry("anvil").parent().unwrap().display(), env::var("PATH").unwrap());
    // Codex keeps a folder for each user id in /tmp, so a user who passed as root would clash.
    let mut command = Command::new("unshare");
    command
        .args([
            "--map-current-user",
            "--keep-caps",
            "--net",
            "python3",
            &format!("{ROOT}/tests/peers/apps/loopback.py"),
        ])
        .arg(env::current_exe().unwrap())
        .args([&test, "--exact", "--include-ignored"])
        .envs([(INSIDE, "1"), ("PATH", &path)]);
    let Run { status, out, err } = Run::of(command, "").await;
    assert!(!err.starts_with("unshare:"), "{err}These tests need user namespaces. Allow them");
    assert!(status == 0 && out.contains("ok. 1 passed"), "{out}{err}");
}

/// Makes the server at `url` answer on a fixed `port` too, which only a namespace has free for sure.
pub(crate) async fn also_on_port(port: u16, url: &str) {
    assert!(is_inside());
    let server = reqwest::Url::parse(url).unwrap().authority().to_owned();
    let listener = TcpListener::bind(("127.0.0.1", port)).await.unwrap();
    tokio::spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            let mut server = TcpStream::connect(&server).await.unwrap();
            tokio::spawn(async move { copy_bidirectional(&mut client, &mut server).await });
        }
    });
}

/// Those beside loopback with a route or an address. Some kernels put idle tunnels in every namespace.
fn other_interfaces() -> Vec<String> {
    let routes = fs::read_to_string("/proc/net/route").unwrap();
    let addresses = fs::read_to_string("/proc/net/if_inet6").unwrap_or_default();
    let routed = routes.lines().skip(1).filter_map(|line| line.split_whitespace().next());
    let addressed = addresses.lines().filter_map(|line| line.split_whitespace().last());
    routed.chain(addressed).filter(|name| *name != "lo").map(String::from).collect()
}
