"""A Lightning channel between two Electrum nodes, and two of rust-nostr's relays, on loopback.

The chain is Litecoin's regtest, since Debian has its daemon. Given a folder, this prints one line
of JSON with a relay at its defaults and each node's wallet URI, and runs until it is killed.
"""

import asyncio
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import nostr_sdk

HERE = Path(__file__).parent
TOOLS = HERE.parents[2] / ".tools/lightning"
FOLDER = Path(sys.argv[1])


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def start(name, command, **environment):
    """Its pipes are for a node's requests. It ends with this process."""
    with open(FOLDER / f"{name}.log", "w") as log:
        pipe = subprocess.PIPE if name in ("payer", "payee") else log
        return subprocess.Popen(
            ["setpriv", "--pdeathsig", "KILL", *map(str, command)],
            env=os.environ | {key: str(value) for key, value in environment.items()},
            stdin=subprocess.PIPE,
            stdout=pipe,
            stderr=log,
            text=True,
        )


def wait_for(what, holds):
    deadline = time.monotonic() + 120
    while not holds():
        assert time.monotonic() < deadline, f"no {what} in two minutes. See {FOLDER}"
        time.sleep(0.3)


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Chain:
    def __init__(self):
        (FOLDER / "chain").mkdir()
        self.port = free_port()
        self.options = ["-regtest", f"-datadir={FOLDER}/chain", f"-rpcport={self.port}"]
        self.options += ["-rpcuser=test", "-rpcpassword=test"]
        # Electrum cannot read the blocks of Litecoin's MWEB, so that is never activated.
        more = ["-listen=0", "-txindex", "-fallbackfee=0.0002", "-vbparams=mweb:-2:0"]
        start("chain", ["/usr/lib/litecoin/litecoind", *self.options, *more])
        self.ask("createwallet", "miner")
        self.mine(105)

    def ask(self, *words):
        command = ["litecoin-cli", *self.options, "-rpcwait", *map(str, words)]
        return subprocess.check_output(command, text=True, timeout=120).strip()

    def mine(self, blocks):
        self.ask("generatetoaddress", blocks, self.ask("getnewaddress"))

    def fund(self, script):
        address = json.loads(self.ask("decodescript", script))["addresses"][0]
        self.ask("sendtoaddress", address, 1)
        self.mine(1)


def start_server(chain):
    port = free_port()
    (FOLDER / "index").mkdir()
    start(
        "server",
        [sys.executable, TOOLS / "server/bin/electrumx_server"],
        PYTHONPATH=TOOLS / "server",
        COIN="Litecoin",
        NET="regtest",
        DAEMON_URL=f"test:test@127.0.0.1:{chain.port}",
        DB_DIRECTORY=FOLDER / "index",
        DB_ENGINE="leveldb",
        SERVICES=f"tcp://127.0.0.1:{port}",
        PEER_DISCOVERY="off",
        ALLOW_ROOT=1,
        COST_SOFT_LIMIT=0,
        COST_HARD_LIMIT=0,
    )
    wait_for("Electrum server", lambda: listens(port))
    return port


class Node:
    def __init__(self, name, chain, server, relay):
        genesis = chain.ask("getblockhash", 0)
        command = [
            sys.executable,
            HERE / "node.py",
            FOLDER / name,
            genesis,
            server,
            free_port(),
            relay,
        ]
        path = f"{TOOLS}/node:{TOOLS}/electrum/usr/lib/python3/dist-packages"
        self.process = start(name, command, PYTHONPATH=path)

    def ask(self, *request):
        print(json.dumps(request), file=self.process.stdin, flush=True)
        line = self.process.stdout.readline()
        assert line, f"a node has stopped. See {FOLDER}"
        return json.loads(line)


def open_channel(wallet_relay):
    chain = Chain()
    server = start_server(chain)
    payer, payee = (
        Node(name, chain, server, wallet_relay) for name in ("payer", "payee")
    )
    chain.fund(payer.ask("script"))
    wait_for("coins", lambda: payer.ask("has_coins"))
    payer.ask("open_channel", payee.ask("address"))
    wait_for("funding", lambda: json.loads(chain.ask("getrawmempool")))
    chain.mine(6)
    wait_for("channel", lambda: payer.ask("is_open") and payee.ask("is_open"))
    return {"payer": payer.ask("serve"), "payee": payee.ask("serve")}


async def main():
    ports = free_port(), free_port()
    usual, generous = (
        nostr_sdk.LocalRelayBuilder().addr("127.0.0.1").port(port) for port in ports
    )
    # Wallets come with a relay that is fit for them.
    generous = generous.rate_limit(
        nostr_sdk.RateLimit(max_reqs=500, notes_per_minute=60_000)
    )
    relays = [usual.build(), generous.build()]
    for relay in relays:
        await relay.run()
    market, wallets = (f"ws://127.0.0.1:{port}" for port in ports)
    print(json.dumps({"relay": market} | open_channel(wallets)), flush=True)
    await asyncio.Event().wait()


asyncio.run(main())
