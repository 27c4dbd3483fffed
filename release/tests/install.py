"""Installs each package of a release as docs/guides/install.md says, and buys an answer with it.

Without --dist, it packs INFERTAB_BIN or the debug build, and the SDK as it was last built.
"""

import argparse
import os
import re
import shutil
import signal
import subprocess
import sys
import tarfile
import tempfile
import unittest
from pathlib import Path

from machine import Machine

ROOT = Path(__file__).resolve().parents[2]
VERIFIED = r"✓ verified, paid \d"
CHAT = 'infertab chat --max-tokens 12 "What is 2+2?"'


def release(*arguments, program, root=ROOT):
    return subprocess.run(
        [root / "scripts/release", "--reuse-sdk", *arguments],
        env=os.environ | {"INFERTAB_BIN": str(program)},
        capture_output=True,
        text=True,
        check=False,
    )


def scratch(cleanup):
    folder = Path(tempfile.mkdtemp(prefix="infertab-release-"))
    cleanup(shutil.rmtree, folder)
    return folder


def warm_cache():
    caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("INFERTAB_CACHE") or caches / "infertab").resolve()


class Installing(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.dist = options.dist and options.dist.resolve()
        if not cls.dist:
            cls.dist = scratch(cls.addClassCleanup) / "dist"
            debug = ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "debug"
            program = os.environ.get("INFERTAB_BIN") or debug / "infertab"
            done = release(cls.dist, program=program)
            assert done.returncode == 0, done.stdout + done.stderr

    def machine(self, *programs):
        machine = Machine(self, programs, None if options.cold else warm_cache())
        (machine.home / "dist").symlink_to(self.dist)
        return machine

    def first_answer(self, machine):
        """Three commands. Returns the market, which still runs."""
        market = machine.start("exec infertab dev --usdc --dir market")
        market.until("Ready, until Ctrl-C")
        self.assertRegex(machine.run(f"source market/env\n{CHAT}"), VERIFIED)
        if options.cold:
            self.assertTrue(any((machine.home / ".cache/infertab").iterdir()))
        return market

    def test_the_readme_buys_with_the_wheel_alone_and_a_second_provider_sells(self):
        machine = self.machine()
        readme = (ROOT / "README.md").read_text().replace("/tmp/market", "market")
        install, buy, develop = re.findall(r"```sh\n(.*?)```", readme, re.DOTALL)
        machine.start(install).until("Ready, until Ctrl-C")
        self.assertRegex(machine.run(buy), VERIFIED)
        # One of those is running this test, and runs the other.
        commands = [line.split()[0] for line in develop.splitlines()]
        self.assertEqual(commands, ["scripts/demo", "scripts/test"])

        machine.profile = "source ~/.venvs/infertab/bin/activate"
        seller = machine.start(
            "source market/seller-env\n"
            "infertab provider init\n"
            "exec infertab provider serve"
        )
        address = seller.until(r"Serving as (0x\w{40})")[1]
        self.assertNotIn(
            address, machine.run("source market/env; echo $INFERTAB_PROVIDER")
        )
        answer = machine.run(f"source market/env\n{CHAT} --provider {address}")
        self.assertRegex(answer, VERIFIED)

        machine.run("pip uninstall --yes infertab")
        machine.run("infertab --version", status=127)

    def test_the_npm_package_buys_and_passes_on_signals_and_exit_statuses(self):
        machine = self.machine("node", "npm")
        npm = "npm --offline --global --prefix ~/.local"
        # Side by side, so that a clash of names would show.
        machine.run(
            f"{npm} install ./dist/infertab-cli-*.tgz ./dist/infertab-broker-*.tgz"
        )
        sdk = "typeof require('@infertab/broker').createBroker"
        self.assertEqual(machine.run(f'cd ~/.local/lib; node -p "{sdk}"'), "function\n")

        market = self.first_answer(machine)
        self.assertIn(
            "no-such-command", machine.run("infertab no-such-command", status=2)
        )
        # Only to the process that was started, as a service manager would send it.
        market.process.send_signal(signal.SIGTERM)
        self.assertEqual(market.wait(), 0, market.text())
        self.assertFalse((machine.home / "market/env").exists())

        machine.run(f"{npm} uninstall @infertab/cli")
        machine.run("infertab --version", status=127)

    def test_the_archive_matches_its_checksum_and_buys(self):
        machine = self.machine("sha256sum", "tar", "gzip", "install")
        checked = machine.run("cd dist; sha256sum --check SHA256SUMS")
        others = {file.name for file in self.dist.iterdir()} - {"SHA256SUMS"}
        self.assertEqual(set(re.findall(r"(.*): OK", checked)), others)
        self.assertEqual(len(others), 4)

        machine.run(
            "tar -xzf dist/infertab-*.tar.gz\n"
            "install -D infertab-*/infertab ~/.local/bin/infertab"
        )
        (folder,) = machine.home.glob("infertab-*")
        for name in ["LICENSE-MIT", "LICENSE-APACHE", "deploy/provider.toml"]:
            self.assertEqual((folder / name).read_bytes(), (ROOT / name).read_bytes())
        self.first_answer(machine)


class Packing(unittest.TestCase):
    """On a copy of the checkout, with small C programs for what the real command cannot show."""

    def setUp(self):
        self.root = scratch(self.addCleanup)
        for folder in ["scripts", "release", "deploy"]:
            shutil.copytree(ROOT / folder, self.root / folder)
        for licence in ROOT.glob("LICENSE-*"):
            shutil.copy(licence, self.root)
        (ROOT / ".tools").mkdir(exist_ok=True)
        (self.root / ".tools").symlink_to(ROOT / ".tools")
        sdk = self.root / "wasm/package"
        (sdk / "dist").mkdir(parents=True)
        shutil.copy(ROOT / "wasm/package/package.json", sdk)
        shutil.copy(ROOT / "LICENSE-MIT", sdk / "dist")
        self.shell(
            "git init; git add LICENSE-* deploy/provider.toml\n"
            "git -c user.name=test -c user.email=test@example.com commit -m test"
        )

    def shell(self, script):
        return subprocess.check_output(
            ["bash", "-ec", script], cwd=self.root, text=True, stderr=subprocess.STDOUT
        )

    def program(self, says="infertab 1.2.3-rc.4", flags=""):
        source = f'#include <stdio.h>\nint main() {{ puts("{says}"); }}'
        (self.root / "main.c").write_text(source)
        self.shell(f"cc main.c -o program {flags}")
        return self.root / "program"

    def release(self, program, *arguments):
        return release(*arguments, program=program, root=self.root)

    def test_the_wheels_tag_is_what_the_program_needs_and_no_key_is_packed(self):
        (self.root / "deploy/keystore.json").write_text("a provider's key")
        done = self.release(self.program())
        self.assertEqual(done.returncode, 0, done.stderr)

        needs = re.findall(r"GLIBC_2\.(\d+)", self.shell("readelf -V program"))
        oldest = max(map(int, needs))
        (wheel,) = self.root.glob("dist/*.whl")
        tag = re.fullmatch(
            r"infertab-1.2.3rc4-py3-none-manylinux_2_(\d+)_\w+.whl", wheel.name
        )
        # Not every glibc has a tag. On Arm, the first is 2.17.
        self.assertIn(int(tag[1]), range(oldest, max(oldest, 17) + 1))

        with tarfile.open(*self.root.glob("dist/*.tar.gz")) as archive:
            deployed = [
                n.split("/", 1)[1] for n in archive.getnames() if "/deploy/" in n
            ]
        self.assertEqual(deployed, ["deploy/provider.toml"])

    def test_a_bad_program_or_folder_is_refused_and_the_last_release_stays(self):
        last = self.root / "dist/last"
        last.parent.mkdir()
        last.touch()

        def refused(message, *arguments):
            done = self.release(*arguments)
            self.assertEqual(done.returncode, 1, done.stderr)
            self.assertIn(message, done.stderr)
            self.assertNotIn("Traceback", done.stderr)
            self.assertEqual(list(last.parent.iterdir()), [last])

        refused("is not a program", self.root / "missing")
        refused("is not a program for this machine", self.root / "scripts/release")
        refused("is not infertab", self.program(says="other 1.0"))
        refused("exists", self.program(), last.parent)
        refused("usage", self.program(), "--help")
        self.shell("cc -shared -x c /dev/null -o librare.so")
        rare = "-Wl,--no-as-needed,-rpath,$PWD -L. -lrare"
        refused("needs librare.so", self.program(flags=rare))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--dist", type=Path, help="test the release in this folder")
parser.add_argument(
    "--cold", action="store_true", help="download anvil and the model anew for each"
)
options, rest = parser.parse_known_args()
unittest.main(argv=[sys.argv[0], *rest], verbosity=2)
