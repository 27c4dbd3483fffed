"""Serves one GGUF model on a free loopback port until standard input closes."""

import os
import signal
import sys

import xllamacpp

SLOTS: int = 4
# All that the model was trained for, which llama.cpp does not go beyond.
TOKENS_PER_SLOT: int = 8192


def serve(model_path: str, model_name: str) -> None:
    params = xllamacpp.CommonParams()
    params.model.path = model_path
    params.model_alias = {model_name}
    params.hostnames = ["127.0.0.1"]
    params.port = 0
    params.n_parallel = SLOTS
    params.n_ctx = SLOTS * TOKENS_PER_SLOT
    params.cache_ram_mib = 0
    params.embedding = True
    params.pooling_type = xllamacpp.llama_pooling_type.LLAMA_POOLING_TYPE_MEAN
    params.offline = True
    params.ui = False
    server = xllamacpp.Server(params)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    print(f"\nweights at {os.path.abspath(model_path)}")
    print(f"ready at {server.listening_address}", flush=True)
    # The pipe also closes when the parent is killed, so no model is left running.
    sys.stdin.read()
    os._exit(0)


if __name__ == "__main__":
    serve(sys.argv[1], sys.argv[2])
