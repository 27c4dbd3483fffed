"""Prints the tokenizer.json of the dev model: python gguf_tokenizer.py MODEL.gguf"""

import json
import sys

from gguf import GGUFReader

fields = GGUFReader(sys.argv[1]).fields
tokens = fields["tokenizer.ggml.tokens"].contents()
merges = fields["tokenizer.ggml.merges"].contents()
steps = [
    {"type": "Digits", "individual_digits": True},
    {"type": "ByteLevel", "add_prefix_space": False, "trim_offsets": True},
]
vocabulary = {token: number for number, token in enumerate(tokens)}
json.dump(
    {
        "pre_tokenizer": {"type": "Sequence", "pretokenizers": steps},
        "model": {"type": "BPE", "vocab": vocabulary, "merges": merges},
    },
    sys.stdout,
)
