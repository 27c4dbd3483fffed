//! JSON Schema. No reference to a file or a URL is followed.

use serde_json::Value;

use crate::Error;

/// Refuses a `value` that does not fit. A schema that cannot be read refuses nothing.
pub(crate) fn check(schema: &Value, value: &Value, what: &str) -> Result<(), Error> {
    // The default engine backtracks, and the schema can be a stranger's.
    let options = jsonschema::options().with_pattern_options(jsonschema::PatternOptions::regex());
    let Ok(validator) = options.build(schema) else { return Ok(()) };
    validator.validate(value).map_err(|error| {
        let place = Some(error.instance_path().to_string()).filter(|path| !path.is_empty());
        let words: String = error.masked().to_string().chars().take(300).collect();
        Error::Request(format!(
            "{what} must fit the schema, but {}{words}",
            place.map(|path| format!("at {path} ")).unwrap_or_default()
        ))
    })
}

/// Whether it is a schema at all.
pub(crate) fn is_sound(schema: &Value) -> bool {
    jsonschema::meta::is_valid(schema)
}
