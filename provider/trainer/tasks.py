"""What the gateway asks for, and how the trainer answers."""

from __future__ import annotations

import json
import sys
from dataclasses import dataclass
from typing import Any

Task = dict[str, Any]


class RefusalError(Exception):
    """The job cannot be done. Its owner reads the message."""


class ShortageError(RefusalError):
    """The machine lacks memory, which its operator must hear too."""


@dataclass
class Parameters:
    num_train_epochs: int
    per_device_train_batch_size: int
    gradient_accumulation_steps: int
    learning_rate: float
    warmup_steps: int
    weight_decay: float
    max_length: int
    lora_rank: int
    lora_alpha: int
    lora_dropout: float
    seed: int
    validation_split: float = 0.0


def report(**fields: object) -> None:
    print(json.dumps(fields), file=sys.__stdout__, flush=True)
