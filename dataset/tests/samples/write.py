"""Writes the samples in this folder from its JSONL files, with pandas and pyarrow at their defaults."""

import json
from pathlib import Path

import pandas

for source in Path(__file__).parent.glob("*.jsonl"):
    rows = [json.loads(line) for line in source.read_text().splitlines()]
    table = pandas.DataFrame(rows)
    table.to_parquet(source.with_suffix(".parquet"))
    flat = table.map(lambda it: json.dumps(it) if isinstance(it, list) else it)
    flat.to_csv(source.with_suffix(".csv"))
    if source.stem == "alpaca":
        flat.to_csv(source.with_suffix(".tsv.gz"), sep="\t", index=False)
        for codec in ["gzip", "zstd", "brotli", "lz4"]:
            table.to_parquet(source.with_suffix(f".{codec}.parquet"), compression=codec)
