"""One Electrum Lightning node. Invoices, onions and held payments are Electrum's own.

Arguments: its folder, the chain's first block, the server's port, its own port, and a relay. Each
line of input names a step of `Setup` and its arguments, and gets a line back.
"""

import asyncio
import hashlib
import json
import sys

from electrum import bitcoin, constants, lnonion, util
from electrum.daemon import Daemon
from electrum.invoices import PR_PAID, PR_UNPAID
from electrum.lnaddr import lndecode
from electrum.lnutil import LOCAL
from electrum.lnworker import RECEIVED, PaymentInfo
from electrum.simple_config import SimpleConfig
from electrum.wallet import create_new_wallet
from wallet_service import Refusal, serve

FOLDER, GENESIS, SERVER, PORT, RELAY = sys.argv[1:]


class Methods:
    """NIP-47's. Electrum has no description hashes, so they are ignored."""

    def __init__(self, node):
        self.node = node
        self.states = {}

    async def get_info(self):
        return {"alias": "Electrum", "network": "regtest"}

    async def get_balance(self):
        return {
            "balance": sum(
                channel.balance(LOCAL) for channel in self.node.channels.values()
            )
        }

    def invoice(self, key, amount, expiry, description="", **_):
        self.states[key] = "pending"
        terms = {"amount_msat": amount, "message": description, "expiry": expiry}
        _, text = self.node.get_bolt11_invoice(
            payment_hash=key, fallback_address=None, **terms
        )
        return {"invoice": text}

    async def make_invoice(self, amount, **terms):
        return self.invoice(
            self.node.create_payment_info(amount_msat=amount), amount, **terms
        )

    async def make_hold_invoice(self, payment_hash, amount, **terms):
        key = bytes.fromhex(payment_hash)
        self.node.save_payment_info(PaymentInfo(key, amount, RECEIVED, PR_UNPAID))
        self.node.register_hold_invoice(key, self.accept)
        return self.invoice(key, amount, **terms)

    async def accept(self, key):
        self.states[key] = "accepted"

    async def settle_hold_invoice(self, preimage):
        secret = bytes.fromhex(preimage)
        self.node.save_preimage(hashlib.sha256(secret).digest(), secret)
        return {}

    async def cancel_hold_invoice(self, payment_hash):
        key = bytes.fromhex(payment_hash)
        code = lnonion.OnionFailureCode.INCORRECT_OR_UNKNOWN_PAYMENT_DETAILS
        failure = lnonion.OnionRoutingFailure(code=code, data=b"")
        self.node.save_forwarding_failure(
            self.node._get_payment_key(key).hex(), failure_message=failure
        )
        self.states[key] = "failed"
        return {}

    async def pay_invoice(self, invoice):
        key = lndecode(invoice).paymenthash
        self.states[key] = "pending"
        has_arrived, _ = await self.node.pay_invoice(invoice, attempts=1)
        if not has_arrived:
            self.states[key] = "failed"
            raise Refusal("PAYMENT_FAILED", "the payment came back")
        return {"preimage": self.node.get_preimage(key).hex()}

    async def lookup_invoice(self, payment_hash):
        key = bytes.fromhex(payment_hash)
        if key not in self.states:
            raise Refusal("NOT_FOUND", "no such invoice")
        if self.node.get_payment_status(key) == PR_PAID:
            preimage = self.node.get_preimage(key).hex()
            # A payment over one's own channel has no routing fees.
            return {"state": "settled", "preimage": preimage, "fees_paid": 0}
        return {"state": self.states[key]}


class Setup:
    def __init__(self):
        options = {
            "regtest": True,
            "electrum_path": FOLDER,
            "cmd": "daemon",
            "use_gossip": True,
        }
        options |= {
            "server": f"127.0.0.1:{SERVER}:t",
            "oneserver": True,
            "auto_connect": False,
        }
        config = SimpleConfig(options | {"lightning_listen": f"127.0.0.1:{PORT}"})
        create_new_wallet(path=f"{FOLDER}/wallet", config=config)
        self.daemon = Daemon(config, listen_jsonrpc=False)
        self.wallet = self.daemon.load_wallet(f"{FOLDER}/wallet", None)
        self.node = self.wallet.lnworker

    def script(self):
        return bitcoin.address_to_script(self.wallet.get_unused_address())

    def has_coins(self):
        return self.wallet.get_balance()[0] > 0

    def address(self):
        return f"{self.node.node_keypair.pubkey.hex()}@127.0.0.1:{PORT}"

    def open_channel(self, peer):
        """Half goes to the peer, which can then pay back as well."""
        size, peer_key = 10_000_000, bytes.fromhex(peer.split("@")[0])
        coins = self.wallet.get_spendable_coins(None)
        funding = self.node.mktx_for_open_channel(
            coins=coins, funding_sat=size, node_id=peer_key
        )
        self.node.open_channel(
            connect_str=peer,
            funding_tx=funding,
            funding_sat=size,
            push_amt_sat=size // 2,
        )

    def is_open(self):
        return any(channel.is_open() for channel in self.node.channels.values())

    def serve(self):
        serving = serve(RELAY, Methods(self.node))
        return asyncio.run_coroutine_threadsafe(
            serving, util.get_asyncio_loop()
        ).result()


constants.set_regtest()
constants.net.GENESIS = GENESIS
util.create_and_start_event_loop()
setup = Setup()
for line in sys.stdin:
    step, *arguments = json.loads(line)
    print(json.dumps(getattr(setup, step)(*arguments)), flush=True)
