//! Server-sent events. The usual parsers drop comments, and the receipt travels in one.

/// The data of the event that ends an OpenAI stream.
pub const DONE: &str = "[DONE]";

const MAX_EVENT: usize = 16 << 20;

/// One piece of a stream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// The data of one event.
    Data(String),
    /// A comment line, without its colon.
    Comment(String),
}

impl Event {
    /// The event as it is sent.
    pub fn encode(&self) -> String {
        match self {
            Self::Data(data) if !data.contains('\n') => ["data: ", data, "\n\n"].concat(),
            Self::Data(data) => format!("data: {}\n\n", data.replace('\n', "\ndata: ")),
            Self::Comment(comment) => format!(": {comment}\n\n"),
        }
    }
}

/// A stream holds an event too large to keep in memory.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("an event of the stream is larger than {} MiB", MAX_EVENT >> 20)]
pub struct TooLarge;

/// Turns bytes, cut anywhere, into events.
#[derive(Debug, Default)]
pub struct Parser {
    line: Vec<u8>,
    data: Option<String>,
    after_return: bool,
}

impl Parser {
    /// The events that `bytes` complete.
    pub fn push(&mut self, mut bytes: &[u8]) -> Result<Vec<Event>, TooLarge> {
        let mut events = Vec::new();
        while let Some(end) = memchr::memchr2(b'\n', b'\r', bytes) {
            self.line.extend_from_slice(&bytes[..end]);
            if !(self.after_return && bytes[0] == b'\n') {
                events.extend(self.end_line());
            }
            (self.after_return, bytes) = (bytes[end] == b'\r', &bytes[end + 1..]);
        }
        self.after_return &= bytes.is_empty();
        self.line.extend_from_slice(bytes);
        let held = self.line.len() + self.data.as_ref().map_or(0, String::len);
        if held > MAX_EVENT { Err(TooLarge) } else { Ok(events) }
    }

    fn end_line(&mut self) -> Option<Event> {
        if self.line.is_empty() {
            return self.data.take().map(Event::Data);
        }
        let line = std::mem::take(&mut self.line);
        let line = String::from_utf8(line)
            .unwrap_or_else(|broken| String::from_utf8_lossy(broken.as_bytes()).into());
        let (field, value) = line.split_once(':').unwrap_or((&line, ""));
        let value = value.strip_prefix(' ').unwrap_or(value);
        match (field, &mut self.data) {
            ("", _) => return Some(Event::Comment(value.into())),
            ("data", Some(data)) => data.extend(["\n", value]),
            ("data", None) => self.data = Some(value.into()),
            _ => {}
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn an_endless_line_is_refused() {
        assert_eq!(Parser::default().push(&vec![b'x'; MAX_EVENT + 1]), Err(TooLarge));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn cuts_and_line_endings_change_nothing(
            events in prop::collection::vec(prop_oneof![
                "[a-cé✓: \n]{0,12}".prop_map(Event::Data),
                "[a-cé: ]{0,12}".prop_map(Event::Comment),
            ], 0..8),
            ending in prop::sample::select(vec!["\n", "\r\n", "\r"]),
            size in 1..9usize,
        ) {
            let text = events.iter().map(Event::encode).collect::<String>().replace('\n', ending);
            let mut parser = Parser::default();
            let parsed: Vec<_> = text.as_bytes().chunks(size).flat_map(|cut| parser.push(cut).unwrap()).collect();
            prop_assert_eq!(parsed, events);
        }
    }
}
