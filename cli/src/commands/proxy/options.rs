//! The flags for how the proxy treats requests.

use std::{num::NonZeroU32, time::Duration};

use anyhow::{Result, anyhow};
use clap::Args;
use infertab_proxy::Options;

use crate::settings::ProxyFile;

#[derive(Args)]
pub(super) struct OptionFlags {
    /// Let a name stand for a model. A * at its end matches any rest. It can be repeated
    #[arg(long, env = "INFERTAB_ALIASES", value_name = "NAME=MODEL", value_delimiter = ',')]
    alias: Vec<String>,
    /// Leave this request field or type of tool out, where it would be refused. It can be repeated
    #[arg(long, env = "INFERTAB_IGNORE", value_name = "NAME", value_delimiter = ',')]
    ignore: Vec<String>,
    /// The largest request, once inflated [default: 32]
    #[arg(long, env = "INFERTAB_MAX_REQUEST_MIB", value_name = "MIB")]
    max_request_mib: Option<NonZeroU32>,
    /// The longest that a request may take to arrive [default: 60]
    #[arg(long, env = "INFERTAB_UPLOAD_TIMEOUT", value_name = "SECONDS")]
    upload_timeout: Option<NonZeroU32>,
    /// The memory for responses that later requests may name. 0 stores none [default: 128]
    #[arg(long, env = "INFERTAB_STORE_MIB", value_name = "MIB")]
    store_mib: Option<u32>,
    /// The longest silence towards an app, once its response has begun [default: 10]
    #[arg(long, env = "INFERTAB_KEEP_ALIVE", value_name = "SECONDS")]
    keep_alive: Option<NonZeroU32>,
    /// How long a response's status waits for the answer [default: 45 for a stream, else 280 to 900]
    #[arg(long, env = "INFERTAB_STATUS_WAIT", value_name = "SECONDS")]
    status_wait: Option<NonZeroU32>,
}

impl OptionFlags {
    pub(super) fn over(self, stored: &ProxyFile) -> Result<Options> {
        let seconds = |flag: Option<NonZeroU32>, stored, default| {
            flag.or(stored).map_or(default, |seconds| Duration::from_secs(seconds.get().into()))
        };
        let bytes = |mib: u32| (mib as usize).saturating_mul(1 << 20);
        let mut options = Options::default();
        let largest = self.max_request_mib.or(stored.max_request_mib);
        options.max_request_bytes =
            largest.map_or(options.max_request_bytes, |mib| bytes(mib.get()));
        options.store_bytes =
            self.store_mib.or(stored.store_mib).map_or(options.store_bytes, bytes);
        options.upload_timeout =
            seconds(self.upload_timeout, stored.upload_timeout, options.upload_timeout);
        options.keep_alive = seconds(self.keep_alive, stored.keep_alive, options.keep_alive);
        options.stream_status_wait =
            seconds(self.status_wait, stored.status_wait, options.stream_status_wait);
        options.whole_status_wait =
            self.status_wait.or(stored.status_wait).map(|_| options.stream_status_wait);
        options.ignore = if self.ignore.is_empty() { stored.ignore.clone() } else { self.ignore };
        let aliases: Vec<_> = match self.alias.is_empty() {
            true => stored.aliases.iter().map(|(name, model)| (&**name, &**model)).collect(),
            false => self
                .alias
                .iter()
                .map(|alias| alias.split_once('=').unwrap_or((alias, "")))
                .collect(),
        };
        for (name, model) in aliases {
            options.aliases.add(name, model).map_err(|why| anyhow!("the alias `{name}`: {why}"))?;
        }
        Ok(options)
    }
}
