//! What the trusted engine makes of text and tokens. vLLM and llama.cpp each have their own routes.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use url::Url;

use crate::{Engine, Error};

/// vLLM's default ceiling.
pub(crate) const CANDIDATES: usize = 20;

/// vLLM or llama.cpp, running the weights that providers should.
pub struct Reference {
    engine: Engine,
    /// On llama.cpp, the token that it is made to write at each step.
    full_stop: Option<u32>,
}

/// A token that could come next.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Candidate {
    pub(crate) id: u32,
    #[serde(alias = "token")]
    pub(crate) text: String,
    pub(crate) logprob: f64,
}

/// The likeliest first. vLLM adds the delivered token, however unlikely it is.
pub(crate) type Odds = Vec<Candidate>;

impl Reference {
    /// Finds out which engine it is. `key` is its API key.
    pub async fn connect(url: &Url, key: Option<String>, model: &str) -> Result<Self, Error> {
        let engine = Engine::connect(url, key, model).await?;
        let is_llama = engine.get("props").await.is_ok_and(|it| it.get("total_slots").is_some());
        let mut reference = Self { engine, full_stop: is_llama.then_some(0) };
        let neither =
            |_| reference.engine.broken("it is neither vLLM nor llama.cpp, or hides their routes");
        let full_stop = reference.ids_of(".").await.map_err(neither)?.last().copied();
        reference.full_stop = full_stop.filter(|_| is_llama);
        Ok(reference)
    }

    pub(crate) fn fatal(&self, error: Error) -> Error {
        self.engine.fatal(error)
    }

    async fn tokenize(&self, mut body: Value) -> Result<Vec<u32>, Error> {
        body["model"] = json!(self.engine.model);
        let reply = self.engine.post("tokenize", &body).await?;
        Vec::deserialize(&reply["tokens"]).map_err(|_| self.engine.broken("it gives no tokens"))
    }

    async fn tokenize_text(&self, text: &Value, is_prompt: bool) -> Result<Vec<u32>, Error> {
        self.tokenize(match self.full_stop {
            Some(_) => json!({"content": text, "add_special": is_prompt, "parse_special": true}),
            None => json!({"prompt": text, "add_special_tokens": is_prompt}),
        })
        .await
    }

    /// Of a piece of an answer.
    pub(crate) async fn ids_of(&self, text: &str) -> Result<Vec<u32>, Error> {
        self.tokenize_text(&json!(text), false).await
    }

    /// All that the model reads before it answers `request`.
    pub(crate) async fn prompt_of(&self, request: &Value) -> Result<Vec<u32>, Error> {
        if request["messages"].is_null() {
            return self.tokenize_text(&request["prompt"], true).await;
        }
        let mut chat = json!({"messages": request["messages"], "add_generation_prompt": true});
        if request["chat_template_kwargs"].is_object() {
            chat["chat_template_kwargs"] = request["chat_template_kwargs"].clone();
        }
        match self.full_stop {
            Some(_) => {
                self.tokenize_text(
                    &self.engine.post("apply-template", &chat).await?["prompt"],
                    true,
                )
                .await
            }
            None => self.tokenize(chat).await,
        }
    }

    /// `None` for ids that the model does not have, or that end in half a character.
    pub(crate) async fn text_of(&self, ids: &[u32]) -> Result<Option<String>, Error> {
        match self
            .engine
            .post("detokenize", &json!({"model": self.engine.model, "tokens": ids}))
            .await
        {
            Ok(reply) => {
                Ok(reply["content"].as_str().or(reply["prompt"].as_str()).map(String::from))
            }
            Err(Error::Unfit(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// For each of the `places` in `ids`, what could come there after the ids before it.
    pub(crate) async fn odds(&self, ids: &[u32], places: Range<usize>) -> Result<Vec<Odds>, Error> {
        let mut all = match self.full_stop {
            Some(full_stop) => self.step_by_step(ids, places, full_stop).await?,
            None => self.in_one_pass(ids, places).await?,
        };
        all.iter_mut()
            .for_each(|odds| odds.sort_by(|one, other| other.logprob.total_cmp(&one.logprob)));
        if all.iter().any(Vec::is_empty) {
            Err(self.engine.broken("it gives no logprobs"))
        } else {
            Ok(all)
        }
    }

    /// llama.cpp scores no prompt.
    async fn step_by_step(
        &self,
        ids: &[u32],
        places: Range<usize>,
        full_stop: u32,
    ) -> Result<Vec<Odds>, Error> {
        let mut all = Vec::new();
        for place in places {
            let request = json!({
                "prompt": &ids[..place], "n_predict": 1, "n_probs": CANDIDATES, "id_slot": 0,
                // What is cached of another answer would change the numbers a little.
                "cache_prompt": !all.is_empty(),
                // Half a character would get no entry. The bias does not show in the logprobs.
                "logit_bias": [[full_stop, 100]], "temperature": 0,
            });
            let reply = self.engine.post("completion", &request).await?;
            let top = reply["completion_probabilities"][0]["top_logprobs"].as_array();
            all.push(
                top.into_iter()
                    .flatten()
                    .filter_map(|it| Candidate::deserialize(it).ok())
                    .collect(),
            );
        }
        Ok(all)
    }

    async fn in_one_pass(&self, ids: &[u32], places: Range<usize>) -> Result<Vec<Odds>, Error> {
        let request = json!({"model": self.engine.model, "prompt": &ids[..places.end], "max_tokens": 1, "prompt_logprobs": CANDIDATES});
        let reply = self.engine.post("v1/completions", &request).await?;
        let candidate = |(id, entry): (&String, &Value)| {
            let text = entry["decoded_token"].as_str().unwrap_or_default().into();
            Some(Candidate { id: id.parse().ok()?, text, logprob: entry["logprob"].as_f64()? })
        };
        let at = |place: usize| reply["choices"][0]["prompt_logprobs"][place].as_object();
        Ok(places
            .map(|place| at(place).into_iter().flatten().filter_map(candidate).collect())
            .collect())
    }
}
