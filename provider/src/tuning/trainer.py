"""Trains a LoRA adapter with transformers and PEFT, on a GPU when there is one.

The provider writes one line of JSON to standard input, and reads lines of JSON back.
"""

from __future__ import annotations

import json
import math
import os
import random
import sys
import threading
import traceback
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch import Tensor
    from transformers import PreTrainedTokenizerBase as Tokenizer

IGNORED = -100


class RefusalError(Exception):
    """The job cannot be done. Its owner reads the message."""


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


@dataclass
class Example:
    """Arrays, since lists of a large dataset's tokens would take gigabytes."""

    tokens: array[int]
    learned: bytes
    truncated: bool


def report(**fields: object) -> None:
    print(json.dumps(fields), file=sys.__stdout__, flush=True)


def render(tokenizer: Tokenizer, row: dict[str, Any]) -> tuple[str, list[range]]:
    """An example's text, and the parts of it that the model learns."""
    end = tokenizer.eos_token or ""
    if "messages" not in row:
        prompt = row.get("prompt", "")
        text = prompt + row.get("completion", row.get("text")) + end
        return text, [range(len(prompt), len(text))]
    if not tokenizer.chat_template:
        raise RefusalError("this model has no chat template. Use prompts or plain text")

    def template(count: int, *, asking: bool = False) -> str:
        turns = [
            {"role": message["role"], "content": message["content"]}
            for message in row["messages"][:count]
        ]
        return str(
            tokenizer.apply_chat_template(
                turns, tokenize=False, add_generation_prompt=asking
            )
        )

    text = template(len(row["messages"]))
    spans = []
    position = 0
    for index, message in enumerate(row["messages"]):
        if message["learn"]:
            # Some templates write an earlier turn differently once others follow it.
            before = os.path.commonprefix([text, template(index, asking=True)])
            after = os.path.commonprefix([text, template(index + 1)])
            content = message["content"].strip()
            found = text.find(content, max(position, len(before)))
            start = len(before) if found < 0 else found
            position = max(len(after), start + len(content) + len(end))
            spans.append(range(start, position))
    return text, spans


def examples(task: dict[str, Any], tokenizer: Tokenizer) -> Iterator[Example]:
    """Counting and training share this, so a job is billed for just what it trains on."""
    from jinja2 import TemplateError
    from transformers import AutoConfig

    config = AutoConfig.from_pretrained(task["weights"]).get_text_config()
    context = getattr(config, "max_position_embeddings", None) or sys.maxsize
    limit = min(task["parameters"]["max_length"], context)
    with open(task["examples"], encoding="utf-8", newline="\n") as lines:
        for number, line in enumerate(lines, 1):
            row = json.loads(line)
            try:
                text, spans = render(tokenizer, row)
            except TemplateError as error:
                raise RefusalError(
                    f"example {number} does not fit the model's chat template: {error}"
                ) from error
            # A chat template writes its own special tokens.
            encoded = tokenizer(
                text,
                add_special_tokens="messages" not in row,
                return_offsets_mapping=True,
                verbose=False,
            )
            learned = bytes(
                any(start < span.stop and stop > span.start for span in spans)
                for start, stop in encoded["offset_mapping"][:limit]
            )
            if not any(learned[1:]):
                raise RefusalError(
                    f"example {number} has nothing to learn within {limit} tokens."
                    " Shorten it, or raise max_length"
                )
            tokens = encoded["input_ids"]
            yield Example(array("i", tokens[:limit]), learned, len(tokens) > limit)


def load_tokenizer(task: dict[str, Any]) -> Tokenizer:
    from transformers import AutoTokenizer

    return AutoTokenizer.from_pretrained(task["weights"])


def count(task: dict[str, Any]) -> None:
    tokens = truncated = 0
    for example in examples(task, load_tokenizer(task)):
        tokens += len(example.tokens)
        truncated += example.truncated
    report(tokens=tokens, truncated=truncated)


def best_device() -> str:
    import torch

    accelerator = torch.accelerator.current_accelerator(check_available=True)
    return str(accelerator.type) if accelerator else "cpu"


def check(_: dict[str, Any]) -> None:
    try:
        import peft  # noqa: F401
    except ImportError as error:
        raise RefusalError(
            f"{sys.executable} needs torch, transformers and peft ({error})"
        ) from error
    report(device=best_device())


