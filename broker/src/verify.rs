//! Whether a receipt is worth paying. No I/O.

use infertab_protocol::{
    Address, Amount, Answer, B256, Outcome, Receipt, flow::WINDOW, keccak256,
    tuning::ADAPTER_PREFIX,
};

use crate::ticket::Ticket;

/// What a provider may have generated, unseen, before it noticed that a stream was dropped.
const TOKENS_IN_TRANSIT: u64 = WINDOW;

/// Why an answer was not paid for.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum Invalid {
    #[error("this device made no header for that chat id and service in the last day")]
    UnknownRequest,
    #[error("the provider gave no readable receipt")]
    NoReceipt,
    #[error("the receipt is not signed by the acknowledged signer {0}")]
    Signer(Address),
    #[error("the receipt is for another request")]
    Request,
    #[error("the receipt names another model than the service lists")]
    Model,
    #[error("the request failed at the provider, which costs nothing")]
    Failed,
    #[error(
        "the stream was dropped before its end, so its text cannot be checked. Settle what the provider asks for it"
    )]
    Cancelled,
    #[error("the answer is not the one that the provider signed")]
    Answer,
    #[error("the receipt's prices are above the agreed ones")]
    Price,
    #[error("the receipt asks {stated} coins, but its tokens and prices make {computed} coins")]
    Fee { stated: Amount, computed: Amount },
    #[error("the receipt bills {billed} input tokens, but the prompt given can be at most {most}")]
    InputTokens { billed: u64, most: u64 },
    #[error("the receipt bills {billed} output tokens, but the answer given can be at most {most}")]
    OutputTokens { billed: u64, most: u64 },
    #[error(
        "the receipt bills for reasoning or tool calls that the text alone does not show. Verify the whole response instead"
    )]
    UnseenOutput,
    #[error(
        "the receipt bills {billed} output tokens, but a recount with the model's tokenizer allows at most {most}"
    )]
    Recount { billed: u64, most: u64 },
}

impl Invalid {
    /// Whether the provider's own signature shows it at fault. Anything else can be an accident.
    pub(crate) fn is_cheating(&self) -> bool {
        use Invalid::*;
        !matches!(self, UnknownRequest | NoReceipt | Signer(_) | Failed | Cancelled)
    }
}

/// What the customer holds of an answer.
pub(crate) enum Evidence<'a> {
    /// Its text.
    Text(&'a Answer),
    /// All that was generated, and the hash of the response when its exact bytes are known.
    Whole(&'a Answer, Option<B256>),
    /// Nothing, or only the start of it.
    Lost,
}

impl Evidence<'_> {
    pub(crate) fn answer(&self) -> Option<&Answer> {
        match self {
            Self::Text(answer) | Self::Whole(answer, _) => Some(answer),
            Self::Lost => None,
        }
    }
}

/// The receipt comes with who signed it. `signer` is the one acknowledged now, which may be newer than the ticket's. `recounted` is the
/// most output that the token audit allows for the evidence.
pub(crate) fn check(
    ticket: &Ticket,
    signer: Option<Address>,
    (receipt, signed_by): (&Receipt, Option<Address>),
    evidence: &Evidence<'_>,
    recounted: Option<u64>,
) -> Result<(), Invalid> {
    let require = |holds: bool, reason: Invalid| if holds { Ok(()) } else { Err(reason) };

    require(
        signed_by.is_some_and(|by| by == ticket.signer || Some(by) == signer),
        Invalid::Signer(ticket.signer),
    )?;
    require(receipt.voucher == ticket.voucher, Invalid::Request)?;
    require(ticket.body.is_none_or(|body| body == receipt.request), Invalid::Request)?;
    // A caller that writes its own request may have asked one of its adapters.
    let own_adapter = ticket.body.is_none() && receipt.model.starts_with(ADAPTER_PREFIX);
    require(receipt.model == ticket.model || own_adapter, Invalid::Model)?;
    require(receipt.outcome != Outcome::Failed, Invalid::Failed)?;

    if let Evidence::Text(answer) | Evidence::Whole(answer, _) = evidence {
        require(receipt.outcome == Outcome::Completed, Invalid::Cancelled)?;
        require(receipt.answer == keccak256(answer.text()), Invalid::Answer)?;
    }
    if let Evidence::Whole(answer, response) = evidence {
        require(receipt.extras == keccak256(answer.extras()), Invalid::Answer)?;
        require(response.is_none_or(|hash| hash == receipt.response), Invalid::Answer)?;
    }

    require(receipt.prices.within(&ticket.prices), Invalid::Price)?;
    let computed = receipt.prices.fee(receipt.usage);
    require(receipt.fee == computed, Invalid::Fee { stated: receipt.fee, computed })?;

    let (billed, most) = (receipt.usage.input_tokens, ticket.most_input);
    require(billed <= most, Invalid::InputTokens { billed, most })?;
    let billed = receipt.usage.output_tokens;
    let Some(answer) = evidence.answer() else {
        // Of a caller's own request, the limit may be unknown.
        let most = ticket.most_output.unwrap_or(billed * u64::from(receipt.fee <= ticket.cost));
        let most = ticket.seen.map_or(most, |seen| most.min(seen + TOKENS_IN_TRANSIT));
        return require(billed <= most, Invalid::OutputTokens { billed, most });
    };
    let limit = ticket.most_output.map_or(u64::MAX, |most| most.max(ticket.limit));
    let most = answer.most_tokens().min(limit);
    let unseen = matches!(evidence, Evidence::Text(_)) && receipt.extras != keccak256("");
    let or_unseen = |reason| if unseen { Invalid::UnseenOutput } else { reason };
    require(billed <= most, or_unseen(Invalid::OutputTokens { billed, most }))?;
    let most = recounted.unwrap_or(most);
    require(billed <= most, or_unseen(Invalid::Recount { billed, most }))
}
