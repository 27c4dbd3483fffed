"""The npm package of the command. The SDK's is in wasm/package."""

import json
import platform
from pathlib import Path

from . import tarball
from .contents import LICENCE, SUMMARY, Contents, File, ReleaseError

NODE_CPUS = {"x86_64": "x64", "aarch64": "arm64"}


def write(contents: Contents, folder: Path) -> None:
    cpu = NODE_CPUS.get(platform.machine())
    if cpu is None:
        raise ReleaseError(
            f"npm's name for {platform.machine()} is not known. Add it to release/npm.py."
        )
    manifest = {
        "name": "@infertab/cli",
        "version": contents.version,
        "description": SUMMARY,
        "license": LICENCE,
        # npm links to the program itself. With no launcher in between, signals, the terminal and
        # the exit status are the program's own.
        "bin": {"infertab": "bin/infertab"},
        "os": ["linux"],
        "cpu": [cpu],
        "libc": ["glibc"],
        # Yarn would otherwise leave it in a zip file, where it cannot run.
        "preferUnplugged": True,
    }
    files = {
        "package.json": File(f"{json.dumps(manifest, indent=2)}\n".encode()),
        "bin/infertab": contents.program,
        "README.md": contents.readme,
        **contents.licences,
    }
    name = f"infertab-cli-{contents.version}-linux-{cpu}.tgz"
    tarball.write(folder / name, "package", files, contents)
