"""The training loop."""

from __future__ import annotations

import json
import math
import random
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from checkpoints import Progress
from loading import ADVICE, GIB, free_memory, load_model, with_adapter
from tasks import Parameters, RefusalError, ShortageError, Task, report
from tokenizing import Example, examples

if TYPE_CHECKING:
    from peft import PeftModel
    from torch import Tensor

IGNORED = -100


def loss_of(model: PeftModel, batch: list[Example]) -> Tensor:
    """The sum over the batch's learned tokens."""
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
    device = model.get_input_embeddings().weight.device
    inputs = {name: tensor.to(device) for name, tensor in named.items()}
    return model(**inputs, use_cache=False).loss * learned_in(batch)


def learned_in(batch: list[Example]) -> int:
    return sum(sum(example.learned[1:]) for example in batch)


def batches(data: list[Example], size: int) -> Iterator[list[Example]]:
    return (data[start : start + size] for start in range(0, len(data), size))


def steps_of(data: list[Example], settings: Parameters) -> Iterator[list[Example]]:
    size = settings.per_device_train_batch_size * settings.gradient_accumulation_steps
    chance = random.Random(settings.seed)
    for _ in range(settings.num_train_epochs):
        chance.shuffle(data)
        yield from batches(data, size)


def hold_out(data: list[Example], settings: Parameters) -> list[Example]:
    """Takes the examples for validation out of `data`."""
    if not settings.validation_split:
        return []
    random.Random(settings.seed).shuffle(data)
    count = max(1, int(len(data) * settings.validation_split))
    return [data.pop() for _ in range(count)]


def validate(model: PeftModel, held: list[Example], size: int) -> float:
    import torch

    model.eval()
    total = 0.0
    with torch.no_grad():
        for batch in batches(held, size):
            total += loss_of(model, batch).item()
            report(alive=True)
    model.train()
    return finite(total / learned_in(held))


def finite(loss: float) -> float:
    if not math.isfinite(loss):
        raise RefusalError("the training diverged. Lower learning_rate")
    return loss


def fit(model: PeftModel, data: list[Example], task: Task) -> list[float]:
    """Returns the validation loss after each epoch."""
    import torch
    from transformers import get_linear_schedule_with_warmup

    settings = Parameters(**task["parameters"])
    held, size = hold_out(data, settings), settings.per_device_train_batch_size
    per_epoch = math.ceil(len(data) / (size * settings.gradient_accumulation_steps))
    steps = per_epoch * settings.num_train_epochs
    trained = [weight for weight in model.parameters() if weight.requires_grad]
    optimizer = torch.optim.AdamW(
        trained, lr=settings.learning_rate, weight_decay=settings.weight_decay
    )
    schedule = get_linear_schedule_with_warmup(optimizer, settings.warmup_steps, steps)
    path = Path(task["checkpoint"], "state-1.pt")
    progress = Progress(trained, optimizer, schedule, path, task["checkpoint_seconds"])
    progress.restore()

    model.train()
    for group in islice(steps_of(data, settings), progress.step, None):
        progress.step += 1
        # So that dropout is the same whether or not the job was interrupted.
        torch.manual_seed(settings.seed + progress.step)
        loss = 0.0
        for batch in batches(group, size):
            share = loss_of(model, batch) / learned_in(group)
            share.backward()
            loss += share.item()
        torch.nn.utils.clip_grad_norm_(trained, 1.0)
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()
        report(step=progress.step, steps=steps, loss=finite(loss))
        if held and progress.step % per_epoch == 0:
            loss = validate(model, held, size)
            progress.validation_losses.append(loss)
            report(epoch=progress.step // per_epoch, validation_loss=loss)
        progress.save_if_due()
    return progress.validation_losses


def train(task: Task) -> None:
    import torch

    settings, data = Parameters(**task["parameters"]), list(examples(task))
    free = sum(free_memory().values())
    try:
        torch.manual_seed(settings.seed)
        model = with_adapter(load_model(task["weights"]), settings)
        losses = fit(model, data, task)
    except torch.OutOfMemoryError as error:
        raise ShortageError(
            f"the job ran out of the {free / GIB:.1f} GiB that were free for it."
            f" Lower per_device_train_batch_size or max_length. {ADVICE}"
        ) from error

    # The customer knows the base model by its name, and must not learn the provider's paths.
    model.peft_config["default"].base_model_name_or_path = task["model"]
    model.save_pretrained(task["output"], save_embedding_layers=False)
    Path(task["output"], "README.md").unlink(missing_ok=True)
    if losses:
        results = json.dumps({"validation_loss": losses})
        Path(task["output"], "eval_results.json").write_text(results)
