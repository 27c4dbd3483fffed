"""The archive, for a machine with neither pip nor npm."""

import platform
from pathlib import Path

from . import tarball
from .contents import Contents, tracked


def write(contents: Contents, folder: Path) -> None:
    name = f"infertab-{contents.version}-linux-{platform.machine()}"
    files = {
        "infertab": contents.program,
        "README.md": contents.readme,
        **contents.licences,
        **tracked("deploy"),
    }
    tarball.write(folder / f"{name}.tar.gz", name, files, contents)
