//! Text from outside: files as people save them, and strangers' strings on their way to a screen.

use std::ops::Range;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// A file is in no encoding that can be told from its bytes.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("it is not UTF-8 or UTF-16 text. Save it as UTF-8")]
pub struct EncodingError;

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and makes every line end in `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, EncodingError> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, 1..=255, ..] => (UTF_16BE, 0),
        [1..=255, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    encoding
        .decode_without_bom_handling_and_without_replacement(&bytes[mark..])
        .filter(|text| !text.contains('\0'))
        .map(|text| text.replace("\r\n", "\n").replace('\r', "\n"))
        .ok_or(EncodingError)
}

/// Puts the line of `span` before a parser's message. It quotes no text, which may hold a secret.
pub fn at_line(text: &str, span: Option<Range<usize>>, message: &str) -> String {
    match span.and_then(|span| text.get(..span.start)) {
        Some(before) => format!("line {}: {}", before.matches('\n').count() + 1, one_line(message)),
        None => one_line(message),
    }
}

/// Replaces whatever could move a terminal's cursor or reorder its text. Lines and tabs stay.
pub fn printable(text: &str) -> String {
    let steers = |c: char| {
        (c.is_control() && c != '\n' && c != '\t')
            || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    text.replace('\r', "").replace(steers, "\u{fffd}")
}

/// Like [`printable`], for a table cell or a part of a sentence.
pub fn one_line(text: &str) -> String {
    printable(text).replace(['\n', '\t'], " ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn saved_forms_decode_alike() {
        let little: Vec<u8> =
            "\u{feff}é = 1\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = "é = 1\n".encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in ["\u{feff}é = 1\r\n".as_bytes(), "é = 1\r".as_bytes(), &little, &big] {
            assert_eq!(decode(bytes).unwrap(), "é = 1\n");
        }
        assert_eq!(decode(b"\xe9 = 1"), Err(EncodingError));
    }

    #[test]
    fn escapes_cannot_reach_a_terminal() {
        assert_eq!(printable("a\u{1b}[2J\u{9b}\u{202e}\r\nb"), "a\u{fffd}[2J\u{fffd}\u{fffd}\nb");
        assert_eq!(one_line("a\nb"), "a b");
    }
}
