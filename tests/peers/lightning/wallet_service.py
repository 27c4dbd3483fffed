"""Puts an object's methods behind Nostr Wallet Connect, with rust-nostr's keys and encryption."""

import asyncio
import json
from urllib.parse import urlencode

import aiohttp
from nostr_sdk import EventBuilder, Keys, Kind, Tag

INFO, REQUEST, RESPONSE = 13194, 23194, 23195
METHODS = "get_info get_balance make_invoice pay_invoice lookup_invoice make_hold_invoice settle_hold_invoice cancel_hold_invoice"
RUNNING = set()


class Refusal(Exception):
    """With NIP-47's code, and the words."""


def in_background(work):
    task = asyncio.create_task(work)
    RUNNING.add(task)
    task.add_done_callback(RUNNING.discard)


async def serve(relay, wallet):
    """Returns the URI once it listens."""
    keys, client = Keys.generate(), Keys.generate()
    session = aiohttp.ClientSession()
    socket = await session.ws_connect(relay)

    async def publish(kind, content, *tags):
        event = (
            EventBuilder(Kind(kind), content)
            .tags([Tag.parse(tag) for tag in tags])
            .finalize(keys)
        )
        await socket.send_json(["EVENT", json.loads(event.as_json())])

    async def answer(event):
        request = json.loads(keys.nip44_decrypt(client.public_key(), event["content"]))
        reply = {"result_type": request["method"]}
        try:
            if request["method"] not in METHODS.split():
                raise Refusal("NOT_IMPLEMENTED", "no such method")
            reply["result"] = await getattr(wallet, request["method"])(
                **request["params"]
            )
        except Refusal as refusal:
            reply["error"] = {"code": refusal.args[0], "message": refusal.args[1]}
        sealed = keys.nip44_encrypt(client.public_key(), json.dumps(reply))
        await publish(RESPONSE, sealed, ["e", event["id"]], ["p", event["pubkey"]])

    async def listen():
        async with session:
            async for message in socket:
                if (said := message.json())[0] == "EVENT":
                    in_background(answer(said[2]))

    await publish(INFO, METHODS, ["encryption", "nip44_v2"])
    await socket.send_json(
        [
            "REQ",
            "requests",
            {"kinds": [REQUEST], "authors": [client.public_key().to_hex()]},
        ]
    )
    while (await socket.receive_json())[0] != "EOSE":
        pass
    in_background(listen())
    query = urlencode({"relay": relay, "secret": client.secret_key().to_hex()})
    return f"nostr+walletconnect://{keys.public_key().to_hex()}?{query}"
