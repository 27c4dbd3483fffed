"""The built-in trainer as the gateway runs it, on tiny random models of real classes."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import unittest
from pathlib import Path

import torch
import transformers
from safetensors.torch import load_file
from transformers.integrations.accelerate import infer_auto_device_map

sys.path.insert(0, str(Path(__file__).parents[2] / "provider/trainer"))

from loading import largest_part, placement, size_of, skeleton

TRAINER = Path(__file__).parents[2] / "provider/trainer/trainer.py"
REAL = Path(os.environ["INFERTAB_TEST_VLLM"], "model")
TEXT = {
    "vocab_size": 49152,
    "hidden_size": 32,
    "intermediate_size": 32,
    "num_hidden_layers": 4,
    "num_attention_heads": 2,
    "num_key_value_heads": 2,
    "head_dim": 16,
}
PARAMETERS = {
    "num_train_epochs": 3,
    "per_device_train_batch_size": 2,
    "gradient_accumulation_steps": 1,
    "learning_rate": 0.01,
    "warmup_steps": 2,
    "weight_decay": 0,
    "max_length": 64,
    "lora_rank": 2,
    "lora_alpha": 4,
    "lora_dropout": 0.2,
    "seed": 1,
}


class Models(unittest.TestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        rows = [{"text": f"Fact {number} is a fact."} for number in range(8)]
        (self.folder / "rows").write_text("\n".join(map(json.dumps, rows)))

    def save(self, model):
        weights = Path(tempfile.mkdtemp(dir=self.folder))
        model.save_pretrained(weights)
        for name in ("tokenizer.json", "tokenizer_config.json", "chat_template.jinja"):
            shutil.copy(REAL / name, weights)
        return weights

    def llama(self):
        return self.save(
            transformers.LlamaForCausalLM(transformers.LlamaConfig(**TEXT))
        )

    def ask(self, name, weights, until=lambda line: False, **more):
        """The trainer's lines. It is killed at the one that `until` holds of."""
        model = {"model": "tiny", "weights": str(weights)}
        task = {"task": name, **model, "models": [model], "parameters": PARAMETERS}
        task |= {"examples": "rows", "output": "out", "checkpoint": "."}
        task |= {"checkpoint_seconds": 0, **more}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(
            [sys.executable, "-B", TRAINER], cwd=self.folder, **pipes
        ) as run:
            print(json.dumps(task), file=run.stdin, flush=True)
            lines = []
            for line in map(json.loads, run.stdout):
                lines.append(line)
                if until(line):
                    run.kill()
                    break
            run.wait()
        return lines

    def adapter(self, folder="out"):
        return load_file(self.folder / folder / "adapter_model.safetensors")

    def test_a_killed_job_goes_on_and_ends_with_the_same_adapter_and_validation(self):
        weights = self.llama()
        split = {"parameters": PARAMETERS | {"validation_split": 0.25}}
        whole = self.ask(
            "train", weights, checkpoint_seconds=9999, output="whole", **split
        )
        self.ask("train", weights, lambda line: line.get("checkpoint") == 4, **split)
        rest = self.ask("train", weights, **split)
        self.assertIn(rest[0]["step"], range(5, 9))
        torch.testing.assert_close(self.adapter(), self.adapter("whole"))
        losses = [line["validation_loss"] for line in whole if "epoch" in line]
        self.assertTrue(whole[0]["steps"] == 9 and losses[0] > losses[2])
        results = json.loads((self.folder / "out/eval_results.json").read_text())
        self.assertEqual(results, {"validation_loss": losses})

        (self.folder / "state-1.pt").write_text("damaged")
        self.assertEqual(self.ask("train", weights, lambda _: True)[0]["step"], 1)

    def test_a_model_that_also_sees_is_trained_in_its_own_class_and_only_its_text_part(
        self,
    ):
        tower = {"hidden_size": 32, "intermediate_size": 32}
        qwen = transformers.Qwen3_5Config(
            text_config=TEXT,
            vision_config=tower | {"depth": 1, "num_heads": 2, "out_hidden_size": 32},
        )
        mistral = transformers.Mistral3Config(
            text_config=TEXT | {"model_type": "mistral"},
            vision_config=tower | {"num_hidden_layers": 1, "num_attention_heads": 2},
        )
        for model in (
            transformers.Qwen3_5ForConditionalGeneration(qwen),
            transformers.Mistral3ForConditionalGeneration(mistral),
        ):
            with self.subTest(model=type(model).__name__):
                weights = self.save(model)
                # With this file and mistral_common, transformers prefers Mistral's tokenizer.
                (weights / "tekken.json").write_text("{}")
                self.assertIn("device", self.ask("check", weights)[-1])
                lines = self.ask("train", weights, checkpoint_seconds=9999)
                self.assertEqual(lines[-1].get("step"), 12, lines)
                prefixes = {key.split(".layers.")[0] for key in self.adapter()}
                self.assertEqual(prefixes, {"base_model.model.model.language_model"})

    def test_a_model_takes_the_freest_gpu_or_else_a_share_of_each(self):
        wide = {
            "hidden_size": 4096,
            "intermediate_size": 14336,
            "num_hidden_layers": 32,
        }
        with torch.device("meta"):
            model = transformers.LlamaForCausalLM(
                transformers.LlamaConfig(**TEXT | wide)
            )
        size, part = size_of(model, ""), largest_part(model)
        alone = placement(size, {0: size // 10, 1: size * 2}, part)
        self.assertEqual(alone, {"device_map": {"": 1}})
        for rooms in ([0.9, 0.9], [0.2, 1], [0.01, 0.7, 0.7], [1, 0.3, 0.3, 0.3]):
            free = {gpu: int(size * room) for gpu, room in enumerate(rooms)}
            budgets = placement(size, free, part)["max_memory"]
            self.assertTrue(all(budgets[gpu] < 0.91 * free[gpu] for gpu in free))
            places = infer_auto_device_map(model, budgets, model._no_split_modules)
            self.assertLessEqual(set(places.values()), set(free), rooms)

    def test_a_quantized_model_is_as_large_as_its_files(self):
        weights = self.llama()
        model = skeleton(weights)
        (weights / "model.safetensors").write_bytes(bytes(1000))
        self.assertGreater(size_of(model, weights), 1000)
        model.config.quantization_config = {"quant_method": "awq"}
        self.assertEqual(size_of(model, weights), 1000)

    def test_the_check_names_a_model_that_cannot_be_trained(self):
        def changed(**config):
            weights = self.llama()
            path = weights / "config.json"
            path.write_text(json.dumps(json.loads(path.read_text()) | config))
            return weights

        untokenized, bare = self.llama(), self.llama()
        (untokenized / "tokenizer.json").unlink()
        (bare / "model.safetensors").unlink()
        for weights, words in [
            (changed(architectures=["LlamaModel"]), "no decoder that writes text"),
            (changed(model_type="novel"), "novel"),
            (untokenized, "tokenizer"),
            (bare, "no weights"),
        ]:
            error = self.ask("check", weights)[-1]["error"]
            self.assertRegex(error, f"(?s)cannot train `tiny`: .*{words}")

        huge = changed(intermediate_size=1 << 32)
        warning, ready = self.ask("check", huge)
        self.assertRegex(
            warning["warning"], r"needs \d{4}\.\d GiB to train, .* GiB free"
        )
        self.assertEqual(ready["features"], ["tools", "validation"])
        self.assertIn("GiB free", self.ask("train", huge)[-1]["error"])
