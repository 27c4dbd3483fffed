// The JavaScript sides of the benchmarks: node bench.js COMMAND ARGUMENT...
import assert from 'node:assert/strict'
import { open, readFile, rename } from 'node:fs/promises'
import { addresses, broker, contracts, ethers, mined, node, owner, print } from './zerog.js'

const [WARM, CALLS] = [100, 300]
const body = (model) => JSON.stringify({ model, messages: [{ role: 'user', content: 'hi' }] })

const kept = async (reply) =>
  Object.defineProperty(new Response(await reply.text(), reply), 'url', { value: reply.url })

/** The mean CPU time of the steps around a request, in milliseconds. */
async function around(header, send, check) {
  const totals = { header: 0, check: 0, local: 0 }
  for (let call = -WARM; call < CALLS; call++) {
    const timed = async (name, step) => {
      // What the last step left to do is not this one's.
      await new Promise((resolve) => setTimeout(resolve, 2))
      const before = process.cpuUsage()
      const result = await step()
      const { user, system } = process.cpuUsage(before)
      if (call >= 0) totals[name] += (user + system) / 1000 / CALLS
      return result
    }
    const response = await send(await timed('header', header))
    const answer = await response.json()
    // Each answer is checked again, with the same replies from memory.
    const replies = []
    const [live, replay] = [fetch, async () => replies.shift()]
    globalThis.fetch = (...request) =>
      live(...request).then(async (reply) => (replies.push(await kept(reply.clone())), reply))
    assert.equal(await check(response, answer), true)
    globalThis.fetch = replay
    assert.equal(await timed('local', () => check(response, answer)), true)
    globalThis.fetch = live
    assert.equal(await timed('check', () => check(response, answer)), true)
  }
  return totals
}

async function zerog() {
  const { ledger, inference } = await broker()
  const [{ provider }] = await inference.listService()
  await ledger.addLedger(5)
  await ledger.transferFund(provider, 'inference', 3n * 10n ** 18n)
  const { endpoint, model } = await inference.getServiceMetadata(provider)
  return around(
    () => inference.getRequestHeaders(provider),
    (headers) => fetch(`${endpoint}/chat/completions`, { method: 'POST', headers, body: body(model) }),
    (response) => inference.processResponse(provider, response.headers.get('ZG-Res-Key')),
  )
}

async function ours(options) {
  const { createBroker } = await import('../../../wasm/package/dist/node.mjs')
  const { INFERTAB_PRIVATE_KEY, INFERTAB_RPC_URL, INFERTAB_LEDGER } = process.env
  const wallet = new ethers.Wallet(INFERTAB_PRIVATE_KEY, new ethers.JsonRpcProvider(INFERTAB_RPC_URL))
  return createBroker(wallet, INFERTAB_LEDGER, options)
}

/** Synced files in the working folder, for one process. */
function fileStore() {
  const turns = new Map()
  const sync = async (path, flags, text) => {
    const file = await open(path, flags)
    if (text) await file.writeFile(text)
    await file.sync()
    await file.close()
  }
  return {
    lock: (key) =>
      new Promise((resolve) => {
        const earlier = turns.get(key) ?? Promise.resolve()
        turns.set(
          key,
          earlier.then(() => new Promise(resolve)),
        )
      }),
    get: (key) => readFile(key, 'utf8').catch(() => undefined),
    set: async (key, value) => {
      await sync(`${key}.draft`, 'w', value)
      await rename(`${key}.draft`, key)
      await sync('.', 'r')
    },
  }
}

async function client(request) {
  const [connections, each] = [64, 20]
  const broker = await ours({ store: fileStore(), budget: { perProvider: 4000, topUp: 500 } })
  const [{ provider, name, url }] = await broker.listInferenceService()
  const paying = broker.fetch(provider, name)
  const ask = async () => {
    const response = await paying(`${url}/chat/completions`, { method: 'POST', body: request })
    assert.equal(response.status, 200, await response.text())
  }
  await ask()
  const began = performance.now()
  await Promise.all(
    Array.from({ length: connections }, async () => {
      for (let call = 0; call < each; call++) await ask()
    }),
  )
  return { perSecond: (connections * each * 1000) / (performance.now() - began) }
}

async function wasm() {
  const broker = await ours()
  await broker.addLedger(1)
  const [{ provider, name, url, model }] = await broker.listInferenceService()
  return around(
    () => broker.getInferenceRequestHeaders(provider, name, 'hi'),
    (headers) => fetch(`${url}/chat/completions`, { method: 'POST', headers, body: body(model) }),
    (_, { id, choices }) => broker.processInferenceResponse(provider, name, choices[0].message.content, id),
  )
}

async function gas() {
  const coins = (count) => BigInt(count) * 10n ** 18n
  const used = async (sent) => Number((await mined(sent)).gasUsed)
  const inference = contracts[1].connect(addresses[1], owner)
  await mined(
    inference.addOrUpdateService(['chatbot', 'http://127.0.0.1', 'test', '', 1, 1, '{}', owner], { value: coins(100) }),
  )
  await mined(inference.acknowledgeTEESignerByOwner(owner))
  const users = Array.from({ length: 50 }, (_, index) => new ethers.Wallet(ethers.id(`${index}`), node))
  const starts = []
  for (const user of users) {
    await node.send('anvil_setBalance', [user.address, ethers.toQuantity(coins(9))])
    const ledger = contracts[0].connect(addresses[0], user)
    starts.push(
      (await used(ledger.addLedger('', { value: coins(3) }))) +
        (await used(ledger.transferFund(owner, 'inference-v1.0', coins(1)))),
    )
  }
  const domain = { name: '0G Inference Serving', version: '1', chainId: 31337, verifyingContract: addresses[1] }
  const fields = {
    requestsHash: 'bytes32',
    nonce: 'uint256',
    provider: 'address',
    user: 'address',
    totalFee: 'uint256',
  }
  const types = { TEESettlement: Object.entries(fields).map(([name, type]) => ({ name, type })) }
  const settle = async (nonce) => {
    const signed = users.map(async ({ address }) => {
      const message = {
        requestsHash: ethers.id(address + nonce),
        nonce,
        provider: owner.address,
        user: address,
        totalFee: 26n * 10n ** 12n,
      }
      return { ...message, signature: await owner.signTypedData(domain, types, message) }
    })
    return Math.round(
      (await used(inference.settleFeesWithTEE(await Promise.all(signed), { gasLimit: 20e6 }))) / users.length,
    )
  }
  await settle(1)
  const returning = await settle(2)
  assert.equal((await inference.getAccount(users[0], owner)).nonce, 2n)
  // The very first user also pays for the contracts' first entries, as ours does.
  return { start: starts[0], returning }
}

async function root(path) {
  const { ZgFile } = await import('@0gfoundation/0g-ts-sdk')
  const began = performance.now()
  const [tree] = await (await ZgFile.fromFilePath(path)).merkleTree()
  return { root: tree.rootHash(), seconds: (performance.now() - began) / 1000 }
}

await print({ client, gas, root, wasm, zerog })
