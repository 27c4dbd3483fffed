"""Runs llama.cpp until standard input closes: python engine.py MODEL.gguf [SETTING...]"""

import os
import sys

import xllamacpp

settings = sys.argv[2:]
params = xllamacpp.CommonParams()
params.model.path = sys.argv[1]
params.model_alias = {"test"}
params.hostnames = ["127.0.0.1"]
params.port = 0
params.offline = True
params.ui = False
params.cache_ram_mib = 0
params.cpuparams.n_threads = params.cpuparams_batch.n_threads = 1
params.n_parallel = 4 if "slots" in settings else 1
params.n_ctx = 1024 * params.n_parallel
if "small-batches" in settings:
    params.n_batch = params.n_ubatch = 32
if "no-flash" in settings:
    params.flash_attn_type = (
        xllamacpp.llama_flash_attn_type.LLAMA_FLASH_ATTN_TYPE_DISABLED
    )
if "8-bit-cache" in settings:
    params.cache_type_k = params.cache_type_v = xllamacpp.ggml_type.GGML_TYPE_Q8_0
server = xllamacpp.Server(params)
print(f"\nready at {server.listening_address}", flush=True)
sys.stdin.read()
os._exit(0)
