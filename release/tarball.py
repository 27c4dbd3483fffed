"""A .tar.gz that says nothing about who made it, or where."""

import gzip
import io
import tarfile
from pathlib import Path

from .contents import Contents, File


def write(path: Path, top: str, files: dict[str, File], contents: Contents) -> None:
    with (
        gzip.GzipFile(path, "wb", contents.compression, mtime=contents.time) as packed,
        tarfile.open(fileobj=packed, mode="w") as tar,
    ):
        for name, file in files.items():
            entry = tarfile.TarInfo(f"{top}/{name}")
            entry.size, entry.mode = len(file.data), file.mode
            entry.mtime = contents.time
            tar.addfile(entry, io.BytesIO(file.data))
