//! Prices per million tokens, in any table of the file. They are read as the keys for one token.

use std::ops::Range;

use infertab_protocol::{Amount, AmountError};
use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

/// Each key for a million tokens, and the one that it stands for.
const KEYS: [(&str, &str); 4] = [
    ("input_price_per_million", "input_price"),
    ("cached_input_price_per_million", "cached_input_price"),
    ("output_price_per_million", "output_price"),
    ("price_per_million", "price_per_token"),
];

/// An error has the place of the value at fault.
pub(super) fn per_token(table: &mut DeTable<'_>) -> Result<(), (Range<usize>, String)> {
    for (per_million, per_token) in KEYS {
        let Some((key, mut value)) = table.remove_entry(per_million) else { continue };
        if table.contains_key(per_token) {
            return Err((value.span(), format!("give `{per_million}` or `{per_token}`, not both")));
        }
        let text = match value.get_ref() {
            DeValue::String(text) => Some(text.as_ref()),
            DeValue::Integer(number) if number.radix() == 10 => Some(number.as_str()),
            // Its digits are still as they were written, so it is exact.
            DeValue::Float(number) => Some(number.as_str()),
            _ => None,
        };
        let price =
            text.ok_or(AmountError::NotANumber).and_then(str::parse).and_then(Amount::per_token);
        let price = price.map_err(|error| (value.span(), error.to_string()))?;
        *value.get_mut() = DeValue::String(price.to_string().into());
        table.insert(Spanned::new(key.span(), per_token.into()), value);
    }
    table.iter_mut().try_for_each(|(_, value)| within(value.get_mut()))
}

fn within(value: &mut DeValue<'_>) -> Result<(), (Range<usize>, String)> {
    match value {
        DeValue::Table(table) => per_token(table),
        DeValue::Array(values) => values.iter_mut().try_for_each(|value| within(value.get_mut())),
        _ => Ok(()),
    }
}
