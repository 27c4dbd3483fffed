//! Hashes, encrypts and decrypts a 1 GiB file, and fails if that takes 128 MB of memory.
//! `scripts/bench` runs it. It needs Linux, and 3 GiB in the temporary folder.
#![allow(clippy::print_stdout)]

use std::{
    error::Error,
    fs::{self, File},
    io::{self, Write},
    time::Instant,
};

use infertab_protocol::{
    B256,
    storage::Content,
    tuning::{
        archive,
        sealed::{Opener, Sealer},
    },
};

const MIB: u64 = 1024;
const LIMIT: u64 = 128_000_000;

fn timed<T>(what: &str, work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    let began = Instant::now();
    let result = work()?;
    println!("{what:8} {:5.1} s", began.elapsed().as_secs_f64());
    Ok(result)
}

fn main() -> Result<(), Box<dyn Error>> {
    let folder = tempfile::tempdir()?;
    let [plain, sealed, opened] =
        ["plain", "sealed", "opened"].map(|name| folder.path().join(name));
    let mut file = File::create(&plain)?;
    for number in 0..MIB {
        file.write_all(&number.to_le_bytes().repeat(1 << 17))?;
    }
    let secret = B256::repeat_byte(1);

    let content = timed("hash", || Content::read(File::open(&plain)?))?;
    timed("encrypt", || {
        let sealer = Sealer::new(File::create(&sealed)?, secret, B256::repeat_byte(2))?;
        let model = File::open(&plain).map(|file| ("model".into(), MIB << 20, file));
        archive::pack(sealer, [model])?.finish()
    })?;
    timed("decrypt", || {
        archive::unpack(Opener::new(File::open(&sealed)?, secret)?, |_, model| {
            io::copy(model, &mut File::create(&opened)?).map(drop)
        })
    })?;
    assert_eq!(Content::read(File::open(&opened)?)?, content);

    let status = fs::read_to_string("/proc/self/status")?;
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    let peak = peak.ok_or("the system does not say")?.trim().parse::<u64>()? * 1024;
    println!("peak memory {:.1} MB", peak as f64 / 1e6);
    assert!(peak < LIMIT);
    Ok(())
}
