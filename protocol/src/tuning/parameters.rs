use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::text::one_line;

/// Names from `transformers` that steer logs, checkpoints and evaluation. The provider
/// decides those, so they are taken and dropped.
const WITHOUT_EFFECT: [&str; 12] = [
    "eval_steps",
    "eval_strategy",
    "evaluation_strategy",
    "greater_is_better",
    "load_best_model_at_end",
    "logging_dir",
    "logging_steps",
    "metric_for_best_model",
    "per_device_eval_batch_size",
    "report_to",
    "save_steps",
    "save_strategy",
];

/// How to train. Every parameter is a bounded number, so none can name a path or a program.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Map<String, Value>")]
#[non_exhaustive]
#[allow(missing_docs, reason = "they are the names that transformers and PEFT use")]
pub struct Parameters {
    pub num_train_epochs: u32,
    pub per_device_train_batch_size: u32,
    pub gradient_accumulation_steps: u32,
    pub learning_rate: f64,
    pub warmup_steps: u32,
    pub weight_decay: f64,
    /// Longer examples are cut off here, in tokens.
    pub max_length: u32,
    pub lora_rank: u32,
    pub lora_alpha: u32,
    pub lora_dropout: f64,
    pub seed: u32,
    /// The share of the examples that is held out, and measured after each epoch.
    /// The first release refuses the name, so it is sent only when it is set.
    #[serde(skip_serializing_if = "is_zero")]
    pub validation_split: f64,
}

fn is_zero(number: &f64) -> bool {
    *number == 0.0
}

/// Why some parameters are refused.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ParameterError(String);

impl Default for Parameters {
    fn default() -> Self {
        Self {
            num_train_epochs: 3,
            per_device_train_batch_size: 4,
            gradient_accumulation_steps: 1,
            learning_rate: 5e-4,
            warmup_steps: 0,
            weight_decay: 0.0,
            max_length: 2048,
            lora_rank: 8,
            lora_alpha: 16,
            lora_dropout: 0.0,
            seed: 0,
            validation_split: 0.0,
        }
    }
}

impl Parameters {
    /// The highest `lora_rank`, for which an engine must leave room.
    pub const MAX_RANK: u32 = 64;

    /// Reads a JSON object. What it leaves out has its default.
    pub fn parse(json: &str) -> Result<Self, ParameterError> {
        let object = serde_json::from_str::<Map<String, Value>>(json).map_err(|error| {
            ParameterError(format!("the training parameters are not a JSON object: {error}"))
        })?;
        // 0G's example wraps them in a second copy of the task.
        match object.get("TrainingParams").and_then(Value::as_str) {
            Some(inner) => Self::parse(inner),
            None => object.try_into(),
        }
    }

    /// The text that an order's hash is taken of.
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("numbers always serialise")
    }

    /// Sets one parameter, if it is on the list and within its bounds.
    pub fn set(&mut self, name: &str, value: &Value) -> Result<(), ParameterError> {
        let refuse = |kind: &str, least: f64, most: f64| {
            ParameterError(format!("`{name}` must be {kind} from {least} to {most}"))
        };
        let real = |least: f64, most: f64| {
            let number = value.as_f64().filter(|number| (least..=most).contains(number));
            number.ok_or_else(|| refuse("a number", least, most))
        };
        let whole = |least: u32, most: u32| match real(least.into(), most.into()) {
            Ok(number) if number.fract() == 0.0 => Ok(number as u32),
            _ => Err(refuse("a whole number", least.into(), most.into())),
        };
        match name {
            "num_train_epochs" => self.num_train_epochs = whole(1, 100)?,
            "per_device_train_batch_size" => self.per_device_train_batch_size = whole(1, 256)?,
            "gradient_accumulation_steps" => self.gradient_accumulation_steps = whole(1, 256)?,
            "learning_rate" => self.learning_rate = real(1e-8, 1.0)?,
            "warmup_steps" => self.warmup_steps = whole(0, 1_000_000)?,
            "weight_decay" => self.weight_decay = real(0.0, 1.0)?,
            "max_length" => self.max_length = whole(16, 32_768)?,
            "lora_rank" => self.lora_rank = whole(1, Self::MAX_RANK)?,
            "lora_alpha" => self.lora_alpha = whole(1, 512)?,
            "lora_dropout" => self.lora_dropout = real(0.0, 0.9)?,
            "seed" => self.seed = whole(0, u32::MAX)?,
            "validation_split" => self.validation_split = real(0.0, 0.5)?,
            _ if WITHOUT_EFFECT.contains(&name) => {}
            _ => {
                let all = Self { validation_split: 0.1, ..*self };
                let known: Map<String, Value> =
                    serde_json::from_str(&all.to_json()).unwrap_or_default();
                let known: Vec<&str> = known.keys().map(String::as_str).collect();
                return Err(ParameterError(format!(
                    "`{}` is not a training parameter. They are: {}",
                    one_line(&name.chars().take(64).collect::<String>()),
                    known.join(", ")
                )));
            }
        }
        Ok(())
    }
}

impl TryFrom<Map<String, Value>> for Parameters {
    type Error = ParameterError;

    fn try_from(object: Map<String, Value>) -> Result<Self, ParameterError> {
        let mut parameters = Self::default();
        object.iter().try_for_each(|(name, value)| parameters.set(name, value))?;
        Ok(parameters)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn names_without_effect_are_dropped_whatever_they_hold() {
        let mut given = json!({"num_train_epochs": 2.0, "warmup_steps": 500, "weight_decay": 0.01});
        for name in WITHOUT_EFFECT {
            given[name] = json!("../../etc; $(reboot)");
        }
        let parameters = Parameters::parse(&given.to_string()).unwrap();
        assert_eq!((parameters.num_train_epochs, parameters.warmup_steps), (2, 500));
        let sent: Map<String, Value> = serde_json::from_str(&parameters.to_json()).unwrap();
        assert!(sent.values().all(Value::is_number) && !sent.contains_key("validation_split"));
        assert_eq!(Parameters::parse(&parameters.to_json()), Ok(parameters));
    }

    #[test]
    fn anything_else_is_refused_by_name() {
        for (json, cause) in [
            (r#"{"output_dir": "/"}"#, "`output_dir` is not a training parameter. They are: "),
            (r#"{"num_train_epochs": 1.5}"#, "`num_train_epochs` must be a whole number from 1"),
            (r#"{"learning_rate": "1e-3"}"#, "`learning_rate` must be a number"),
            (r#"{"lora_rank": 65}"#, "from 1 to 64"),
            ("[]", "not a JSON object"),
        ] {
            let message = Parameters::parse(json).unwrap_err().to_string();
            assert!(message.contains(cause), "{message}");
        }
    }
}
