"""Usage, from the repository's root: python3 -m release PROGRAM FOLDER"""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from . import archive, npm, wheel
from .contents import Contents, ReleaseError


def main(program: Path, folder: Path) -> None:
    contents = Contents.read(program)
    # Compressing is most of the work, and zlib lets other threads run.
    with ThreadPoolExecutor() as threads:
        writers = [wheel.write, npm.write, archive.write]
        for job in [threads.submit(write, contents, folder) for write in writers]:
            job.result()


try:
    main(Path(sys.argv[1]), Path(sys.argv[2]))
except ReleaseError as error:
    sys.exit(f"error: {error}")
