"""Trains a LoRA adapter with transformers and PEFT, on GPUs when there are any.

The provider writes one line of JSON to standard input, and reads lines of JSON back.
"""

from __future__ import annotations

import json
import os
import sys
import threading
import traceback

from loading import (
    best_device,
    load_tokenizer,
    room_for,
    size_of,
    skeleton,
    with_adapter,
)
from tasks import Parameters, RefusalError, ShortageError, Task, report
from tokenizing import examples
from training import train


def count(task: Task) -> None:
    tokens = truncated = 0
    for example in examples(task):
        tokens += len(example.tokens)
        truncated += example.truncated
    report(tokens=tokens, truncated=truncated)


def check_model(weights: str, settings: Parameters) -> None:
    import torch

    files = os.listdir(weights)
    if not any(name.endswith((".safetensors", ".bin")) for name in files):
        raise RefusalError("its folder has no weights in safetensors or PyTorch's form")
    outline = skeleton(weights)
    load_tokenizer(weights)
    try:
        room_for(size_of(outline, weights))
    except ShortageError as shortage:
        # Memory comes and goes, and the gateway may have inference to sell meanwhile.
        report(warning=f"jobs on {weights} would fail now: {shortage}")
    with torch.device("meta"):
        with_adapter(outline, settings)


def check(task: Task) -> None:
    try:
        import peft  # noqa: F401
    except ImportError as error:
        raise RefusalError(
            f"{sys.executable} needs torch, transformers and peft ({error})"
        ) from error
    for model in task["models"]:
        try:
            check_model(model["weights"], Parameters(**task["parameters"]))
        except Exception as error:
            # No example has been read, so the library's own words can be shown.
            raise RefusalError(f"cannot train `{model['model']}`: {error}") from error
    report(device=best_device(), features=["tools", "validation"])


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
        if isinstance(refusal, ShortageError):
            report(warning=str(refusal))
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
