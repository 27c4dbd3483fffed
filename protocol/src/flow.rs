//! Paying for an answer as it flows.
//!
//! A request with [`Flow`] terms is admitted for its prompt and one window of output. The gateway
//! says in a [`Note`] when the answer nears the end of what is allowed, and the customer allows more
//! with an [`Extension`]. No receipt bills more output than was allowed.

use alloy_primitives::{B256, keccak256};
use serde::{Deserialize, Serialize};

use crate::{Bounds, ChatId, ModelCard, Payment, Request, Route, WireError, wire};

/// The name of the request header that carries [`Flow`] terms.
pub const FLOW_HEADER: &str = "x-infertab-flow";

/// The field in which a response, or a stream's last chunk with choices, says why it was [`Cut`].
pub const CUT_FIELD: &str = "infertab_cut";

/// How many output tokens a customer allows beyond those that it has received.
pub const WINDOW: u64 = 1024;

const USED: &str = "x-infertab-used ";
const DRAFT: &str = "x-infertab-draft ";
const WHOLE: &str = "x-infertab-whole ";

/// How a customer pays for one request as it flows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Flow {
    /// The output tokens that are allowed at first.
    pub window: u64,
    /// The model's context length, as the customer knows it. No prompt is billed for more.
    pub context: Option<u64>,
}

impl Flow {
    /// The terms for a service, if its gateway takes any.
    pub fn of(card: &ModelCard) -> Option<Self> {
        card.pay_as_it_flows.then_some(Self { window: WINDOW, context: card.context_length })
    }

    /// The same terms with a first window of at most `tokens`, for a budget that has no more room.
    #[must_use]
    pub fn narrowed(self, tokens: u32) -> Self {
        Self { window: self.window.min(tokens.into()), ..self }
    }

    /// Fits a request's bounds to the context, lets an answer with no limit run to the model's end,
    /// and returns the bounds that the request is admitted for.
    pub fn apply(&self, request: &mut Request) -> Bounds {
        let (bounds, context) = (&mut request.bounds, self.context.unwrap_or(u64::MAX));
        bounds.input = bounds.input.min(context.saturating_mul(request.prompts));
        bounds.likely_input = bounds.likely_input.min(bounds.input);
        if !request.stream && !request.can_stream {
            return *bounds;
        }
        // Some engines end a text completion after 16 tokens unless it has a number.
        if !request.has_limit && (request.route == Route::Chat || self.context.is_some()) {
            request.limit = context.min(Request::NO_LIMIT);
            bounds.output = request.limit.saturating_mul(request.choices);
        }
        Bounds { output: bounds.output.min(self.window), ..*bounds }
    }

    /// The header's value.
    pub fn encode(&self) -> String {
        wire::encode(self)
    }

    /// Reads a header's value.
    pub fn decode(text: &str) -> Result<Self, WireError> {
        wire::decode(text)
    }
}

/// Why an answer is ended before the model has finished.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Cut {
    /// The customer's budget allows no more. The answer ends after what is allowed.
    OverBudget = 1,
    /// The customer could not pay for more. The answer ends after what is allowed.
    InsufficientBalance = 2,
    /// The gateway waited for more to be allowed, in vain.
    LatePayment = 3,
    /// The customer no longer reads. The answer ends at once.
    Gone = 4,
}

impl Cut {
    /// The reason, for the one who reads the answer.
    pub fn message(self) -> &'static str {
        match self {
            Self::OverBudget => "the answer is incomplete, because a budget ran out",
            Self::InsufficientBalance => {
                "the answer is incomplete, because no more of it could be paid for"
            }
            Self::LatePayment | Self::Gone => {
                "the answer is incomplete, because the payment for more of it did not arrive in time"
            }
        }
    }
}

/// A customer's word on an answer that is flowing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extension {
    /// A voucher whose `terms` are [`Extension::terms`].
    pub payment: Payment,
    /// All the output tokens that are now allowed. The gateway keeps the highest.
    pub output: u64,
    /// Set when no more will be allowed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cut: Option<Cut>,
}

