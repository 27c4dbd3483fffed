//! From many answers' scores to a verdict.

use std::collections::BTreeMap;

use infertab_broker::evidence::ModelVerdict;
use serde::Serialize;

use crate::{
    Kind, Limit, Limits, Scores, Sum,
    scores::{distinct, samples},
};

/// The share of honest answers that is allowed to be odd. Far fewer are, on the kind of prompts
/// that the limits were calibrated on.
const HONEST_ODD: f64 = 0.1;
/// A provider differs when so many odd answers would be less likely than this, even at that share.
const FALSE_ALARM: f64 = 5e-5;
const FEWEST_ANSWERS: usize = 5;
/// For answers without logprobs, whose tokens must then be pinned by temperature 0 or by the seed.
const FEWEST_PINNED_TOKENS: usize = 480;

/// What an audit has found of one provider's model.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Finding {
    /// The verdict.
    pub verdict: ModelVerdict,
    /// What decided it.
    pub reason: String,
    /// How many different answers were scored.
    pub answers: usize,
    /// How many of them came without logprobs.
    pub without_logprobs: usize,
    /// For how many the provider counted the prompt otherwise, as another chat template would.
    pub other_prompts: usize,
    /// Each kind of score that there is.
    pub scores: BTreeMap<Kind, Tally>,
}

/// One kind of score over many answers. Short answers are joined, and count as one.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Tally {
    /// Each answer's score.
    pub each: Vec<f64>,
    /// The tokens of all.
    pub tokens: usize,
    /// The score of all.
    pub mean: f64,
    /// `None` unless this kind is calibrated.
    pub limit: Option<Limit>,
    /// How many are above their limit.
    pub odd: usize,
}

impl Tally {
    fn of(scores: &[&Scores], kind: Kind, limits: Option<&Limits>) -> Self {
        let (sums, limit) =
            (samples(scores, kind), limits.and_then(|it| it.scores.get(&kind)).copied());
        let (each, all): (Vec<_>, _) = (sums.iter().map(Sum::mean).collect(), Sum::of_all(&sums));
        let odd =
            each.iter().filter(|mean| limit.is_some_and(|limit| **mean > limit.answer)).count();
        Self { each, tokens: all.tokens, mean: all.mean(), limit, odd }
    }

    /// How many answers can be judged.
    fn judged(&self) -> usize {
        self.limit.map_or(0, |_| self.each.len())
    }

    /// One odd answer is left out of the mean, so that it does not keep a provider in doubt either.
    fn looks_honest(&self) -> bool {
        let (count, worst) =
            (self.each.len() as f64, self.each.iter().copied().fold(0.0, f64::max));
        let others = (self.each.iter().sum::<f64>() - worst) / (count - 1.0).max(1.0);
        self.limit.is_none_or(|limit| are_few(self.odd, self.each.len()) && others <= limit.mean)
    }
}

/// Whether a provider can be consistent with `odd` answers that count against it, beside `count`.
fn are_few(odd: usize, count: usize) -> bool {
    odd as f64 <= 1.0 + count as f64 * HONEST_ODD
}

/// The chance of at least `odd` in `count` honest answers.
fn chance_of(odd: usize, count: usize) -> f64 {
    let (mut log, mut chance) = (count as f64 * (1.0 - HONEST_ODD).ln(), 0.0);
    for number in 0..=count {
        chance += if number >= odd { log.exp() } else { 0.0 };
        log +=
            ((count - number) as f64 / (number + 1) as f64 * HONEST_ODD / (1.0 - HONEST_ODD)).ln();
    }
    chance
}

impl Finding {
    /// Weighs the scores of one provider's answers. Without limits, no evidence is enough.
    pub fn of(scores: &[Scores], limits: Option<&Limits>) -> Self {
        let all = distinct(scores);
        let bare: Vec<_> =
            all.iter().copied().filter(|it| !it.sums.contains_key(&Kind::Logprobs)).collect();
        let tallies = Kind::ALL.map(|kind| Tally::of(&all, kind, limits));
        let (verdict, reason) = match limits {
            Some(_) => {
                let pinned =
                    [Kind::Greedy, Kind::Seeded].map(|kind| Tally::of(&bare, kind, limits));
                let withholds = bare.len() as f64 > all.len() as f64 * HONEST_ODD;
                judge(&tallies, withholds.then_some(&pinned))
            }
            None => (
                ModelVerdict::TooLittleEvidence,
                "this model has no limits. Run `infertab audit calibrate`".into(),
            ),
        };
        Self {
            verdict,
            reason,
            answers: all.len(),
            without_logprobs: bare.len(),
            other_prompts: all.iter().filter(|scores| scores.prompt_differs).count(),
            scores: Kind::ALL
                .into_iter()
                .zip(tallies)
                .filter(|(_, tally)| !tally.each.is_empty())
                .collect(),
        }
    }

    /// Allows for answers that could not be replayed, behind which a provider could hide any.
    #[must_use]
    pub fn beside_unscored(self, count: usize) -> Self {
        if self.verdict != ModelVerdict::Consistent || are_few(count, self.answers) {
            return self;
        }
        let reason = format!("{count} answers could not be replayed");
        Self { verdict: ModelVerdict::TooLittleEvidence, reason, ..self }
    }
}

