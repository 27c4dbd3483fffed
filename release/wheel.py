"""The wheel. It holds no Python: pip puts the program itself beside its other commands."""

import base64
import hashlib
import json
import platform
import stat
import sys
import tempfile
import time
import zipfile
from pathlib import Path

from packaging.version import Version

from .contents import LICENCE, SUMMARY, Contents, File, ReleaseError, output_of


def write(contents: Contents, folder: Path) -> None:
    pack(contents, folder, platform_tag(contents), zipfile.ZIP_DEFLATED)


def platform_tag(contents: Contents) -> str:
    """The oldest Linux that has every library and symbol that the program asks for."""
    with tempfile.TemporaryDirectory() as scratch:
        untagged = f"linux_{platform.machine()}"
        draft = pack(contents, Path(scratch), untagged, zipfile.ZIP_STORED)
        audit = json.loads(
            output_of(sys.executable, "-m", "auditwheel", "show", "--json", str(draft))
        )
    tag: str = audit["overall_tag"]
    if not tag.startswith("manylinux_"):
        needs = ", ".join(audit["external_libs"]) or f"what only {tag} has"
        raise ReleaseError(
            f"the program needs {needs}, which a user's Linux may lack. "
            "Build it for a plain CPU, with glibc and no other shared library."
        )
    return tag


def pack(contents: Contents, folder: Path, system: str, method: int) -> Path:
    version = Version(contents.version)
    name, tag = f"infertab-{version}", f"py3-none-{system}"
    info = f"{name}.dist-info"
    metadata = lines(
        "Metadata-Version: 2.4",
        "Name: infertab",
        f"Version: {version}",
        f"Summary: {SUMMARY}",
        f"License-Expression: {LICENCE}",
        *(f"License-File: {licence}" for licence in contents.licences),
        "Description-Content-Type: text/markdown",
        "",
        contents.readme.data.decode(),
    )
    files = {
        f"{name}.data/scripts/infertab": contents.program,
        **{f"{info}/licenses/{n}": file for n, file in contents.licences.items()},
        f"{info}/METADATA": metadata,
        f"{info}/WHEEL": lines(
            "Wheel-Version: 1.0",
            "Generator: infertab",
            "Root-Is-Purelib: false",
            f"Tag: {tag}",
        ),
    }
    rows = (f"{n},sha256={digest(f)},{len(f.data)}" for n, f in files.items())
    files[f"{info}/RECORD"] = lines(*rows, f"{info}/RECORD,,")

    path = folder / f"{name}-{tag}.whl"
    with zipfile.ZipFile(path, "w") as wheel:
        for member, file in files.items():
            entry = zipfile.ZipInfo(member, time.gmtime(contents.time)[:6])
            # pip makes a file executable only if it is also marked as a regular file.
            entry.external_attr = (stat.S_IFREG | file.mode) << 16
            wheel.writestr(entry, file.data, method, contents.compression)
    return path


def lines(*texts: str) -> File:
    return File("".join(f"{text}\n" for text in texts).encode())


def digest(file: File) -> str:
    encoded = base64.urlsafe_b64encode(hashlib.sha256(file.data).digest())
    return encoded.rstrip(b"=").decode()