def tensors(batch: list[Example], device: str) -> dict[str, Tensor]:
    import torch

    shape = (len(batch), max(len(example.tokens) for example in batch))
    ids = torch.zeros(shape, dtype=torch.long)
    mask = torch.zeros(shape, dtype=torch.long)
    labels = torch.full(shape, IGNORED)
    for row, example in enumerate(batch):
        size = len(example.tokens)
        ids[row, :size] = torch.tensor(example.tokens)
        mask[row, :size] = 1
        learned = torch.tensor(list(example.learned), dtype=torch.bool)
        labels[row, :size] = torch.where(learned, ids[row, :size], IGNORED)
    named = {"input_ids": ids, "attention_mask": mask, "labels": labels}
    return {name: tensor.to(device) for name, tensor in named.items()}


def steps_of(data: list[Example], settings: Parameters) -> Iterator[list[Example]]:
    size = settings.per_device_train_batch_size * settings.gradient_accumulation_steps
    chance = random.Random(settings.seed)
    for _ in range(settings.num_train_epochs):
        chance.shuffle(data)
        for start in range(0, len(data), size):
            yield data[start : start + size]


def learned_in(batch: list[Example]) -> int:
    return sum(sum(example.learned[1:]) for example in batch)


def train(task: dict[str, Any]) -> None:
    import torch
    from peft import LoraConfig, get_peft_model
    from transformers import AutoModelForCausalLM, get_linear_schedule_with_warmup

    settings = Parameters(**task["parameters"])
    data = list(examples(task, load_tokenizer(task)))
    device = best_device()
    half = device == "cuda" and torch.cuda.is_bf16_supported()
    torch.manual_seed(settings.seed)
    base = AutoModelForCausalLM.from_pretrained(
        task["weights"], dtype=torch.bfloat16 if half else torch.float32
    ).to(device)
    if device != "cpu":
        base.gradient_checkpointing_enable({"use_reentrant": False})
    lora = LoraConfig(
        task_type="CAUSAL_LM",
        target_modules="all-linear",
        r=settings.lora_rank,
        lora_alpha=settings.lora_alpha,
        lora_dropout=settings.lora_dropout,
    )
    model = get_peft_model(base, lora)
    model.train()

    size = settings.per_device_train_batch_size
    per_epoch = math.ceil(len(data) / (size * settings.gradient_accumulation_steps))
    steps = per_epoch * settings.num_train_epochs
    trained = [weight for weight in model.parameters() if weight.requires_grad]
    optimizer = torch.optim.AdamW(
        trained, lr=settings.learning_rate, weight_decay=settings.weight_decay
    )
    schedule = get_linear_schedule_with_warmup(optimizer, settings.warmup_steps, steps)
    for step, group in enumerate(steps_of(data, settings), 1):
        loss = 0.0
        for start in range(0, len(group), size):
            batch = group[start : start + size]
            try:
                share = model(**tensors(batch, device), use_cache=False).loss
                share = share * learned_in(batch) / learned_in(group)
                share.backward()
            except torch.OutOfMemoryError as error:
                raise RefusalError(
                    "the GPU ran out of memory."
                    " Lower per_device_train_batch_size or max_length"
                ) from error
            loss += share.item()
        if not math.isfinite(loss):
            raise RefusalError("the training diverged. Lower learning_rate")
        torch.nn.utils.clip_grad_norm_(trained, 1.0)
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()
        report(step=step, steps=steps, loss=loss)

    # The customer knows the base model by its name, and must not learn the provider's paths.
    model.peft_config["default"].base_model_name_or_path = task["model"]
    model.save_pretrained(task["output"], save_embedding_layers=False)
    Path(task["output"], "README.md").unlink(missing_ok=True)


def exit_with_provider() -> None:
    while os.read(0, 4096):
        pass
    os._exit(1)


def main() -> int:
    task = json.loads(sys.stdin.readline())
    threading.Thread(target=exit_with_provider, daemon=True).start()
    sys.stdout = sys.stderr
    try:
        {"check": check, "count": count, "train": train}[task["task"]](task)
    except RefusalError as refusal:
        report(error=str(refusal))
    except Exception as error:  # noqa: BLE001
        # This goes to the operator's log, and a library's message could quote an example.
        traceback.print_tb(error.__traceback__, limit=-4)
        about_files = isinstance(error, OSError | ImportError)
        print(repr(error) if about_files else type(error).__name__)
    else:
        return 0
    return 1


if __name__ == "__main__":
    sys.exit(main())
