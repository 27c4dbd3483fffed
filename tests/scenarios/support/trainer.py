"""A quick stand-in trainer, for faults. A token is a word, and the first example says how to behave."""

import json
import os
import sys
import threading
import time
from pathlib import Path


def report(**fields):
    print(json.dumps(fields), flush=True)


def exit_with_provider():
    os.read(0, 1)
    os._exit(1)


task = json.loads(sys.stdin.readline())
threading.Thread(target=exit_with_provider, daemon=True).start()
if task["task"] == "check":
    report(device="cpu")
    sys.exit()

rows = [json.loads(line) for line in Path(task["examples"]).read_text().splitlines()]
texts = [row.get("text") or row["messages"][-1]["content"] for row in rows]
if task["task"] == "count":
    report(tokens=sum(len(text.split()) for text in texts))
    sys.exit()

behaviour, name, *_ = texts[0].split()
gates, output = Path(os.environ["GATES"]), Path(task["output"])
print("a library's chatter")
report(step=1, steps=2, loss=2.0)
with (gates / f"{name}.started").open("a") as starts:
    print(os.getpid(), file=starts)
while behaviour == "wait" and not (gates / name).exists():
    time.sleep(0.02)
if behaviour == "refuse":
    report(error="the training \x1b[2Jdiverged")
if behaviour in ("refuse", "crash"):
    sys.exit(1)
checkpoints = Path(task["checkpoint"])
if behaviour == "stumble" and (reached := len(os.listdir(checkpoints))) < 3:
    (checkpoints / str(reached)).touch()
    report(checkpoint=reached + 1)
    sys.exit(1)
if behaviour == "link":
    (output / "secrets").symlink_to(__file__)
report(step=2, steps=2, loss=0.5)
seen = {"texts": texts[:2], "parameters": task["parameters"], "env": list(os.environ)}
seen["gpus"] = os.environ.get("CUDA_VISIBLE_DEVICES")
(output / "adapter_config.json").write_text(json.dumps(seen))
size = 12 << 20 if behaviour == "large" else 200_000
(output / "adapter_model.safetensors").write_bytes(bytes(size))
