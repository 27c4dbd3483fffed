"""A base model: its own class, its tokenizer, and room for it on this machine."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING

from tasks import Parameters, RefusalError, ShortageError

if TYPE_CHECKING:
    from peft import PeftModel
    from torch import dtype
    from transformers import PreTrainedConfig, PreTrainedModel
    from transformers import PreTrainedTokenizerBase as Tokenizer

GIB = 1 << 30
# The adapter, its optimizer and the smallest batch come on top of the weights.
HEADROOM = 1.1
ADVICE = (
    "An engine such as vLLM takes nine tenths of a GPU unless it is told otherwise, so the"
    " provider must lower its --gpu-memory-utilization, or give training its own `gpus`"
)


def load_config(weights: str) -> PreTrainedConfig:
    from transformers import AutoConfig

    return AutoConfig.from_pretrained(weights, trust_remote_code=False)


def load_tokenizer(weights: str) -> Tokenizer:
    from transformers import AutoTokenizer

    # Where mistral_common is installed, it would answer with a tokenizer that gives no offsets.
    tokenizer = AutoTokenizer.from_pretrained(
        weights, mistral_format=False, trust_remote_code=False
    )
    probe = tokenizer("a b", add_special_tokens=False, return_offsets_mapping=True)
    if not probe.get("offset_mapping"):
        raise RefusalError("it has no tokenizer.json, or one that makes no tokens")
    return tokenizer


def own_class(config: PreTrainedConfig) -> type[PreTrainedModel]:
    """Engines map an adapter's keys by the class that the checkpoint names.

    The causal-LM class of a model that also sees pictures has other keys, if there is one.
    """
    import transformers

    name = (config.architectures or [""])[0]
    found = getattr(transformers, name, None)
    found = found or transformers.MODEL_FOR_CAUSAL_LM_MAPPING.get(type(config), None)
    if not found or not found.can_generate() or config.is_encoder_decoder:
        raise RefusalError(
            f"{name or config.model_type} is no decoder that writes text"
        )
    chosen: type[PreTrainedModel] = found
    return chosen


def skeleton(weights: str) -> PreTrainedModel:
    """The model without its weights, which takes no memory."""
    import torch

    config = load_config(weights)
    with torch.device("meta"):
        return own_class(config)(config)


def best_device() -> str:
    import torch

    accelerator = torch.accelerator.current_accelerator(check_available=True)
    return str(accelerator.type) if accelerator else "cpu"


def precision() -> dtype:
    import torch

    half = best_device() == "cuda" and torch.cuda.is_bf16_supported()
    return torch.bfloat16 if half else torch.float32


def free_memory() -> dict[int | str, int]:
    """The free bytes of each GPU by its number or, without any, of the machine."""
    from accelerate.utils import get_max_memory

    free: dict[int | str, int] = get_max_memory()
    if best_device() in ("cpu", "mps"):
        return free
    return {gpu: size for gpu, size in free.items() if isinstance(gpu, int)}


def size_of(model: PreTrainedModel, weights: str) -> int:
    """The bytes of its weights once loaded. A skeleton does not show quantization."""
    if not getattr(model.config, "quantization_config", None):
        return int(model.num_parameters() * precision().itemsize)
    folder = Path(weights)
    files = list(folder.glob("*.safetensors")) or folder.glob("*.bin")
    return sum(file.stat().st_size for file in files)


def room_for(size: int) -> dict[int | str, int]:
    need, free = size * HEADROOM, free_memory()
    if sum(free.values()) < need:
        advice = "" if best_device() == "cpu" else f". {ADVICE}"
        raise ShortageError(
            f"the model needs {need / GIB:.1f} GiB to train, and the provider's"
            f" {best_device()} memory has {sum(free.values()) / GIB:.1f} GiB free{advice}"
        )
    return free


def placement(size: int, free: dict[int | str, int], part: int) -> dict[str, object]:
    """The freest GPU alone if that is enough, or else the same share of each one's room.

    Beside its share, a GPU's budget has the largest `part` that cannot be split.
    """
    freest = max(free, key=free.__getitem__)
    if size * HEADROOM <= free[freest]:
        return {"device_map": {"": freest}}
    share = size / sum(free.values())
    budgets = {
        gpu: int(min(room * share + part, room / HEADROOM))
        for gpu, room in free.items()
    }
    # The last takes what the others leave.
    last = max(free)
    budgets[last] = int(free[last] / HEADROOM)
    return {"device_map": "sequential", "max_memory": budgets}


def largest_part(model: PreTrainedModel) -> int:
    from accelerate.utils import calculate_maximum_sizes

    _, (size, _) = calculate_maximum_sizes(model)
    return int(size / model.dtype.itemsize * precision().itemsize)


def load_model(weights: str) -> PreTrainedModel:
    outline = skeleton(weights)
    size = size_of(outline, weights)
    where = placement(size, room_for(size), largest_part(outline))
    model = type(outline).from_pretrained(weights, dtype=precision(), **where)
    if "disk" in getattr(model, "hf_device_map", {}).values():
        raise ShortageError(f"the model does not fit on the provider's GPUs. {ADVICE}")
    if best_device() != "cpu":
        model.gradient_checkpointing_enable({"use_reentrant": False})
    return model


def with_adapter(base: PreTrainedModel, settings: Parameters) -> PeftModel:
    """Only the language model is adapted, since no example reaches a tower for pictures."""
    from peft import LoraConfig, get_peft_model

    is_wrapped = base.config.get_text_config() is not base.config
    decoder = base.get_decoder()
    prefix = next(name for name, part in base.named_modules() if part is decoder)
    others = rf"(?!{re.escape(prefix)}\.).*" if is_wrapped and prefix else None
    lora = LoraConfig(
        task_type="CAUSAL_LM",
        target_modules="all-linear",
        exclude_modules=others,
        r=settings.lora_rank,
        lora_alpha=settings.lora_alpha,
        lora_dropout=settings.lora_dropout,
    )
    return get_peft_model(base, lora)
