//! What `--network` names: a known ledger of infertab's, or 0G's own market.

use std::str::FromStr;

use infertab_bindings::Preset;
use serde::Deserialize;

#[derive(Clone)]
pub(super) enum NetworkName {
    Ledger(&'static Preset),
    Zerog(Box<infertab_zerog::Network>),
}

impl FromStr for NetworkName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Preset::named(text).map(Self::Ledger).or_else(|presets| {
            let zerog = text.parse().map(Box::new).map(Self::Zerog);
            zerog.map_err(|why| format!("{presets}. For 0G's own market, {why}"))
        })
    }
}

/// The last of each kind.
pub(super) fn split(
    names: Vec<NetworkName>,
) -> (Option<&'static Preset>, Option<infertab_zerog::Network>) {
    names.into_iter().fold((None, None), |(preset, zerog), name| match name {
        NetworkName::Ledger(preset) => (Some(preset), zerog),
        NetworkName::Zerog(zerog) => (preset, Some(*zerog)),
    })
}

/// The file's `network`. 0G has a table of its own there.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct PresetName(pub(super) &'static Preset);

impl TryFrom<String> for PresetName {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        Preset::named(&name).map(Self)
    }
}
