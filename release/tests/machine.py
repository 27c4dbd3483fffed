"""A new user's machine: an empty home, and only the programs that the test names."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

# How this machine reaches the package registries. Nothing else is passed on.
NETWORK = re.compile(
    r"PIP_.*|npm_config_.*|SSL_CERT_.*|.*_CA_(BUNDLE|CERTS)|.*_proxy", re.IGNORECASE
)
PATIENCE = 600


class Machine:
    def __init__(self, test, programs, cache):
        """With no `cache`, `infertab dev` starts with an empty one in its default place."""
        self.test = test
        self.folder = Path(tempfile.mkdtemp(prefix="infertab-install-"))
        test.addCleanup(shutil.rmtree, self.folder)
        self.home, system = self.folder / "home", self.folder / "bin"
        self.home.mkdir()
        system.mkdir()
        # The one on PATH may be a version manager's script, which needs much more.
        (system / "python3").symlink_to(Path(sys.executable).resolve())
        for name in ["bash", "sh", *programs]:
            found = shutil.which(name)
            test.assertIsNotNone(found, f"this test needs {name} on PATH")
            (system / name).symlink_to(found)
        self.env = {k: v for k, v in os.environ.items() if NETWORK.fullmatch(k)}
        self.env |= {"HOME": str(self.home), "PATH": f"{self.home}/.local/bin:{system}"}
        if cache:
            self.env["INFERTAB_CACHE"] = str(cache)
        # What the user types first in each new terminal.
        self.profile = ""

    def run(self, script, status=0):
        """Types `script` into a new terminal, and returns all that it printed."""
        terminal = self.start(script)
        self.test.assertEqual(terminal.wait(), status, f"{script}\n{terminal.text()}")
        return terminal.text()

    def start(self, script):
        terminal = Terminal(self, f"{self.profile}\n{script}")
        self.test.addCleanup(terminal.close)
        return terminal


class Terminal:
    def __init__(self, machine, script):
        handle, self.log = tempfile.mkstemp(dir=machine.folder)
        self.process = subprocess.Popen(
            ["bash", "-e", "-c", script],
            cwd=machine.home,
            env=machine.env,
            stdin=subprocess.DEVNULL,
            stdout=handle,
            stderr=handle,
            start_new_session=True,
        )
        os.close(handle)

    def text(self):
        return Path(self.log).read_text()

    def wait(self):
        return self.process.wait(PATIENCE)

    def until(self, pattern):
        """Waits for a server to print `pattern`."""
        deadline = time.monotonic() + PATIENCE
        while not (found := re.search(pattern, self.text())):
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise AssertionError(f"it never printed {pattern}:\n{self.text()}")
            time.sleep(0.05)
        return found

    def close(self):
        if self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGTERM)
            try:
                self.process.wait(20)
            except subprocess.TimeoutExpired:
                os.killpg(self.process.pid, signal.SIGKILL)
                self.process.wait()
