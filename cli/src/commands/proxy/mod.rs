mod keys;
mod options;

use std::{io::IsTerminal, net::SocketAddr};

use anyhow::{Result, anyhow, ensure};
use clap::{Args, Subcommand};
use infertab_broker::{Builder, routing::LEDGER};
use infertab_proxy::{Access, parse_origin};
use serde_json::json;

use crate::{
    daemon::{LogFormat, allow_open_files, log_to},
    output::{Output, facts, money, note},
    settings::{RoutingFlags, Settings, parse_seller},
    signals,
};

const USUAL_ADDRESS: ([u8; 4], u16) = ([127, 0, 0, 1], 8402);

#[derive(Args)]
pub(crate) struct Proxy {
    #[command(subcommand)]
    command: Option<Manage>,
    /// Where to listen. Beyond loopback it needs an API key [default: 127.0.0.1:8402]
    #[arg(long, env = "INFERTAB_LISTEN", value_name = "ADDR", value_parser = parse_listen)]
    listen: Option<SocketAddr>,
    /// Let this origin call, such as http://localhost:3000 or vscode-webview://. It can be repeated
    #[arg(long, env = "INFERTAB_ALLOW_ORIGINS", value_name = "ORIGIN", value_delimiter = ',')]
    allow_origin: Vec<String>,
    /// Answer to this host name too. It can be repeated
    #[arg(long, env = "INFERTAB_ALLOW_HOSTS", value_name = "NAME", value_delimiter = ',')]
    allow_host: Vec<String>,
    #[command(flatten)]
    options: options::OptionFlags,
    #[command(flatten)]
    routing: RoutingFlags,
}

#[derive(Subcommand)]
enum Manage {
    /// Give each app an API key with a budget of its own
    #[command(subcommand)]
    Key(keys::Key),
    /// Use a provider again that was dropped for failing verification
    Readmit {
        /// The provider
        #[arg(value_parser = parse_seller)]
        provider: String,
    },
}

fn parse_listen(text: &str) -> Result<SocketAddr, &'static str> {
    let text = text.trim();
    let port = text.strip_prefix("localhost").unwrap_or(text).trim_start_matches(':').parse();
    port.map(|port| (USUAL_ADDRESS.0, port).into())
        .or_else(|_| text.parse())
        .map_err(|_| "it is a port, or an IP address and a port, as in 127.0.0.1:8402")
}

impl Proxy {
    pub(super) async fn run(self, settings: &Settings, output: Output) -> Result<()> {
        match self.command {
            Some(Manage::Key(command)) => {
                if !output.json && !matches!(command, keys::Key::Add(_)) {
                    settings.learn_currency().await;
                }
                command.run(&settings.journal().await?, output).await
            }
            Some(Manage::Readmit { provider }) => {
                ensure!(
                    settings.journal().await?.readmit(&provider).await?,
                    "{provider} is not dropped. `infertab doctor` shows who is"
                );
                output.result(
                    &json!({ "readmitted": provider }),
                    format!("{provider} can be used again."),
                );
                Ok(())
            }
            None => self.serve(settings, output).await,
        }
    }

    async fn serve(self, settings: &Settings, output: Output) -> Result<()> {
        let stored = &settings.proxy;
        let or_stored = |flags: Vec<String>, stored: &Vec<String>| {
            if flags.is_empty() { stored.clone() } else { flags }
        };
        let mut access = Access::default();
        access.hosts = or_stored(self.allow_host, &stored.allow_hosts);
        for origin in or_stored(self.allow_origin, &stored.allow_origins) {
            access.origins.push(parse_origin(&origin).map_err(|why| anyhow!("`{origin}`: {why}"))?);
        }
        let key = std::env::var("INFERTAB_PROXY_KEY").unwrap_or_default();
        access.key = Some(key.trim().to_owned()).filter(|key| !key.is_empty());
        let listen = stored.listen.as_deref().map(parse_listen).transpose();
        let listen = listen.map_err(|why| anyhow!("`listen` in config.toml: {why}"))?;
        let listen = self.listen.or(listen).unwrap_or(USUAL_ADDRESS.into());
        let options = self.options.over(stored)?;
        let allows_null = access.origins.iter().any(|origin| origin == "null");

        log_to(std::io::stderr, LogFormat::Text, std::io::stderr().is_terminal());
        allow_open_files();
        let rules = settings.rules(self.routing);
        let (broker, router) = settings.router(rules, Builder::pay_in_background).await?;
        let (_, daily_limit) = router.rules().limits_in(LEDGER);
        let stop = signals::stop_requested()?;
        let proxy =
            infertab_proxy::Proxy::bind(listen, router, access).await?.with_options(options);
        if allows_null && !proxy.needs_key() {
            note(
                "Any web page can pose as the origin `null` and spend your money. Make a key with `infertab proxy key add NAME`.",
            );
        }
        if let Some(broker) = broker
            && broker.chain().statement(broker.user()?).await?.is_none()
        {
            note(
                "This wallet has no ledger, so requests fail until you run `infertab ledger deposit AMOUNT`.",
            );
        }
        let (url, needs_key) = (format!("http://{}/v1", proxy.address()), proxy.needs_key());
        let summary = facts([
            ("Base URL", url.clone()),
            ("API key", if needs_key { "required" } else { "any" }.into()),
            ("Daily limit", money(daily_limit)),
        ]);
        output.result(
            &json!({"url": url, "needsKey": needs_key, "dailyLimit": daily_limit}),
            format!("{summary}\n\nReady, until Ctrl-C."),
        );
        proxy.serve(stop).await;
        Ok(())
    }
}
