"""Fails when the manual has drifted from itself or from the source. Run it from the root."""

import re
import sys
from collections import Counter
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from urllib.parse import unquote

INDEX = Path("docs/README.md")
GLOSSARY = Path("docs/how-it-works.md")
TROUBLESHOOTING = Path("docs/troubleshooting.md")
RULES = Path("tests/scenarios/README.md")

FENCED = re.compile(r"^ *(`{3,}).*?^ *\1", re.MULTILINE | re.DOTALL)
CODE = re.compile(r"``(.+?)``|`([^`\n]+)`")
LINK = re.compile(r"\]\(<?([^)\s>]+)[^)]*\)|^\[[^]]+\]: +(\S+)", re.MULTILINE)
HEADING = re.compile(r"^#+ (.+)", re.MULTILINE)
UNIT_TESTS = re.compile(
    r"^#\[(cfg\(test\)\]\nmod \w+ \{|test\]).*", re.MULTILINE | re.DOTALL
)
TEST = re.compile(r"#\[(?:tokio::)?test\b[^{]*?fn (\w+)")


def manual() -> list[Path]:
    return sorted(Path("docs").rglob("*.md"))


@cache
def prose(page: Path) -> str:
    return FENCED.sub("", page.read_text())


def quoted(text: str) -> list[str]:
    return [(double or single).strip() for double, single in CODE.findall(text)]


def links(page: Path) -> Iterator[tuple[str, Path, str]]:
    """Each relative link: as it is written, its file, and its anchor."""
    for inline, reference in LINK.findall(CODE.sub("", prose(page))):
        link = inline or reference
        if not re.match(r"[a-z]+:", link):
            path, _, anchor = unquote(link).partition("#")
            yield link, (page.parent / path if path else page).resolve(), anchor


def anchors(page: Path) -> Iterator[str]:
    """The ids that GitHub gives the headings."""
    seen: Counter[str] = Counter()
    for heading in HEADING.findall(prose(page)):
        text = re.sub(r"\]\([^)]*\)", "", heading).lower()
        anchor = re.sub(r"[^\w -]", "", text).replace(" ", "-")
        yield f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor
        seen[anchor] += 1


def broken_links() -> Iterator[str]:
    for page in [Path("README.md"), Path("tests/README.md"), RULES, *manual()]:
        for link, target, anchor in links(page):
            if not target.exists():
                yield f"{page}: {link} leads to no file"
            elif anchor and target.suffix == ".md" and anchor not in anchors(target):
                yield f"{page}: {link} leads to no heading"


def unlisted_pages() -> Iterator[str]:
    listed = {target for _, target, _ in links(INDEX)}
    for page in manual():
        if page != INDEX and page.resolve() not in listed:
            yield f"{page}: {INDEX} does not list it"


def unexplained_terms() -> Iterator[str]:
    """A page links to the glossary, or sets each term in bold where it defines it."""
    terms = re.findall(r"^\| \*\*(.+?)\*\*", prose(GLOSSARY), re.MULTILINE)
    if not terms:
        yield f"{GLOSSARY}: no term was found"
    for page in [Path("README.md"), *manual()]:
        if (GLOSSARY.resolve(), "terms") in [link[1:] for link in links(page)]:
            continue
        text = LINK.sub("", CODE.sub("", prose(page)))
        unexplained = [
            term
            for term in terms
            if re.search(rf"\b{re.escape(term)}s?\b", text, re.IGNORECASE)
            and not re.search(rf"\*\*{re.escape(term)}s?\*\*", text, re.IGNORECASE)
        ]
        if unexplained:
            yield f"{page}: link to {GLOSSARY}#terms, or define {', '.join(unexplained)}"


def source_lines() -> list[str]:
    """The product's code. A message that lives on in a test or a comment is gone."""
    lines = []
    for pattern in ["*/src/**/*.rs", "provider/trainer/*.py", "wasm/*/src/**/*.ts*"]:
        for file in Path().glob(pattern):
            if file.stem != "tests":
                code = UNIT_TESTS.sub("", file.read_text())
                lines += re.sub(r"\\\n\s*", "", code).replace('\\"', '"').splitlines()
    return [line for line in lines if not line.lstrip().startswith(("//", "/*", "* "))]


def stale_messages() -> Iterator[str]:
    """An entry quotes its messages in its heading and after `Also:`, with … for a value."""
    entries = re.findall(r"^(?:###|Also:) .*", prose(TROUBLESHOOTING), re.MULTILINE)
    if not entries:
        yield f"{TROUBLESHOOTING}: no message was found"
    source = "\n".join(source_lines())
    for entry in entries:
        if not quoted(entry):
            yield f"{TROUBLESHOOTING}: `{entry}` quotes no message"
        for message in quoted(entry):
            parts = [re.escape(part) for part in message.split("…") if part]
            if not re.search(".+".join(parts), source):
                yield f"{TROUBLESHOOTING}: the source no longer says `{message}`"


def missing_tests() -> Iterator[str]:
    cells = re.findall(r"^\|.*\|(.*)\|$", prose(RULES), re.MULTILINE)
    names = sorted({name for cell in cells for name in quoted(cell)})
    if not names:
        yield f"{RULES}: no test was found"
    tests = [
        f"{file.stem}::{test}"
        for file in RULES.parent.glob("*.rs")
        for test in TEST.findall(file.read_text())
    ]
    for file in Path("markets/src").rglob("*.rs"):
        tests += TEST.findall(file.read_text())
    for name in names:
        if not any(test.startswith(name) for test in tests):
            yield f"{RULES}: no test's name starts with `{name}`"


def main() -> None:
    faults = [
        *broken_links(),
        *unlisted_pages(),
        *unexplained_terms(),
        *stale_messages(),
        *missing_tests(),
    ]
    if faults:
        sys.exit("\n".join(faults))


if __name__ == "__main__":
    main()
