"""What every package holds, and says about itself."""

import re
import subprocess
from dataclasses import dataclass
from pathlib import Path

SUMMARY = "The infertab command: buy and sell AI inference from a terminal"
LICENCE = "MIT OR Apache-2.0"

# A release build is smaller than this. What is larger is a debug build, packed only for a test.
LARGEST_WORTH_SQUEEZING = 90_000_000


class ReleaseError(Exception):
    """A fault that the person who builds the release can mend."""


@dataclass(frozen=True)
class File:
    data: bytes
    mode: int = 0o644


@dataclass(frozen=True)
class Contents:
    program: File
    version: str
    readme: File
    licences: dict[str, File]
    # Every file gets the last commit's time, so the same input packs to the same bytes.
    time: int

    @staticmethod
    def read(program: Path) -> "Contents":
        said = output_of(str(program), "--version")
        version = re.fullmatch(r"infertab (\d\S*)\n", said)
        if not version:
            raise ReleaseError(
                f"the program is not infertab: its --version says {said[:60]!r}. Check INFERTAB_BIN."
            )
        return Contents(
            program=File(program.read_bytes(), 0o755),
            version=version[1],
            readme=File(Path("release/package-readme.md").read_bytes()),
            licences=tracked("LICENSE-*"),
            time=int(output_of("git", "log", "-1", "--format=%ct")),
        )

    @property
    def compression(self) -> int:
        return 1 if len(self.program.data) > LARGEST_WORTH_SQUEEZING else 6


def tracked(pattern: str) -> dict[str, File]:
    """Only files that Git knows, since a provider keeps its key and password in deploy/."""
    names = output_of("git", "ls-files", "-z", "--", pattern).split("\0")[:-1]
    return {name: File(Path(name).read_bytes()) for name in names}


def output_of(*command: str) -> str:
    done = subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, text=True, check=False
    )
    if done.returncode != 0:
        raise ReleaseError(
            f"`{' '.join(command)}` failed:\n{done.stdout}{done.stderr}".strip()
        )
    return done.stdout
