//! The ways in which a request may write the fields that decide its cost. They are the ways that
//! vLLM or llama.cpp take, so that what works on an engine works through a gateway.

use std::{borrow::Cow, collections::BTreeMap};

use serde_json::{
    Value, json,
    value::{RawValue, to_raw_value},
};

/// The names of the output limit. The last is llama.cpp's.
pub const LIMIT_FIELDS: [&str; 3] = ["max_tokens", "max_completion_tokens", "n_predict"];
/// The names of the number of answers to each prompt.
pub const CHOICE_FIELDS: [&str; 3] = ["n", "best_of", "n_cmpl"];

/// A body without the byte-order mark that Windows tools put first.
pub fn without_mark(body: &[u8]) -> &[u8] {
    body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body)
}

/// Whether a `Content-Encoding` means no compression. Some clients put their character set there,
/// and engines take no notice.
pub fn is_plain_encoding(name: &[u8]) -> bool {
    ["", "identity", "utf-8", "utf8"]
        .iter()
        .any(|plain| plain.as_bytes().eq_ignore_ascii_case(name))
}

/// A whole number, also as `9.0`, `"9"` or `true`. A fraction is dropped, as llama.cpp does.
pub fn number(value: &Value) -> Option<i64> {
    match value {
        Value::Number(number) => number.as_f64().map(|number| number as i64),
        Value::Bool(flag) => Some((*flag).into()),
        Value::String(text) => {
            let (whole, fraction) = text.trim().split_once('.').unwrap_or((text.trim(), ""));
            whole.replace('_', "").parse().ok().filter(|_| fraction.bytes().all(|b| b == b'0'))
        }
        _ => None,
    }
}

/// True or false, also as a number or a word, as vLLM reads it.
pub fn flag(value: &Value) -> Option<bool> {
    match value {
        Value::Bool(flag) => Some(*flag),
        Value::Number(number) => {
            number.as_f64().filter(|n| [0.0, 1.0].contains(n)).map(|n| n > 0.0)
        }
        Value::String(word) => match word.to_ascii_lowercase().as_str() {
            "1" | "on" | "t" | "true" | "y" | "yes" => Some(true),
            "0" | "off" | "f" | "false" | "n" | "no" => Some(false),
            _ => None,
        },
        _ => None,
    }
}

/// `body` with those fields in OpenAI's own form, for a seller that may read the others as more
/// than was priced, or refuse them. A body that already has that form stays as it is.
pub fn plain(body: &[u8]) -> Cow<'_, [u8]> {
    let body = without_mark(body);
    let Ok(mut fields) = serde_json::from_slice::<BTreeMap<String, Box<RawValue>>>(body) else {
        return body.into();
    };
    let changes = rewrites(|name| serde_json::from_str(fields.get(name)?.get()).ok());
    for (name, read) in &changes {
        fields.remove(*name);
        let raw = to_raw_value(read).ok().filter(|_| !read.is_null());
        fields.extend(raw.map(|raw| (name.to_string(), raw)));
    }
    match changes.is_empty() {
        true => body.into(),
        false => serde_json::to_vec(&fields).map_or(body.into(), Cow::Owned),
    }
}

/// Whether [`plain`] would leave the body of this request as it is.
pub fn is_plain(request: &Value) -> bool {
    rewrites(|name| request.get(name).cloned()).is_empty()
}

/// The fields that are not in OpenAI's form, with what they are read as.
fn rewrites(field: impl Fn(&str) -> Option<Value>) -> Vec<(&'static str, Value)> {
    let echoes = field("echo") == Some(Value::Bool(true));
    let rewrite = |name| {
        let written = field(name)?;
        let read = match name {
            "stream" => json!(flag(&written)),
            // This asks for the prompt's scores alone.
            "max_tokens" if echoes && written == 0 => return None,
            _ => json!(count(&written)),
        };
        (read != written).then_some((name, read))
    };
    LIMIT_FIELDS.into_iter().chain(CHOICE_FIELDS).chain(["stream"]).filter_map(rewrite).collect()
}

/// Takes JSON from just inside a string. Returns the string's bytes, with an escape counted as one,
/// and what follows its end.
pub fn skip_string(mut json: &[u8]) -> (u64, &[u8]) {
    let mut count = 0;
    while let Some(at) = memchr::memchr2(b'"', b'\\', json) {
        count += at as u64;
        let skipped = match &json[at..] {
            [b'"', rest @ ..] => return (count, rest),
            [_, b'u', digits @ ..] => {
                2 + digits.iter().take(4).take_while(|digit| digit.is_ascii_hexdigit()).count()
            }
            _ => 2,
        };
        (count, json) = (count + 1, json.get(at + skipped..).unwrap_or_default());
    }
    (count + json.len() as u64, &[])
}

/// What a limit or a number of answers is priced as. A negative one sets nothing, and 0 counts as
/// 1, since engines then still make a token.
pub fn count(value: &Value) -> Option<u64> {
    u64::try_from(number(value)?).ok().map(|count| count.clamp(1, i32::MAX as u64))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_body_in_another_form_is_rewritten() {
        let usual = br#"{ "stream": true, "max_tokens": 9, "n": null }"#;
        assert_eq!(*plain(usual), *usual);
        let scores = br#"{"max_tokens": 0, "echo": true}"#;
        assert_eq!(*plain(scores), *scores);
        let other = "\u{feff}{\"stream\":1,\"max_tokens\":-1,\"n_predict\":9.0,\"tools\":{\"b\":1.50,\"a\":2}}";
        let expected = br#"{"n_predict":9,"stream":true,"tools":{"b":1.50,"a":2}}"#;
        assert_eq!(*plain(other.as_bytes()), *expected);
        for body in [&usual[..], scores, without_mark(other.as_bytes())] {
            assert_eq!(is_plain(&serde_json::from_slice(body).unwrap()), *plain(body) == *body);
        }
    }

    #[test]
    fn a_string_ends_at_its_first_bare_quote() {
        for (json, count, rest) in [
            (r#"ab",1"#, 2, ",1"),
            (r#"a\"\\\u00e9é"]"#, 6, "]"),
            (r#"\u"[["#, 1, "[["),
            ("open\\", 5, ""),
        ] {
            assert_eq!(skip_string(json.as_bytes()), (count, rest.as_bytes()), "{json}");
        }
    }
}
