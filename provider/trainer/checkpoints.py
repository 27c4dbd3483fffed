"""What a job needs to go on from a step."""

from __future__ import annotations

import os
import pickle
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from tasks import report

if TYPE_CHECKING:
    from torch import Tensor
    from torch.optim import Optimizer
    from torch.optim.lr_scheduler import LRScheduler


@dataclass
class Progress:
    trained: list[Tensor]
    optimizer: Optimizer
    schedule: LRScheduler
    path: Path
    seconds_between: float
    step: int = 0
    validation_losses: list[float] = field(default_factory=list)
    saved_at: float = field(default_factory=time.monotonic)

    def restore(self) -> None:
        """A checkpoint that is absent or damaged leaves the job at its first step."""
        import torch

        try:
            saved = torch.load(self.path, map_location="cpu", weights_only=True)
        except (OSError, EOFError, RuntimeError, pickle.UnpicklingError):
            return
        if [it.shape for it in saved["trained"]] != [it.shape for it in self.trained]:
            return
        with torch.no_grad():
            for weight, value in zip(self.trained, saved["trained"], strict=True):
                weight.copy_(value)
        self.optimizer.load_state_dict(saved["optimizer"])
        self.schedule.load_state_dict(saved["schedule"])
        self.step, self.validation_losses = saved["step"], saved["validation_losses"]

    def save_if_due(self) -> None:
        import torch

        if time.monotonic() < self.saved_at + self.seconds_between:
            return
        saved = {
            "step": self.step,
            "validation_losses": self.validation_losses,
            "trained": [weight.detach() for weight in self.trained],
            "optimizer": self.optimizer.state_dict(),
            "schedule": self.schedule.state_dict(),
        }
        draft = self.path.with_suffix(".draft")
        try:
            with draft.open("wb") as file:
                torch.save(saved, file)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.path)
            report(checkpoint=self.step)
        except (OSError, RuntimeError):
            draft.unlink(missing_ok=True)
            report(warning="cannot save a checkpoint. Check the room in `work`")
        self.saved_at = time.monotonic()
