//! A D4 call, with its comparison and its continuations.

use anyhow::Result;
use clap::Args;
use infertab_broker::routing::Rules;
use infertab_markets::{
    Buyer, EventId, PublicKey,
    d4::{Answered, Call, D4},
    lightning::Msat,
};
use serde_json::json;

use super::{object, parse_id};
use crate::{
    output::{Output, note, waiting},
    settings::parse_key,
};

#[derive(Args)]
pub(super) struct Function {
    /// The function's event id. `infertab services` shows it as the endpoint
    #[arg(value_parser = parse_id)]
    function: EventId,
    /// The arguments as JSON, or `-` to read them from standard input
    args: String,
    /// The highest price for an iteration, which for a model is a token
    #[arg(long, value_name = "MSAT", value_parser = clap::value_parser!(u64).range(1..))]
    max_iteration_cost: u64,
    /// The most that each worker may charge for each call
    #[arg(long, value_name = "MSAT", value_parser = clap::value_parser!(u64).range(1..))]
    max_total_cost: u64,
    /// How many workers' results to compare
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=20))]
    results: u8,
    /// A worker to use. It can be repeated [default: the cheapest]
    #[arg(long = "worker", value_name = "KEY", value_parser = parse_key)]
    workers: Vec<PublicKey>,
    /// While the worker has more, call it again up to this many times
    #[arg(long = "continue", value_name = "TIMES", default_value_t = 0)]
    continuations: u8,
}

impl Function {
    pub(super) async fn run(self, buyer: Buyer, rules: &Rules, output: Output) -> Result<()> {
        let (market, mut call) = (
            D4(buyer),
            Call::new(object(self.args)?, Msat(self.max_iteration_cost), Msat(self.max_total_cost)),
        );
        call.results = usize::from(self.results).max(self.workers.len());
        let mut compared = waiting(
            "Waiting for the workers",
            market.call(self.function, &call, &self.workers, None, rules),
        )
        .await?;
        let Some(first) = compared.answers.first() else {
            return Err(compared.failures.remove(0).1.into());
        };
        let (mut parts, mut failures): (Vec<Answered>, _) =
            (vec![first.clone()], compared.failures);
        call.results = 1;
        while let Some(last) = parts
            .last()
            .filter(|last| last.more_results && parts.len() <= self.continuations.into())
            .cloned()
        {
            call = call.continued(&last.text());
            // What is already paid for is printed, whatever becomes of the rest.
            match waiting(
                "Continuing",
                market.call(self.function, &call, &[last.worker], Some(last.event), rules),
            )
            .await
            {
                Ok(next) if next.failures.is_empty() => parts.extend(next.answers),
                ended => {
                    failures.extend(
                        ended.map_or_else(|error| vec![(last.worker, error)], |next| next.failures),
                    );
                    break;
                }
            }
        }
        let (text, more) = (
            parts.iter().map(Answered::text).collect::<String>(),
            parts.last().is_some_and(|last| last.more_results),
        );
        let failures: Vec<_> = failures
            .iter()
            .map(|(worker, error)| json!({"worker": worker, "message": error.to_string()}))
            .collect();
        let (answers, agreeing) = (compared.answers, compared.agreeing);
        let document = json!({"text": text, "moreResults": more, "agreeing": agreeing, "answers": answers, "continuations": parts[1..], "failures": failures});
        output.result(&document, &text);
        if !output.json {
            let cost: Msat = answers.iter().chain(&parts[1..]).map(|answer| answer.cost).sum();
            let rest = if more { " There is more: use --continue." } else { "" };
            note(format!(
                "{agreeing} of {} results agree. They cost {cost}. The first is {}.{rest}",
                answers.len(),
                answers[0].event
            ));
            failures.iter().for_each(|failure| {
                note(format!(
                    "warning: {}: {}",
                    failure["worker"].as_str().unwrap_or_default(),
                    failure["message"].as_str().unwrap_or_default()
                ))
            });
        }
        Ok(())
    }
}
