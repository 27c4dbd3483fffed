//! A request's body, as 0G's provider would pass it on.

use std::collections::BTreeMap;

use axum::body::Bytes;
use infertab_protocol::{Fault, FaultCode, check_shape, form};
use serde_json::{
    Value, json,
    value::{RawValue, to_raw_value},
};

/// A stream ends with its usage unless the caller declines that, because 0G's apps work out their
/// top-ups from it. What cannot be read is left for the sale to refuse.
pub(super) fn with_usage(body: Bytes) -> Result<Bytes, Fault> {
    let text = form::without_mark(&body);
    let fields = check_shape(text).ok().and_then(|()| serde_json::from_slice(text).ok());
    let Some::<BTreeMap<String, &RawValue>>(mut fields) = fields else { return Ok(body) };
    if fields.contains_key("_e2ee") {
        let advice = "this provider takes no sealed requests. Send it without `_e2ee`";
        return Err(Fault::new(FaultCode::InvalidRequest, advice));
    }
    let read = |name: &str| {
        let value = fields.get(name).and_then(|raw| serde_json::from_str(raw.get()).ok());
        value.unwrap_or(Value::Null)
    };
    let mut options = read("stream_options");
    let is_open = options.is_null() || (options.is_object() && options["include_usage"].is_null());
    if form::flag(&read("stream")) != Some(true) || !is_open {
        return Ok(body);
    }
    options["include_usage"] = json!(true);
    let Ok(options) = to_raw_value(&options) else { return Ok(body) };
    fields.insert("stream_options".into(), &options);
    Ok(serde_json::to_vec(&fields).map_or_else(|_| body.clone(), Bytes::from))
}

#[test]
fn only_a_stream_that_says_nothing_of_usage_is_changed() {
    let passed = |body: &'static str| with_usage(body.into()).unwrap();
    assert_eq!(
        passed(r#"{"stream":true,"tools":[{"z":1.0,"a":2}]}"#),
        r#"{"stream":true,"stream_options":{"include_usage":true},"tools":[{"z":1.0,"a":2}]}"#
    );
    for body in [
        r#"{"stream": false}"#,
        r#"{"stream": true, "stream_options": {"include_usage": false}}"#,
        r#"{"stream": true, "stream_options": 7}"#,
        "[",
    ] {
        assert_eq!(passed(body), body);
    }
}