/// `withheld` holds the pinned tokens of the answers without logprobs, if those are many.
fn judge(
    [logprobs, greedy, sampled, _]: &[Tally; 4],
    withheld: Option<&[Tally; 2]>,
) -> (ModelVerdict, String) {
    use ModelVerdict::*;
    let by_tokens = (greedy.odd + sampled.odd, greedy.judged() + sampled.judged());
    // Tokens at temperature 0 show the most, and sampled ones must not water them down.
    for (name, (odd, count)) in [
        ("logprob", (logprobs.odd, logprobs.judged())),
        ("token", by_tokens),
        ("token", (greedy.odd, greedy.judged())),
    ] {
        if chance_of(odd, count) < FALSE_ALARM {
            return (
                Differs,
                format!("{odd} of {count} answers are above the limit of the {name} score"),
            );
        }
    }
    if ![logprobs, greedy, sampled].into_iter().all(Tally::looks_honest) {
        return (
            TooLittleEvidence,
            "the scores are higher than honest ones usually are. Gather more answers".into(),
        );
    }
    let (is_enough, lack) = match withheld {
        Some(pinned) => {
            let passing =
                pinned.iter().filter(|tally| tally.limit.is_some() && tally.looks_honest());
            let tokens: usize = passing.map(|tally| tally.tokens).sum();
            let lack = format!(
                "answers come without logprobs, so {FEWEST_PINNED_TOKENS} of their tokens must pass at temperature 0 or by the seed, and {tokens} do"
            );
            (tokens >= FEWEST_PINNED_TOKENS, lack)
        }
        None => {
            let count = logprobs.judged().min(by_tokens.1);
            (
                count >= FEWEST_ANSWERS,
                format!(
                    "it takes {FEWEST_ANSWERS} answers with both scores, and there are {count}"
                ),
            )
        }
    };
    if is_enough {
        (Consistent, "its answers score as honest ones do".into())
    } else {
        (TooLittleEvidence, lack)
    }
}

#[cfg(test)]
mod tests {
    use ModelVerdict::*;
    use infertab_protocol::keccak256;

    use super::*;

    const HONEST: &[(Kind, f64)] = &[(Kind::Logprobs, 0.09), (Kind::Greedy, 0.0)];
    const CHEAP: &[(Kind, f64)] = &[(Kind::Logprobs, 0.6), (Kind::Greedy, 0.9)];

    fn answers(runs: &[(usize, &[(Kind, f64)])], tokens: usize) -> Vec<Scores> {
        let each = runs.iter().flat_map(|(count, means)| std::iter::repeat_n(*means, *count));
        let scores = |(number, means): (usize, &[(Kind, f64)])| Scores {
            content: keccak256(number.to_be_bytes()),
            sums: means
                .iter()
                .map(|&(kind, mean)| (kind, Sum { total: mean * tokens as f64, tokens }))
                .collect(),
            prompt_differs: false,
        };
        each.enumerate().map(scores).collect()
    }

    fn verdict_on(scores: &[Scores]) -> ModelVerdict {
        Finding::of(scores, Some(&Limits::parse(include_str!("../formats/limits-1.json")).unwrap()))
            .verdict
    }

    fn verdict(runs: &[(usize, &[(Kind, f64)])]) -> ModelVerdict {
        verdict_on(&answers(runs, 32))
    }

    #[test]
    fn one_odd_answer_condemns_nobody_however_often_it_is_given() {
        assert_eq!(verdict(&[(1, CHEAP)]), TooLittleEvidence);
        assert_eq!(verdict(&[(1, CHEAP), (9, HONEST)]), Consistent);
        assert_eq!(verdict_on(&vec![answers(&[(1, CHEAP)], 32).remove(0); 50]), TooLittleEvidence);
    }

    #[test]
    fn five_answers_decide_either_way_and_part_time_cheating_shows_in_more() {
        assert_eq!([4, 5].map(|count| verdict(&[(count, CHEAP)])), [TooLittleEvidence, Differs]);
        assert_eq!(
            [4, 5].map(|count| verdict(&[(count, HONEST)])),
            [TooLittleEvidence, Consistent]
        );
        assert_eq!(
            [15, 25].map(|odd| verdict(&[(odd, CHEAP), (100 - odd, HONEST)])),
            [TooLittleEvidence, Differs]
        );
        assert_eq!(
            [79, 80].map(|count| verdict_on(&answers(&[(count, CHEAP)], 1))),
            [TooLittleEvidence, Differs]
        );
        assert_eq!(Finding::of(&answers(&[(50, HONEST)], 32), None).verdict, TooLittleEvidence);
    }

    #[test]
    fn logprobs_alone_clear_nobody_and_neither_do_tokens_that_are_merely_allowed() {
        assert_eq!(verdict(&[(50, &[(Kind::Logprobs, 0.0)])]), TooLittleEvidence);
        assert_eq!(verdict(&[(6, &[(Kind::Logprobs, 0.0), (Kind::Greedy, 0.1)])]), Differs);
        let (unpinned, seeded) = (
            [(Kind::Sampled, 0.0), (Kind::Seeded, 0.6)],
            [(Kind::Sampled, 0.0), (Kind::Seeded, 0.02)],
        );
        assert_eq!(verdict(&[(100, &unpinned)]), TooLittleEvidence);
        assert_eq!(verdict(&[(50, HONEST), (50, &unpinned)]), TooLittleEvidence);
        assert_eq!(
            [14, 15].map(|count| verdict(&[(count, &seeded)])),
            [TooLittleEvidence, Consistent]
        );
    }
}
