//! Pinned npm packages, fetched and checked without Node.js.

use std::{path::Path, time::Duration};

use anyhow::{Result, anyhow, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use flate2::read::GzDecoder;
use infertab_bindings::root_cause;
use sha2::{Digest, Sha512};

use crate::Usdc;

const REGISTRY: &str = "https://registry.npmjs.org";
const SILENCE: Duration = Duration::from_secs(60);
const MOST_BYTES: usize = 256 << 20;

#[derive(Clone, Copy)]
pub(crate) struct Package {
    pub(crate) name: &'static str,
    pub(crate) version: &'static str,
    /// The SHA-512 of its archive, in base64.
    digest: &'static str,
}

pub(crate) const USDC: Package = Package {
    name: Usdc::PACKAGE,
    version: "1.0.0-orbit-alpha.2",
    digest: "g9SO/KD4QoIA5Mvo+wE7GDe3PwNtQ0IK3b+RNRClHKH2if4emneQtEj/eD0Tc32BuYzPRK5cbd4/lBjARo9izQ==",
};

/// By Rust's names for the system and the processor.
const ANVILS: [((&str, &str), Package); 5] = [
    anvil(
        ("linux", "x86_64"),
        "@foundry-rs/anvil-linux-amd64",
        "+XmShybEaxfCrr0OUUZwYEy2OnYZt5pHH9TzBtLv3+VrK0O/ANuNSVEahqNhKHlgX7GRJ59383ofNhxkRWIYTg==",
    ),
    anvil(
        ("linux", "aarch64"),
        "@foundry-rs/anvil-linux-arm64",
        "ykHJmFOGdBR8+9smOKBm9ZZDCCCkLQctiHOAddLvmYx9mPeBDMfq6jP51hKYsO5MG8ClPLSlWe+JpiXPjoXgBQ==",
    ),
    anvil(
        ("macos", "x86_64"),
        "@foundry-rs/anvil-darwin-amd64",
        "OgwzwY+FsGrsPyDv4mmbhOwARO8s37YHrm2qaNzgSH4VlKnXgJCrnoT7bpgOhLyBPtxXjBT8L2E3b79deesXRg==",
    ),
    anvil(
        ("macos", "aarch64"),
        "@foundry-rs/anvil-darwin-arm64",
        "JNeu3+A3f/npXLn8SR8EahVcqE7BpO9VQZMcPvSIy27/RNc1GsoEBvSLR99aSvt8sGKWAgNg/EzrtjAPq6mxcA==",
    ),
    anvil(
        ("windows", "x86_64"),
        "@foundry-rs/anvil-win32-amd64",
        "IeuBcmQ+AQKUxXA77czSVIfpST+KLBdXaL71JlK/h6e0DoP2CYnmVZn8WE/fuQfjAU2zaWw7PDXmq1kedbIUGA==",
    ),
];

const fn anvil<Platform>(
    on: Platform,
    name: &'static str,
    digest: &'static str,
) -> (Platform, Package) {
    (on, Package { name, version: "1.7.1", digest })
}

impl Package {
    /// This platform's.
    pub(crate) fn anvil() -> Option<Self> {
        let here = (std::env::consts::OS, std::env::consts::ARCH);
        ANVILS.into_iter().find(|(platform, _)| *platform == here).map(|(_, package)| package)
    }

    /// Leaves it in `folder/node_modules`, as npm would. A mirror is named as it is for npm.
    pub(crate) async fn install(self, folder: &Path) -> Result<()> {
        let mirror = ["npm_config_registry", "NPM_CONFIG_REGISTRY"].map(std::env::var);
        let mirror = mirror.into_iter().flatten().find(|url| !url.is_empty());
        self.unpack(&self.fetch(mirror.as_deref().unwrap_or(REGISTRY)).await?, folder)
    }

    async fn fetch(self, registry: &str) -> Result<Vec<u8>> {
        let Self { name, version, .. } = self;
        let file = name.rsplit('/').next().unwrap_or(name);
        let url = format!("{}/{name}/-/{file}-{version}.tgz", registry.trim_end_matches('/'));
        let failed = |error: reqwest::Error| {
            anyhow!(
                "cannot download {name} ({}). Check the network, or name a mirror in npm_config_registry",
                root_cause(&error.without_url())
            )
        };
        let http = reqwest::Client::builder().connect_timeout(SILENCE).read_timeout(SILENCE);
        let response = http.build()?.get(url).send().await.and_then(|it| it.error_for_status());
        let (mut response, mut archive) = (response.map_err(failed)?, Vec::new());
        while archive.len() < MOST_BYTES
            && let Some(piece) = response.chunk().await.map_err(failed)?
        {
            archive.extend_from_slice(&piece);
        }
        Ok(archive)
    }

    fn unpack(self, archive: &[u8], folder: &Path) -> Result<()> {
        ensure!(
            BASE64_STANDARD.encode(Sha512::digest(archive)) == self.digest,
            "what arrived as {} is not the pinned file, so it was not installed. Try again, or use another mirror",
            self.name
        );
        tar::Archive::new(GzDecoder::new(archive)).unpack(folder)?;
        let place = folder.join("node_modules").join(self.name);
        std::fs::create_dir_all(place.parent().unwrap_or(folder))?;
        Ok(std::fs::rename(folder.join("package"), place)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pins_are_those_that_the_contracts_are_tested_with() {
        let lock: serde_json::Value =
            serde_json::from_str(include_str!("../../package-lock.json")).unwrap();
        for Package { name, version, digest } in ANVILS.map(|it| it.1).into_iter().chain([USDC]) {
            let locked = &lock["packages"][format!("node_modules/{name}")];
            assert_eq!(locked["version"], version);
            assert_eq!(locked["integrity"], format!("sha512-{digest}"));
        }
    }

    #[test]
    fn another_file_than_the_pinned_one_is_not_unpacked() {
        let folder = tempfile::tempdir().unwrap();
        let error = USDC.unpack(b"something else", folder.path()).unwrap_err();
        assert!(error.to_string().contains("is not the pinned file"));
        assert_eq!(folder.path().read_dir().unwrap().count(), 0);
    }
}
