//! The mistakes that the types alone let through.

use std::{collections::HashSet, fmt, ops::Range};

use toml::de::DeTable;

use super::{Config, FineTuning, Location, ServiceType, Storage, is_http};

const VERSION: u32 = 1;

pub(super) struct Mistake {
    /// Keys and list indexes, joined by dots.
    path: String,
    rule: &'static str,
}

impl Mistake {
    /// Where the key stands in the file or, when it is absent, the table that should hold it.
    pub(super) fn span_in(&self, text: &str) -> Option<Range<usize>> {
        let document = DeTable::parse(text).ok()?;
        let mut steps = self.path.split('.');
        let mut value = document.get_ref().get(steps.next()?)?;
        for step in steps {
            let inner = step
                .parse::<usize>()
                .map_or_else(|_| value.get_ref().get(step), |index| value.get_ref().get(index));
            value = inner.unwrap_or(value);
        }
        Some(value.span())
    }
}

impl fmt::Display for Mistake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}` {}", self.path.rsplit('.').next().unwrap_or_default(), self.rule)
    }
}

pub(super) fn require(
    holds: bool,
    path: impl Into<String>,
    rule: &'static str,
) -> Result<(), Mistake> {
    if holds { Ok(()) } else { Err(Mistake { path: path.into(), rule }) }
}

pub(super) fn check(config: &Config) -> Result<(), Mistake> {
    require(
        config.version == VERSION,
        "version",
        "must be 1. A later version needs a later infertab",
    )?;
    require(config.chain.poll_ms.get() >= 10, "chain.poll_ms", "must be at least 10")?;
    require(config.chain.confirmations <= 256, "chain.confirmations", "must be at most 256")?;
    let lag = config.chain.lag_seconds.unwrap_or_default();
    require(lag <= 30, "chain.lag_seconds", "must be at most 30")?;
    let fresh = config.chain.poll_ms.get() < u64::from(config.chain.stale_seconds.get()) * 1000;
    require(fresh, "chain.poll_ms", "must be shorter than `stale_seconds`")?;
    if let Some(url) = &config.public_url {
        let plain = is_http(url) && url.username().is_empty() && url.as_str().len() <= 160;
        require(plain, "public_url", "must be a plain http or https URL of at most 160 bytes")?;
    } else {
        require(
            !config.listen.ip().is_unspecified(),
            "listen",
            "is no address that customers can use. Set `public_url` too",
        )?;
        require(
            matches!(config.book, Location::File(_)),
            "book",
            "is shared by replicas, which need one `public_url`. Set it",
        )?;
    }

    let (mut names, mut ports) = (HashSet::new(), HashSet::from([config.listen.port()]));
    for (index, service) in config.services.iter().enumerate() {
        let at = |key: &str| format!("service.{index}.{key}");
        check_name(&service.name, at("name"))?;
        require(names.insert(&service.name), at("name"), "is also the name of an earlier service")?;
        require((1..=128).contains(&service.model.len()), at("model"), "must be 1 to 128 bytes")?;
        let engines = service.engine_urls.len() + service.launches.len();
        require(
            engines > 0,
            at("engine_url"),
            "is needed, unless the service has a [[service.launch]]",
        )?;
        match (&service.weights_id, &service.quantization) {
            (Some(_), None) => require(false, at("weights_id"), "needs `quantization` beside it")?,
            (None, Some(_)) => require(false, at("quantization"), "needs `weights_id` beside it")?,
            (_, name) => require(
                name.iter().all(|name| infertab_protocol::ModelStatement::is_quantization(name)),
                at("quantization"),
                "must be a name such as bf16 or Q4_K_M",
            )?,
        }
        let prices = service.prices();
        require(
            prices.cached_input <= prices.input,
            at("cached_input_price"),
            "must not be above `input_price`",
        )?;
        for (number, launch) in service.launches.iter().enumerate() {
            let at = |key: &str| at(&format!("launch.{number}.{key}"));
            require(ports.insert(launch.port.get()), at("port"), "is already used in this file")?;
            require(!launch.command.is_empty(), at("command"), "must name a program")?;
            let share =
                launch.gpu_memory_utilization.is_none_or(|share| share > 0.0 && share <= 1.0);
            require(share, at("gpu_memory_utilization"), "must be above 0 and at most 1")?;
        }
    }
    if let Some(attestation) = &config.attestation {
        let agent = &attestation.agent;
        let usable = agent.starts_with('/') || agent.parse().is_ok_and(|url| is_http(&url));
        require(usable, "attestation.agent", "must be the full path of a socket, or an http URL")?;
        require(is_http(&attestation.pccs), "attestation.pccs", "must be an http or https URL")?;
    }
    config.fine_tuning.as_ref().map_or(Ok(()), |tuning| check_tuning(config, tuning))
}

fn check_name(name: &str, path: String) -> Result<(), Mistake> {
    let plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
    require(
        plain && name.len() <= 64 && name.starts_with(char::is_alphanumeric),
        path,
        "must be at most 64 ASCII letters, digits, dots, hyphens and underscores, and start with a letter or digit",
    )
}

fn check_tuning(config: &Config, tuning: &FineTuning) -> Result<(), Mistake> {
    let at = |key: &str| format!("fine_tuning.{key}");
    check_name(&tuning.name, at("name"))?;
    require(tuning.share_percent <= 50, at("share_percent"), "must be at most 50")?;
    require(tuning.collect_hours.get() <= 720, at("collect_hours"), "must be at most 720")?;
    require(tuning.slots.get() <= 256, at("slots"), "must be at most 256")?;
    let is_even = |gpus: &Vec<u32>| !gpus.is_empty() && gpus.len() as u32 % tuning.slots == 0;
    let advice = "must name the same number of GPUs for each of the `slots`";
    require(tuning.gpus.as_ref().is_none_or(is_even), at("gpus"), advice)?;
    require(
        tuning.trainer.as_ref().is_none_or(|words| !words.is_empty()),
        at("trainer"),
        "must name a program",
    )?;
    require(tuning.quota.gpu_type.len() <= 64, at("quota.gpu_type"), "must be at most 64 bytes")?;
    require(
        (1..=16).contains(&tuning.models.len()),
        at("model"),
        "must be given 1 to 16 times, as [[fine_tuning.model]]",
    )?;
    if let Storage::Folder(folder) = &tuning.storage {
        require(*folder != tuning.work, at("work"), "must not be the `storage` folder")?;
    }
    let (mut names, mut folders) = (HashSet::new(), HashSet::new());
    for (index, model) in tuning.models.iter().enumerate() {
        let at = |key: &str| at(&format!("model.{index}.{key}"));
        require((1..=128).contains(&model.name.len()), at("name"), "must be 1 to 128 bytes")?;
        require(names.insert(&model.name), at("name"), "is also the name of an earlier model")?;
        require(
            folders.insert(&model.weights),
            at("weights"),
            "is also the folder of an earlier model",
        )?;
        let serves = |name: &String| {
            config.services.iter().any(|service| {
                service.name == *name && service.service_type == ServiceType::Chatbot
            })
        };
        require(
            model.serve_on.as_ref().is_none_or(serves),
            at("serve_on"),
            "must name a chatbot [[service]] of this file",
        )?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    const CLEAN: &str = r#"version = 1
listen = "127.0.0.1:0"
book = "book.db"
[[service]]
name = "chat"
model = "m"
engine_url = "http://127.0.0.1:8000/v1"
input_price = "1e-6"
output_price = 2
"#;

    #[test]
    fn a_file_saved_on_windows_loads_like_a_clean_one() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("provider.toml");
        let load = |bytes: &[u8]| {
            std::fs::write(&path, bytes).unwrap();
            Config::load(&path).unwrap()
        };
        let clean = load(CLEAN.as_bytes());
        assert_eq!(clean.book, Location::File(folder.path().join("book.db")));
        let prices = clean.services[0].prices();
        assert_eq!(
            (prices.cached_input.units(), prices.output.units()),
            (10u128.pow(12), 2 * 10u128.pow(18))
        );

        let windows = format!("\u{feff}{}", CLEAN.replace('\n', "\r\n"));
        let wide: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [windows.as_bytes(), &wide] {
            assert_eq!(format!("{:?}", load(bytes)), format!("{clean:?}"));
        }
    }

    #[test]
    fn a_price_per_million_tokens_is_the_same_price_and_one_that_is_far_off_is_doubted() {
        let load = |from, to| Config::parse(&CLEAN.replace(from, to), Path::new("p.toml")).unwrap();
        let clean = load("", "");
        for line in ["_per_million = \"1\"", "_per_million = 1", "_per_million = 1.0"] {
            assert_eq!(load(" = \"1e-6\"", line).services[0].prices(), clean.services[0].prices());
        }
        let currency = infertab_protocol::Currency::default();
        assert!(clean.doubts(&currency)[0].contains("2000000 coins per million tokens looks"));
        assert_eq!(load("output_price", "output_price_per_million").doubts(&currency), [""; 0]);
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        let second = format!("output_price = 2\n{}", &CLEAN[CLEAN.find("[[").unwrap()..]);
        for (from, to, cause) in [
            ("\"1e-6\"", "0.000001", "line 8: put the amount in quotes"),
            ("\"1e-6\"", "\"1,5\"", "line 8: a comma"),
            (" = \"1e-6\"", "_per_million = \"1e-13\"", "line 8: too many decimals"),
            (
                "= 2\n",
                "= 2\noutput_price_per_million = 2",
                "line 10: give `output_price_per_million` or",
            ),
            ("model", "modle", "line 6: unknown field `modle`"),
            ("\"chat\"", "\"..\"", "line 5: `name` must"),
            ("\"http://127.0.0.1:8000/v1\"", "[\"localhost:8000\"]", "line 7: `engine_url` must"),
            ("engine_url", "# engine_url", "line 4: `engine_url` is needed"),
            ("127.0.0.1:0", "0.0.0.0:80", "line 2: `listen` is no address"),
            ("= 2\n", "= 2\nweights_id = \"hf:a/b@main\"", "line 10: weights are `sha256:`"),
            ("= 2\n", "= 2\nquantization = \"fp8\"", "line 10: `quantization` needs"),
            ("version = 1", "version = 2", "line 1: `version` must be 1"),
            ("book.db", "mysql://db", "line 3: `book` is the path"),
            ("output_price = 2", &second, "line 11: `name` is also"),
            ("= 2\n", "= 2\n[[service.launch]]\nport = 1\ncommand = []", "line 12: `command` must"),
            ("= 2\n", "= 2\n[claims]\npayout_address = \"0x12\"", "line 11: an address is"),
        ] {
            let message = Config::parse(&CLEAN.replace(from, to), Path::new("p.toml"))
                .unwrap_err()
                .to_string();
            assert!(message.contains(cause), "{message}");
        }
    }

    #[test]
    fn a_mistake_in_fine_tuning_is_named_with_its_line() {
        let model = "[[fine_tuning.model]]\nname = \"m\"\nweights = \"m\"";
        for (rest, cause) in [
            (format!("share_percent = 51\n{model}"), "line 12: `share_percent` must"),
            (format!("gpus = [0, 1, 2]\nslots = 2\n{model}"), "line 12: `gpus` must"),
            (format!("storage = \"gs://b\"\n{model}"), "line 12: `storage` is a folder"),
            (format!("{model}\nserve_on = \"talk\""), "line 15: `serve_on` must"),
            (String::new(), "line 10: `model` must"),
        ] {
            let text = format!("{CLEAN}[fine_tuning]\nprice_per_token = \"1e-6\"\n{rest}");
            let message = Config::parse(&text, Path::new("p.toml")).unwrap_err().to_string();
            assert!(message.contains(cause), "{message}");
        }
    }

    #[test]
    fn a_database_password_is_never_printed() {
        let book =
            Location::try_from("postgres://me:secret@db:5433/books?password=secret".to_owned())
                .unwrap();
        assert_eq!(format!("{book:?}"), "postgres://db:5433/books");
    }
}
