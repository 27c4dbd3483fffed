//! A large file to 0G Storage's stand-in nodes and back, with the command that users run.

use std::{
    fs::File,
    io::Write,
    process::Stdio,
    time::{Duration, Instant},
};

use infertab_protocol::storage::Content;
use rand::{RngCore, SeedableRng, rngs::StdRng};

use crate::{
    report::{Row, row},
    support::*,
};

const MEBIBYTES: usize = 1024;
const MOST_MEGABYTES: f64 = 128.0;

/// Its output, its peak memory in megabytes, and its megabytes a second.
async fn measure(cli: &Cli, arguments: &[&str]) -> (String, f64, f64) {
    let (began, mut peak) = (Instant::now(), 0.0f64);
    let mut child = cli.command(arguments).stdout(Stdio::piped()).spawn().unwrap();
    let path = format!("/proc/{}/status", child.id().unwrap());
    while child.try_wait().unwrap().is_none() {
        let status = std::fs::read_to_string(&path).unwrap_or_default();
        let kilobytes = status.split("VmHWM:").nth(1).and_then(|it| it.split_whitespace().next());
        peak = peak.max(kilobytes.map_or(0.0, |it| it.parse::<f64>().unwrap() * 1024.0 / 1e6));
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    let speed = (MEBIBYTES << 20) as f64 / 1e6 / began.elapsed().as_secs_f64();
    let output = child.wait_with_output().await.unwrap();
    assert!(output.status.success() && peak > 0.0 && peak < MOST_MEGABYTES, "{peak} MB");
    (String::from_utf8(output.stdout).unwrap().trim().into(), peak, speed)
}

pub(crate) async fn gibibyte() -> Vec<Row> {
    let anvil = Anvil::start().await;
    let network = StorageNetwork::on(&anvil, &["--unchecked"]).await;
    let path = |name: &str| network.folder.path().join(name);
    let (mut file, mut piece) = (File::create(path("large")).unwrap(), vec![0; 1 << 20]);
    let mut chance = StdRng::seed_from_u64(1);
    for _ in 0..MEBIBYTES {
        chance.fill_bytes(&mut piece);
        file.write_all(&piece).unwrap();
    }
    let (root, up, up_speed) =
        measure(&network.cli, &["storage", "upload", "large", "--encrypt"]).await;
    let download = ["storage", "download", &root, "copy", "--decrypt"];
    let (_, down, down_speed) = measure(&network.cli, &download).await;
    let content = |name| Content::read(File::open(path(name)).unwrap()).unwrap();
    assert_eq!(content("copy"), content("large"));
    vec![
        row("Peak memory to encrypt and upload 1 GiB", up, "MB"),
        row("Peak memory to download and decrypt it", down, "MB"),
        row("That upload", up_speed, "MB/s"),
        row("That download", down_speed, "MB/s"),
    ]
}
