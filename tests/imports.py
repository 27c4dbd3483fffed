"""Fails when two source files import each other. Run it from the repository's root.

A Rust module and its own submodules are one unit, and may share their names.
"""

import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

Module = tuple[str, ...]
Imports = dict[Path, dict[Path, list[str]]]

USE = re.compile(r"^\s*(pub(?:\([a-z]+\))? )?use ([^;]+);", re.MULTILINE)
INLINE = re.compile(r"\b(?:crate|super)(?:::\w+)+")
SCRIPT_IMPORT = re.compile(r"^import .*?from '(\.[^']+)\.js'", re.MULTILINE | re.DOTALL)


def paths(tree: str) -> Iterator[str]:
    """The paths in one `use`, such as `a::b` and `a::c` in `a::{b, c}`."""
    start, brace, rest = tree.strip().partition("{")
    if not brace:
        yield from filter(None, [start])
        return
    depth, item = 0, ""
    for character in rest[: rest.rindex("}")] + ",":
        if character == "," and depth == 0:
            yield from (start + path for path in paths(item))
            item = ""
        else:
            depth += (character == "{") - (character == "}")
            item += character


class Rust:
    """Follows each name to the file that defines it, through any re-exports."""

    def __init__(self) -> None:
        self.files: dict[Module, Path] = {}
        self.names: dict[Module, dict[str, list[str]]] = defaultdict(dict)
        self.used: dict[Module, list[list[str]]] = defaultdict(list)
        for file in sorted(Path().glob("*/src/**/*.rs")):
            crate, _, *rest = file.with_suffix("").parts
            if rest[-1] != "tests":
                self.read(
                    (crate, *(p for p in rest if p not in ("mod", "lib", "main"))), file
                )

    def read(self, module: Module, file: Path) -> None:
        self.files[module] = file
        source = re.sub(
            r"//.*", "", file.read_text().split("#[cfg(test)]\nmod tests {")[0]
        )
        for public, tree in USE.findall(source):
            for path in paths(tree):
                target, _, alias = path.partition(" as ")
                parts = target.removesuffix("::self").split("::")
                self.names[module][alias or parts[-1]] = parts
                self.used[module] += [] if public else [parts]
        self.used[module] += [
            path.split("::") for path in INLINE.findall(USE.sub("", source))
        ]

    def home(self, module: Module, path: list[str]) -> Module | None:
        if (
            path[0] not in ("crate", "self", "super")
            and (*module, path[0]) not in self.files
        ):
            return None
        for part in path:
            if part in ("crate", "self", "super"):
                module = {"crate": module[:1], "self": module, "super": module[:-1]}[
                    part
                ]
            elif (*module, part) in self.files:
                module = (*module, part)
            elif part in self.names[module]:
                return self.home(module, self.names[module][part])
            else:
                break
        return module

    def add_to(self, imports: Imports) -> None:
        for module, file in self.files.items():
            for path in self.used[module]:
                home = self.home(module, path)
                if home is not None and module[: len(home)] != home:
                    imports[file][self.files[home]].append(path[-1])


def add_scripts(imports: Imports) -> None:
    for file in sorted(Path().glob("wasm/*/src/*.ts*")):
        for name in SCRIPT_IMPORT.findall(file.read_text()):
            for other in file.parent.glob(f"{name}.ts*"):
                imports[file][other].append(name)


def main() -> None:
    imports: Imports = defaultdict(lambda: defaultdict(list))
    Rust().add_to(imports)
    add_scripts(imports)
    pairs = [
        f"{one} {names} and {other} {imports[other][one]} import each other"
        for one, others in imports.items()
        for other, names in others.items()
        if one < other and one in imports.get(other, {})
    ]
    if pairs:
        sys.exit("\n".join(pairs))


if __name__ == "__main__":
    main()
