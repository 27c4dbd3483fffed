//! Scoring one answer against the reference.

use std::ops::Range;

use infertab_broker::evidence::is_replayable;
use infertab_protocol::{Evidence, keccak256};
use serde_json::Value;

use crate::{
    Error, Kind, Reference, Scores, Sum,
    reference::Candidate,
    sampling::Sampling,
    tokens::{Name, Token},
};

/// An answer's start is scored, where a changed prompt shows most, and as many tokens from later on.
const RUN: usize = 32;
/// Scoring a longer prompt can take all of vLLM's memory.
const MOST_TOKENS: usize = 16_384;
const LOGPROB_CAP: f64 = 1.0;
const TOKEN_CAP: f64 = 2.0;
/// A token with fewer alternatives counts as having none.
const FEWEST_REPORTED: usize = 3;

/// The mean distance of what is `reported` from the reference's `odds` at a temperature.
pub(crate) fn distance(reported: &[(Name, f64)], odds: &[Candidate], temperature: f64) -> f64 {
    let scaled = |it: &Candidate| (it.logprob - odds[0].logprob) / temperature;
    let total = odds.iter().map(|it| scaled(it).exp()).sum::<f64>().ln();
    let gap = |(name, logprob): &(Name, f64)| {
        let own = |it: &Candidate| if temperature == 1.0 { it.logprob } else { scaled(it) - total };
        let gaps = odds.iter().filter(|it| name.is(it)).map(|it| (own(it) - logprob).abs());
        gaps.fold(LOGPROB_CAP, f64::min)
    };
    reported.iter().map(gap).sum::<f64>() / reported.len() as f64
}

fn runs(length: usize, salt: u32) -> Vec<Range<usize>> {
    if length <= 2 * RUN {
        return std::iter::once(0..length).collect();
    }
    let start = RUN + salt as usize % (length - 2 * RUN + 1);
    vec![0..RUN, start..start + RUN]
}

fn sum_of(gaps: impl Iterator<Item = f64>) -> Sum {
    gaps.fold(Sum::default(), |sum, gap| Sum { total: sum.total + gap, tokens: sum.tokens + 1 })
}

struct Step<'a> {
    place: usize,
    token: &'a Token,
    odds: Vec<Candidate>,
}

impl Step<'_> {
    /// A token that is not among the candidates is at best as likely as the last of them.
    fn logprob(&self) -> f64 {
        let own = self.odds.iter().find(|it| it.id == self.token.id).or(self.odds.last());
        own.map_or(0.0, |it| it.logprob)
    }
}

/// `None` unless logprobs were given for most of the tokens.
fn logprob_score(steps: &[Step], temperature: Option<f64>) -> Option<Sum> {
    let reported = || steps.iter().filter(|step| step.token.reported.len() >= FEWEST_REPORTED);
    let at = |temperature| {
        sum_of(reported().map(|it| distance(&it.token.reported, &it.odds, temperature)))
    };
    // SGLang reports logprobs after the temperature.
    let sums = [1.0].into_iter().chain(temperature.filter(|it| *it > 0.0)).map(at);
    // Of text in which each character is three or four tokens, llama.cpp reports only the last.
    sums.min_by(|one, other| one.total.total_cmp(&other.total))
        .filter(|sum| sum.tokens * 4 >= steps.len().max(1))
}

fn token_scores(steps: &[Step], sampling: &Sampling) -> Vec<(Kind, Sum)> {
    let below = |level: &dyn Fn(&Step) -> f64| {
        sum_of(steps.iter().map(|step| (level(step) - step.logprob()).clamp(0.0, TOKEN_CAP)))
    };
    if sampling.temperature == 0.0 {
        return vec![(Kind::Greedy, below(&|step| step.odds[0].logprob))];
    }
    let seeded = sampling.draws().map(|draws| {
        let draws: Vec<_> = draws.take(steps.last().map_or(0, |last| last.place + 1)).collect();
        let gap =
            |step: &Step| (sampling.pick(&step.odds, draws[step.place]) - step.logprob()).abs();
        (Kind::Seeded, sum_of(steps.iter().map(|step| gap(step).min(TOKEN_CAP))))
    });
    [(Kind::Sampled, below(&|step| sampling.least(&step.odds)))].into_iter().chain(seeded).collect()
}

impl Reference {
    /// Replays a signed answer. It does not check the signatures.
    pub async fn score(&self, evidence: &Evidence) -> Result<Scores, Error> {
        let request = serde_json::from_str(&evidence.request).unwrap_or_default();
        self.score_exchange(&request, &evidence.response.to_json(), evidence.salt).await
    }

    /// Replays any whole response. `salt` picks the part of a long one.
    pub async fn score_exchange(
        &self,
        request: &Value,
        response: &Value,
        salt: u32,
    ) -> Result<Scores, Error> {
        if !is_replayable(request) {
            return Err(Error::Unfit(
                "its request has settings that a replay cannot follow".into(),
            ));
        }
        let (mut ids, mut tokens) =
            (self.prompt_of(request).await?, self.tokens_of(response).await?);
        let start = ids.len();
        tokens.truncate(MOST_TOKENS.saturating_sub(start));
        if tokens.is_empty() || start == 0 {
            return Err(Error::Unfit(format!(
                "it is empty, or its prompt has over {MOST_TOKENS} tokens"
            )));
        }
        ids.extend(tokens.iter().map(|token| token.id));
        let mut steps = Vec::new();
        for run in runs(tokens.len(), salt) {
            let odds = self.odds(&ids, start + run.start..start + run.end).await?;
            steps.extend(run.zip(odds).map(|(place, odds)| Step {
                place,
                token: &tokens[place],
                odds,
            }));
        }

        let logprobs =
            logprob_score(&steps, request["temperature"].as_f64()).map(|sum| (Kind::Logprobs, sum));
        let of_tokens = Sampling::of(request).map(|sampling| token_scores(&steps, &sampling));
        let counted = response["usage"]["prompt_tokens"].as_u64();
        Ok(Scores {
            content: keccak256(ids.iter().flat_map(|id| id.to_be_bytes()).collect::<Vec<_>>()),
            sums: logprobs.into_iter().chain(of_tokens.into_iter().flatten()).collect(),
            prompt_differs: counted.is_some_and(|count| count != start as u64),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_token_of_a_long_answer_can_be_scored() {
        assert_eq!(runs(5, 9), vec![0..5; 1]);
        assert_eq!((runs(100, 0), runs(100, 36)), (vec![0..32, 32..64], vec![0..32, 68..100]));
    }

    #[test]
    fn logprobs_pass_before_or_after_the_temperature_and_a_stray_token_counts_one() {
        let odds: Vec<_> = [0.6f64, 0.3, 0.1]
            .into_iter()
            .zip(0..)
            .map(|(it, id)| Candidate { id, text: String::new(), logprob: it.ln() })
            .collect();
        let score = |shares: [f64; 3], first: u32, temperature| {
            let reported =
                shares.into_iter().zip(first..).map(|(it, id)| (Name::Id(id), it.ln())).collect();
            let token = Token { id: 0, reported };
            logprob_score(&[Step { place: 0, token: &token, odds: odds.clone() }], temperature)
                .unwrap()
                .mean()
        };
        let squared = [36.0, 9.0, 1.0].map(|it| it / 46.0);
        assert!(score([0.6, 0.3, 0.1], 0, Some(0.5)) < 1e-9 && score(squared, 0, Some(0.5)) < 1e-9);
        assert!(score(squared, 0, Some(0.0)) > 0.5 && score([0.6, 0.3, 0.1], 7, None) == 1.0);
    }
}