impl Extension {
    /// What the voucher holds as its terms, so that nobody else can extend or end an answer.
    pub fn terms(id: ChatId, output: u64, cut: Option<Cut>) -> B256 {
        keccak256(format!("{id} {output} {}", cut.map_or(0, |cut| cut as u8)))
    }
}

/// What a gateway tells a paying customer in the comments of a stream.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Note {
    /// The output tokens passed on so far. It asks for a window beyond them.
    Used(u64),
    /// The JSON of a chunk of an answer that was asked for whole. It backs the counts until then.
    Draft(String),
    /// The next piece of a whole response's body.
    Whole(String),
}

impl Note {
    /// The comment, which is one line.
    pub fn encode(&self) -> String {
        match self {
            Self::Used(tokens) => format!("{USED}{tokens}"),
            // JSON has line breaks only between its values.
            Self::Draft(json) => format!("{DRAFT}{}", json.replace(['\r', '\n'], " ")),
            Self::Whole(piece) => format!("{WHOLE}{}", serde_json::Value::from(piece.as_str())),
        }
    }

    /// Reads a comment. Any other only shows that the gateway is still there.
    pub fn decode(comment: &str) -> Option<Self> {
        if let Some(tokens) = comment.strip_prefix(USED) {
            tokens.parse().ok().map(Self::Used)
        } else if let Some(json) = comment.strip_prefix(DRAFT) {
            Some(Self::Draft(json.into()))
        } else {
            serde_json::from_str(comment.strip_prefix(WHOLE)?).ok().map(Self::Whole)
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::sse::{Event, Parser};

    /// The output admitted at first, and the most in all.
    fn output(body: Value, context: Option<u64>) -> (u64, u64) {
        let mut request = Request::parse(Route::Chat, body.to_string().as_bytes(), 256).unwrap();
        (Flow { window: WINDOW, context }.apply(&mut request).output, request.bounds.output)
    }

    #[test]
    fn a_request_is_admitted_for_one_window_whatever_its_limit() {
        assert_eq!(output(json!({"max_tokens": 32_000, "n": 2}), None), (WINDOW, 64_000));
        assert_eq!(output(json!({"max_tokens": 5}), Some(8192)), (5, 5));
        assert_eq!(output(json!({}), Some(8192)), (WINDOW, 8192));
        assert_eq!(output(json!({}), None), (WINDOW, Request::NO_LIMIT));
    }

    #[test]
    fn a_whole_answer_that_cannot_be_streamed_reserves_its_limit() {
        assert_eq!(output(json!({"prompt_logprobs": 1, "max_tokens": 9000}), None), (9000, 9000));
        assert_eq!(output(json!({"prompt_logprobs": 1}), Some(8192)), (256, 256));
    }

    #[test]
    fn a_text_completion_keeps_the_default_limit_where_the_context_is_unknown() {
        let mut request = Request::parse(Route::Completion, b"{}", 256).unwrap();
        Flow { window: WINDOW, context: None }.apply(&mut request);
        assert_eq!(request.limit, 256);
    }

    #[test]
    fn no_prompt_counts_for_more_than_the_context() {
        let picture = json!({"type": "image_url", "image_url": {"url": "data:,"}});
        let body = json!({"messages": [{"content": vec![picture; 50]}]}).to_string();
        let mut request = Request::parse(Route::Chat, body.as_bytes(), 1).unwrap();
        assert_eq!(Flow { window: 1, context: Some(131_072) }.apply(&mut request).input, 131_072);
    }

    #[test]
    fn notes_survive_a_stream() {
        let body = "{\r\n \"é\": \"a\\nb\"\n}";
        let through = |note: Note| {
            let sent = Event::Comment(note.encode()).encode();
            match &Parser::default().push(sent.as_bytes()).unwrap()[..] {
                [Event::Comment(comment)] => Note::decode(comment).unwrap(),
                other => panic!("{other:?}"),
            }
        };
        assert_eq!(through(Note::Used(7)), Note::Used(7));
        assert_eq!(through(Note::Whole(body.into())), Note::Whole(body.into()));
        let Note::Draft(draft) = through(Note::Draft(body.into())) else { panic!() };
        assert_eq!(serde_json::from_str::<Value>(&draft).unwrap(), json!({"é": "a\nb"}));
    }
}
