"""A job's examples as tokens."""

from __future__ import annotations

import json
import sys
from array import array
from collections.abc import Iterator
from dataclasses import dataclass

from loading import load_config, load_tokenizer
from rendering import Renderer
from tasks import RefusalError, Task


@dataclass
class Example:
    """Arrays, since lists of a large dataset's tokens would take gigabytes."""

    tokens: array[int]
    learned: bytes
    truncated: bool


def examples(task: Task) -> Iterator[Example]:
    """Counting and training share this, so a job is billed for just what it trains on."""
    tokenizer = load_tokenizer(task["weights"])
    renderer = Renderer(tokenizer)
    config = load_config(task["weights"]).get_text_config()
    context = getattr(config, "max_position_embeddings", None) or sys.maxsize
    limit = min(task["parameters"]["max_length"], context)
    with open(task["examples"], encoding="utf-8", newline="\n") as lines:
        for number, line in enumerate(lines, 1):
            row = json.loads(line)
            try:
                text, spans = renderer.render(row)
            except RefusalError as refusal:
                raise RefusalError(f"example {number}: {refusal}") from refusal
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
