//! What honest answers score, for one model and reference.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    Error, Kind, Reference, Scores, Sum,
    reference::Odds,
    replay::distance,
    scores::{distinct, samples},
    tokens::Name,
};

const VERSION: u32 = 1;
/// A percentile that is fitted to few answers flags too many new ones, so limits get this margin.
const MARGIN: f64 = 1.5;
const FEWEST_SAMPLES: usize = 10;
/// Most honest answers have a token score of 0, and one near tie must not flag the next.
const LEAST_TOKEN_LIMIT: f64 = 0.01;
/// Below this, the honest runs are the reference over again.
const LEAST_NOISE: f64 = 0.002;
/// A seeded score above this shows an engine that draws in another way.
const MOST_SEEDED: f64 = 0.15;
const PROBE: &str = "In the morning, 7 of them went";

/// The thresholds of an audit.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Limits {
    version: u32,
    /// The model, as providers list it.
    pub model: String,
    /// For each kind of score that the honest runs had.
    pub scores: BTreeMap<Kind, Limit>,
    /// What the reference made of a fixed text, by which it is known again.
    probe: Vec<Odds>,
}

/// The thresholds of one score, in nats for each token.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Limit {
    /// One answer above this is odd.
    pub answer: f64,
    /// Answers whose mean is above this are not consistent.
    pub mean: f64,
    /// How many honest answers it rests on.
    pub honest: usize,
}

impl Limit {
    /// `runs` holds the samples of each honest setting, of which the noisiest counts.
    fn of(kind: Kind, runs: Vec<Vec<Sum>>) -> Option<Self> {
        let follows =
            |run: &Vec<Sum>| kind != Kind::Seeded || Sum::of_all(run).mean() <= MOST_SEEDED;
        let runs: Vec<_> = runs.into_iter().filter(follows).collect();
        let worst = runs.iter().map(|run| Sum::of_all(run).mean()).fold(0.0, f64::max);
        let mut means: Vec<_> = runs.iter().flatten().map(Sum::mean).collect();
        means.sort_by(f64::total_cmp);
        let (high, honest) = (*means.get(means.len() * 19 / 20)?, means.len());
        let (answer, mean) = match kind {
            Kind::Logprobs => (MARGIN * worst, MARGIN * worst),
            _ => ((MARGIN * high).max(LEAST_TOKEN_LIMIT), (2.0 * worst).max(LEAST_TOKEN_LIMIT)),
        };
        (honest >= FEWEST_SAMPLES).then_some(Self { answer, mean, honest })
    }
}

impl Reference {
    async fn probe(&self) -> Result<Vec<Odds>, Error> {
        let probe = async {
            let ids = self.prompt_of(&json!({"prompt": PROBE})).await?;
            self.odds(&ids, 2.min(ids.len())..ids.len()).await
        };
        probe.await.map_err(|error| self.fatal(error))
    }
}

impl Limits {
    /// From the scores of honest runs: one list for each setting of batches, caches and hardware.
    pub async fn calibrate(
        model: &str,
        reference: &Reference,
        runs: &[Vec<Scores>],
    ) -> Result<Self, Error> {
        let scores = Self::of_runs(runs)?;
        Ok(Self { version: VERSION, model: model.into(), scores, probe: reference.probe().await? })
    }

    fn of_runs(runs: &[Vec<Scores>]) -> Result<BTreeMap<Kind, Limit>, Error> {
        let limit = |kind| {
            Some((
                kind,
                Limit::of(kind, runs.iter().map(|run| samples(&distinct(run), kind)).collect())?,
            ))
        };
        let scores: BTreeMap<_, _> = Kind::ALL.into_iter().filter_map(limit).collect();
        let cause = match scores.get(&Kind::Logprobs) {
            Some(limit) if limit.mean < LEAST_NOISE => {
                "the honest runs score just as the reference does, so any other setting would be accused. Add an engine with other batch and cache settings".into()
            }
            Some(limit) if limit.mean > 0.6 => {
                format!("one honest run is {:.2} nats from the reference, as another model would be. Check its weights and its template", limit.mean / MARGIN)
            }
            Some(_) if scores.len() > 1 => return Ok(scores),
            _ => format!("it takes {FEWEST_SAMPLES} answers with logprobs, and as many at temperature 0 or above it. Give more prompts"),
        };
        Err(Error::Calibration(cause))
    }

