//! Where to start, and which settings each command's help shows. Every command accepts them all.

use clap::{Args, Command, error::ErrorKind};

use crate::settings::Flags;

pub(crate) const START: &str = "\
infertab buys and sells AI inference on a prepaid on-chain tab.

Try it, with test money on this machine
  infertab dev --usdc       Start a chain, a small model and a provider

Buy
  infertab init             Choose a network, and make and fund a wallet
  infertab services         See the models, their prices and who is up
  infertab chat -m MODEL    Ask a model. Each answer is verified, then paid for
  infertab proxy            Give any app a local OpenAI endpoint

Sell
  infertab provider init    Find your vLLM, llama.cpp or Ollama, and set prices
  infertab provider serve   List it, and serve customers

`infertab doctor` finds what is wrong, and `infertab --help` lists every command.
";

const MORE: &str = "Other settings are accepted too. `infertab config --help` lists them all.";

/// The ids of settings, with spaces between them.
const ALWAYS: &str = "json";
const CHAIN: &str = "networks rpc_url ledger";
const KEY: &str = "keystore account password_file";
const GAS: &str = "max_fee";
const SPENDING: &str = "top_up request_limit daily_limit budget";
const QUOTES: &str = "measurements allow_tcb attestation_root";

/// The settings that matter to a command and to those under it. The longest path that fits counts.
const SHOWN: &[(&str, &[&str])] = &[
    ("", &["home networks"]),
    ("init", &[CHAIN, KEY, "home daily_limit"]),
    ("dev", &[]),
    ("deploy", &["networks rpc_url", KEY, GAS]),
    ("wallet", &["home", KEY]),
    ("wallet address", &["home keystore account"]),
    ("ledger", &[CHAIN, KEY, GAS]),
    ("ledger show", &[CHAIN, "keystore account"]),
    ("ledger grants", &[CHAIN, "keystore account"]),
    ("ledger leave", &[CHAIN, KEY, "relay_fee"]),
    ("services", &[CHAIN, "relays"]),
    ("headers", &[CHAIN, KEY, SPENDING]),
    ("verify", &[CHAIN, KEY, "tokenizers token_tolerance"]),
    ("settle", &[CHAIN, KEY, "budget"]),
    (
        "chat",
        &[
            "networks password_file require_attestation require_signed keep_answers require",
            SPENDING,
        ],
    ),
    (
        "proxy",
        &[
            "networks password_file require_attestation require_signed keep_answers require",
            SPENDING,
        ],
    ),
    ("proxy key", &["home"]),
    ("proxy readmit", &["home"]),
    ("usage", &["home"]),
    ("usage reconcile", &["home", CHAIN]),
    ("doctor", &[CHAIN, KEY]),
    (
        "nostr",
        &[
            "relays lightning_network coins_per_sat max_quote trust require_nip05 request_limit daily_limit",
        ],
    ),
    ("zerog", &["networks network_rpc_url network_max_fee", KEY]),
    ("zerog attest", &["networks network_rpc_url pccs", QUOTES]),
    ("zerog finetune", &["networks network_rpc_url job_limit skip_quotes indexer", KEY]),
    ("finetune", &["networks password_file job_limit require_attestation indexer"]),
    ("finetune services", &[CHAIN]),
    ("audit", &["home"]),
    ("dataset", &[]),
    ("storage", &[]),
    ("storage upload", &["networks network_rpc_url indexer storage_fee_limit", KEY]),
    ("storage download", &["networks indexer allow_private_addresses", KEY]),
    ("attest", &[CHAIN, QUOTES]),
    ("provider", &[CHAIN, KEY, GAS]),
    ("provider init", &["home networks"]),
    ("provider check", &["home"]),
    ("provider status", &[CHAIN]),
    ("provider backup", &["home"]),
    ("provider move", &["home"]),
    ("completions", &[]),
];

pub(crate) fn is_asked_for(error: &clap::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::DisplayHelp | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand
    )
}

/// The same commands, each of which hides the settings that do not matter to it.
pub(crate) fn focused(mut command: Command) -> Command {
    // This gives each command its own copy of the settings.
    command.build();
    focus(command, "", &Flags::augment_args(Command::new("settings")))
}

fn focus(command: Command, path: &str, settings: &Command) -> Command {
    if path == "config" {
        return command;
    }
    let fitting =
        SHOWN.iter().filter(|(start, _)| format!("{path} ").starts_with(&format!("{start} ")));
    let groups = fitting.max_by_key(|(start, _)| start.len()).map_or(&[][..], |(_, groups)| groups);
    let shown: Vec<_> = groups.iter().chain([&ALWAYS]).flat_map(|group| group.split(' ')).collect();
    let is_idle =
        |id: &str| !shown.contains(&id) && settings.get_arguments().any(|it| it.get_id() == id);
    command
        .after_help(MORE)
        .mut_args(|flag| if is_idle(flag.get_id().as_str()) { flag.hide(true) } else { flag })
        .mut_subcommands(|inner| {
            let path = format!("{path} {}", inner.get_name());
            focus(inner, path.trim_start(), settings)
        })
}

#[cfg(test)]
pub(crate) fn assert_fits(root: &Command) {
    let find = |path: &str| path.split_whitespace().try_fold(root, Command::find_subcommand);
    for (path, groups) in SHOWN {
        assert!(find(path).is_some(), "{path}");
        for id in groups.iter().flat_map(|group| group.split(' ')) {
            assert!(root.get_arguments().any(|flag| flag.get_id() == id), "{id}");
        }
    }
    for name in root.get_subcommands().map(Command::get_name).filter(|name| *name != "config") {
        assert!(SHOWN.iter().any(|(path, _)| *path == name), "{name}");
    }
}
