//! Which tokens a request's settings let the reference pick.

use rand_mt::Mt;
use serde_json::Value;

use crate::reference::{CANDIDATES, Candidate};

pub(crate) struct Sampling {
    pub(crate) temperature: f64,
    /// `None` where it reaches past the candidates that the reference gives.
    top_k: Option<usize>,
    top_p: f64,
    min_p: f64,
    seed: Option<u32>,
}

/// Each candidate's share, at a temperature.
fn shares(odds: &[Candidate], temperature: f64) -> Vec<f64> {
    let weights = odds.iter().map(|it| ((it.logprob - odds[0].logprob) / temperature).exp());
    let total: f64 = weights.clone().sum();
    weights.map(|weight| weight / total).collect()
}

/// The first place at which the shares so far reach `level`.
fn place_of(shares: &[f64], level: f64) -> usize {
    let mut sum = 0.0;
    shares
        .iter()
        .position(|share| {
            sum += share;
            sum >= level
        })
        .unwrap_or(shares.len() - 1)
}

impl Sampling {
    /// `None` for a request that left the rule to its engine.
    pub(crate) fn of(request: &Value) -> Option<Self> {
        let temperature = request["temperature"].as_f64().filter(|it| *it >= 0.0)?;
        let top_k = request["top_k"]
            .as_u64()
            .map(|it| it as usize)
            .filter(|it| (1..=CANDIDATES).contains(it));
        let (top_p, min_p) =
            (request["top_p"].as_f64().unwrap_or(1.0), request["min_p"].as_f64().unwrap_or(0.0));
        let seed = request["seed"].as_u64().and_then(|it| it.try_into().ok());
        (temperature == 0.0 || top_k.is_some() || min_p > 0.0).then_some(Self {
            temperature,
            top_k,
            top_p,
            min_p,
            seed,
        })
    }

    /// The candidates that are left when top-k, top-p and min-p look at them at `temperature`.
    fn kept<'a>(&self, odds: &'a [Candidate], top_k: usize, temperature: f64) -> &'a [Candidate] {
        let odds = &odds[..top_k.min(odds.len())];
        let odds = &odds[..=place_of(&shares(odds, temperature), self.top_p)];
        let least = odds[0].logprob + temperature * self.min_p.ln();
        &odds[..odds.partition_point(|it| it.logprob >= least).max(1)]
    }

    /// The lowest logprob that can be picked. llama.cpp filters before it applies the temperature,
    /// and vLLM after, so the wider of the two counts.
    pub(crate) fn least(&self, odds: &[Candidate]) -> f64 {
        let Some(top_k) = self.top_k else {
            return odds[0].logprob + self.temperature.max(1.0) * self.min_p.ln();
        };
        let least =
            |temperature| self.kept(odds, top_k, temperature).last().map_or(0.0, |it| it.logprob);
        least(1.0).min(least(self.temperature))
    }

    /// What llama.cpp draws for each token in turn, from 0 to 1.
    pub(crate) fn draws(&self) -> Option<impl Iterator<Item = f64> + use<>> {
        let mut twister = Mt::new(self.seed.filter(|_| self.top_k.is_some())?);
        let mut half = move || f64::from(twister.next_u32()) / 2f64.powi(32);
        Some(std::iter::repeat_with(move || half() / 2f64.powi(32) + half()))
    }

    /// The logprob of the token that llama.cpp picks with `draw`.
    pub(crate) fn pick(&self, odds: &[Candidate], draw: f64) -> f64 {
        let kept = self.kept(odds, self.top_k.unwrap_or(CANDIDATES), 1.0);
        kept[place_of(&shares(kept, self.temperature), draw)].logprob
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_least_token_is_the_last_that_either_engine_keeps() {
        let odds = [0.5f64, 0.3, 0.15, 0.04, 0.01].map(|it| Candidate {
            id: 0,
            text: String::new(),
            logprob: it.ln(),
        });
        for (request, least) in [
            (json!({"temperature": 1, "top_k": 2}), 0.3),
            (json!({"temperature": 0.5, "top_k": 20, "top_p": 0.9}), 0.15),
            (json!({"temperature": 2, "top_k": 20, "top_p": 0.9}), 0.04),
            (json!({"temperature": 1, "top_k": 20, "min_p": 0.1}), 0.15),
            (json!({"temperature": 1, "top_k": 40, "min_p": 0.01}), 0.005),
        ] {
            let found = Sampling::of(&request).unwrap().least(&odds).exp();
            assert!((found - least).abs() < 1e-9, "{request}: {found}");
        }
        assert!(
            Sampling::of(&json!({"top_k": 2})).is_none()
                && Sampling::of(&json!({"temperature": 1})).is_none()
        );
    }
}