    /// Reads their JSON.
    pub fn parse(json: &str) -> Result<Self, Error> {
        let any: serde_json::Value =
            serde_json::from_str(json).map_err(|it| Error::Limits(it.to_string()))?;
        if any["version"] != VERSION {
            return Err(Error::Limits(format!("they are not of format {VERSION}")));
        }
        let limits = Self::deserialize(any)
            .map_err(|_| Error::Limits("a field is missing or wrong".into()))?;
        let is_sound = limits.scores.values().all(|it| it.answer > 0.0 && it.mean > 0.0)
            && limits.scores.contains_key(&Kind::Logprobs);
        is_sound
            .then_some(limits)
            .ok_or(Error::Limits("each must be above 0, and one be for logprobs".into()))
    }

    /// Fails unless `reference` runs the model that these were calibrated on.
    pub async fn check(&self, reference: &Reference) -> Result<(), Error> {
        let now = reference.probe().await?;
        let gap = |(then, now): (&Odds, &Odds)| {
            let reported: Vec<_> =
                then.iter().take(5).map(|it| (Name::Id(it.id), it.logprob)).collect();
            distance(&reported, now, 1.0)
        };
        let mean = self.probe.iter().zip(&now).map(gap).sum::<f64>() / now.len().max(1) as f64;
        let limit = self.scores.get(&Kind::Logprobs).map_or(0.0, |limit| limit.answer);
        let is_same = now.len() == self.probe.len() && mean <= MARGIN * limit;
        is_same.then_some(()).ok_or_else(|| Error::OtherReference(self.model.clone()))
    }
}

#[cfg(test)]
mod tests {
    use infertab_protocol::B256;

    use super::*;

    fn run(count: u8, logprobs: f64, seeded: f64) -> Vec<Scores> {
        let sums = [(Kind::Logprobs, logprobs), (Kind::Sampled, 0.0), (Kind::Seeded, seeded)];
        let sums = sums.map(|(kind, mean)| (kind, Sum { total: mean * 32.0, tokens: 32 }));
        (0..count)
            .map(|it| Scores {
                content: B256::repeat_byte(it),
                sums: sums.into(),
                prompt_differs: false,
            })
            .collect()
    }

    #[test]
    fn the_noisiest_setting_sets_the_limit_and_runs_that_show_nothing_are_refused() {
        let limits = Limits::of_runs(&[run(10, 0.0, 0.5), run(10, 0.125, 0.0625)]).unwrap();
        assert_eq!((limits[&Kind::Logprobs].answer, limits[&Kind::Sampled].answer), (0.1875, 0.01));
        assert_eq!(limits[&Kind::Seeded], Limit { answer: 0.09375, mean: 0.125, honest: 10 });
        for (run, cause) in [
            (run(20, 0.0, 0.0), "just as"),
            (run(9, 0.1, 0.0), "more prompts"),
            (run(20, 0.6, 0.0), "another model"),
        ] {
            assert!(Limits::of_runs(&[run]).unwrap_err().to_string().contains(cause), "{cause}");
        }
    }

    #[test]
    fn limits_of_format_1_open_and_a_later_format_is_refused() {
        let text = include_str!("../formats/limits-1.json");
        assert_eq!(Limits::parse(text).unwrap().scores.len(), 4);
        let later = text.replacen("\"version\":1", "\"version\":2", 1);
        assert!(Limits::parse(&later).unwrap_err().to_string().contains("not of format 1"));
    }
}
