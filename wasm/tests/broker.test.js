// Signers, errors and broker.fetch, in Node, on anvil and the real provider.
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { test } from 'node:test'
import { runInNewContext } from 'node:vm'
import { BrokerError, createBroker, formatCoins } from '@infertab/broker'
import { BrowserProvider, JsonRpcProvider, Wallet } from 'ethers'
import OpenAI from 'openai'
import { createWalletClient, custom, http } from 'viem'
import { privateKeyToAccount } from 'viem/accounts'
import { COIN, eventually, infertab, MICRO, startEngine, startMarket, walletOn } from './market.js'

const ANSWER = 'The answer is four.'
const FEE = 26n * MICRO
const engine = await startEngine('test', ANSWER)
const market = await startMarket('--engine-url', engine.url, '--lock-time', '20')
const { ledger, provider, rpcUrl } = market
const request = (content, more) => ({ model: 'test', messages: [{ role: 'user', content }], ...more })
const client = (broker, options) => new OpenAI({ fetch: broker.fetch(provider, 'chat', options), apiKey: 'a real key' })
const accepted = async (broker) => (await broker.listGrants())[0].accepted

async function funded() {
  const key = Wallet.createRandom()
  await market.rpc('anvil_setBalance', key.address, `0x${(10n * COIN).toString(16)}`)
  return key
}

async function customer(options) {
  const broker = await createBroker((await funded()).connect(new JsonRpcProvider(rpcUrl)), { ledger, ...options })
  await broker.addLedger(1)
  return broker
}

for (const [name, signerOf] of Object.entries({
  'an EIP-1193 provider': (wallet) => wallet,
  'an ethers JsonRpcSigner': (wallet) => new BrowserProvider(wallet).getSigner(),
  'a viem client on a browser wallet': (wallet) => createWalletClient({ transport: custom(wallet) }),
})) {
  test(`${name} is asked once per grant, and may decline or switch`, async () => {
    const wallet = walletOn(market, market.account())
    const broker = await createBroker(await signerOf(wallet), ledger)
    await assert.rejects(broker.depositFund(1), { code: 'no_ledger' })
    wallet.declines = true
    await assert.rejects(broker.addLedger(1), { code: 'rejected' })
    wallet.declines = false
    await broker.addLedger(1)
    await broker.transferFund(provider, 0.1)
    await broker.acknowledgeProvider(provider)

    Object.assign(wallet, { declines: true, prompts: [] })
    await assert.rejects(client(broker).chat.completions.create(request('hi')), { code: 'rejected' })
    wallet.declines = false
    await Promise.all(Array.from({ length: 12 }, () => client(broker).chat.completions.create(request('hi'))))
    assert.deepEqual(wallet.prompts, ['eth_signTypedData_v4', 'eth_signTypedData_v4'])
    assert.equal(await accepted(broker), 12n * FEE)

    const { account } = wallet
    wallet.account = provider
    await assert.rejects(broker.refund(0.1), { code: 'account_changed' })
    Object.assign(wallet, { account, chain: '0x1' })
    await assert.rejects(broker.getLedger(), { code: 'chain_changed' })
    wallet.chain = '0x7a69'
    await broker.refund(0.1)
    assert.equal(wallet.prompts.length, 3)
  })
}

test("a wallet's events stop warm requests too, until it switches back", async () => {
  const wallet = walletOn(market, market.account())
  wallet.chain = '0x1'
  await assert.rejects(createBroker(wallet, { ledger, rpcUrl }), { code: 'chain_changed' })
  wallet.chain = '0x7a69'
  const broker = await createBroker(wallet, { ledger, rpcUrl })
  await broker.addLedger(1)
  const headers = () => broker.getInferenceRequestHeaders(provider, 'chat', 'hi')
  for (const [event, away, back, code] of [
    ['accountsChanged', [provider], [wallet.account], 'account_changed'],
    ['chainChanged', '0x1', '0x7a69', 'chain_changed'],
  ]) {
    assert.match((await headers())['x-infertab-billing'], /^v1\./)
    wallet.emit(event, away)
    await assert.rejects(headers(), { code })
    wallet.emit(event, back)
  }
})

test('a viem client with a local key goes from deposit to deletion, to the last unit', async () => {
  const key = await funded()
  const broker = await createBroker(
    createWalletClient({ account: privateKeyToAccount(key.privateKey), transport: http(rpcUrl) }),
    ledger,
  )
  const { fineTuning, ...network } = broker.network
  assert.notEqual(await market.rpc('eth_getCode', fineTuning, 'latest'), '0x')
  const local = { chainId: 31337, chainName: 'a local chain', isTest: true, token: null }
  const currency = { id: 'eip155:31337', symbol: 'coins' }
  assert.deepEqual(
    [broker.user, network, await broker.getLedger()],
    [key.address, { ...local, currency, ledger, lockTime: 20 }, null],
  )
  await assert.rejects(broker.addLedger(1000), { code: 'insufficient_funds' })
  await broker.addLedger('1')
  await client(broker).chat.completions.create(request('hi'))
  execFileSync(infertab, ['provider', 'claim'], { env: { ...process.env, ...market.env } })
  await broker.revokeGrant(provider)
  await broker.requestRetrieval(provider, 0.04)
  const { available, withProviders, unlocking, subAccounts } = await broker.getLedger()
  assert.deepEqual([available, withProviders, unlocking].map(formatCoins), ['0.9', '0.059974', '0.04'])
  assert.equal(subAccounts[0].provider, provider)

  await broker.requestRetrieval(provider)
  await assert.rejects(broker.retrieveFund(provider), { code: 'still_locked' })
  await market.rpc('evm_increaseTime', 20)
  await broker.retrieveFund(provider)
  assert.equal((await broker.getLedger()).available, COIN - FEE)
  await broker.deleteLedger()
  assert.equal(await broker.getLedger(), null)
})

test('listing needs no signer, and bad setups are named', async () => {
  const broker = await createBroker(null, { rpcUrl, ledger: ledger.toLowerCase() })
  const [service] = await broker.listInferenceService()
  assert.deepEqual(
    [service.provider, service.inputPrice, service.outputPrice, typeof service.updatedAt],
    [provider, MICRO, 4n * MICRO, 'bigint'],
  )
  await assert.rejects(broker.addLedger(1), { name: 'BrokerError', code: 'no_wallet' })
  await assert.rejects(broker.getInferenceServiceMetadata(undefined, 'chat'), { code: 'invalid_request' })
  await assert.rejects(broker.getInferenceServiceMetadata('0x12', 'chat'), { code: 'invalid_address' })
  await assert.rejects(createBroker(null, { rpcUrl, ledger, chainId: 1 }), { code: 'wrong_chain' })
  await assert.rejects(createBroker(null, { rpcUrl, ledger: provider }), { code: 'wrong_chain' })
  await assert.rejects(createBroker('0xkey', ledger), { code: 'invalid_options' })
  const unreachable = await createBroker(null, { rpcUrl: 'http://127.0.0.1:2/secret', ledger }).catch((error) => error)
  assert.deepEqual([unreachable.code, unreachable.message.includes('secret')], ['rpc_unreachable', false])
})

test("a listing's URL gets a request only if it is HTTP, and a dead one is named with its cause", async () => {
  const hex = (text) => Buffer.from(text).toString('hex')
  const wallet = walletOn(market, market.account())
  await (await createBroker(wallet, { ledger })).addLedger(1)
  const { url } = (await (await createBroker(null, { rpcUrl, ledger })).listInferenceService())[0]
  for (const [start, cause] of [
    ['data:,', /not an HTTP URL/],
    ['/admin/', /Invalid URL/],
    ['http://127.0.0.1:2/', /ECONNREFUSED/],
  ]) {
    const relisting = async (call) => {
      const result = await wallet.request(call)
      return call.method === 'eth_call' ? result.replace(hex(url), hex(start.padEnd(url.length, 'a'))) : result
    }
    const broker = await createBroker({ request: relisting }, { ledger })
    await assert.rejects(client(broker).chat.completions.create(request('hi')), {
      code: 'provider_unreachable',
      message: cause,
    })
  }
})

test('amounts are exact as numbers, strings and bigints', async () => {
  const broker = await customer()
  for (const amount of [0.1, 1e-7, ' 1.50', '.5', 3n]) await broker.depositFund(amount)
  assert.equal((await broker.getLedger()).total, 3_100_000_100_000_000_003n)
  for (const [amount, message] of [
    ['1,5', /comma/],
    [-1, /negative/],
    [-1n, /negative/],
    [1e-19, /decimals/],
    [NaN, /a number with no symbol/],
    [undefined, /a number with no symbol/],
  ]) {
    await assert.rejects(broker.depositFund(amount), { code: 'invalid_amount', message })
  }
  assert.deepEqual([0n, 1n, 100n * COIN].map(formatCoins), ['0', '0.000000000000000001', '100'])
})

test('skipping verification ends in a 402 whose amount settleFee takes', async () => {
  const broker = await customer()
  const { endpoint } = await broker.getInferenceServiceMetadata(provider, 'chat')
  const openai = new OpenAI({ baseURL: endpoint, apiKey: 'unused' })
  const skip = async () =>
    openai.chat.completions.create(request('hi'), {
      headers: await broker.getInferenceRequestHeaders(provider, 'chat', 'hi'),
    })
  let [served, error] = [0n, undefined]
  while (!error && served < 1000n) error = await skip().then(() => void (served += 1n), BrokerError.from)
  assert.deepEqual(
    [error.code, error.status, error.owed],
    ['payment_required', 402, served * FEE - (await broker.listGrants())[0].signed],
  )
  await broker.settleFee(provider, 'chat', error.owed)
  assert.equal((await skip()).choices[0].message.content, ANSWER)
})

test('fetch signs each attempt, sends no API key, and is not retried by the openai package', async (t) => {
  const broker = await customer()
  const sent = t.mock.method(globalThis, 'fetch')
  await assert.rejects(client(broker).chat.completions.create(request('busy')), { code: 'engine_error', status: 503 })
  const attempts = sent.mock.calls
    .map((call) => call.arguments[0])
    .filter(({ url }) => url?.endsWith('/chat/completions'))
  assert.deepEqual(
    [attempts.length, new Set(attempts.map(({ headers }) => headers.get('x-infertab-billing'))).size],
    [4, 4],
  )
  assert.ok(attempts.every(({ headers }) => !headers.has('authorization')))
  assert.equal(await accepted(broker), 0n)
  assert.equal((await client(broker).models.list()).data[0].id, 'test')
  await assert.rejects(
    client(await customer({ budget: { perRequest: '1e-6' } })).chat.completions.create(request('hi')),
    { code: 'over_budget' },
  )
})

test('fetch pays for no altered answer, whole or streamed', async (t) => {
  const [broker, honest] = [await customer(), fetch]
  t.mock.method(globalThis, 'fetch', async (input, init) => {
    const response = await honest(input, init)
    if (!input.url?.endsWith('/chat/completions')) return response
    return Object.defineProperty(new Response((await response.text()).replace('four', 'five'), response), 'url', {
      value: response.url,
    })
  })
  await assert.rejects(client(broker).chat.completions.create(request('hi')), { code: 'verification_failed' })
  await assert.rejects(
    async () => {
      for await (const chunk of await client(broker).chat.completions.create(request('hi', { stream: true })))
        assert.match(chunk.choices[0].delta.content, /five/)
    },
    { code: 'verification_failed' },
  )
  assert.equal(await accepted(broker), 0n)
})

test('fetch honours abort, and pays for a dropped stream only what was produced', async () => {
  const [broker, receipts] = [await customer(), []]
  const pay = broker.fetch(provider, 'chat', { onReceipt: (receipt) => receipts.push(receipt) })
  const post = (body, signal) =>
    pay('http://unused/v1/chat/completions', { method: 'POST', body: JSON.stringify(body), signal })
  await assert.rejects(post(request('hi'), AbortSignal.abort()), { name: 'AbortError' })

  const early = new AbortController()
  const whole = post(request('stall'), early.signal)
  await eventually(() => engine.open === 1)
  early.abort()
  await assert.rejects(whole, { name: 'AbortError' })
  await eventually(() => engine.open === 0)

  const late = new AbortController()
  const reader = (await post(request('stall', { stream: true }), late.signal)).body.getReader()
  await reader.read()
  late.abort()
  await assert.rejects(reader.read(), { name: 'AbortError' })
  for await (const chunk of await client(broker, {
    onReceipt: (receipt) => receipts.push(receipt),
  }).chat.completions.create(request('stall', { stream: true }))) {
    if (chunk.choices) break
  }
  await eventually(() => engine.open === 0 && receipts.length === 2)
  assert.deepEqual(
    receipts.map(({ outcome, outputTokens }) => [outcome, outputTokens]),
    [
      ['cancelled', 1],
      ['cancelled', 1],
    ],
  )
  assert.equal(await accepted(broker), receipts[0].fee + receipts[1].fee)
})

test('fetch pays for a long answer as it flows, and ends it cleanly at the budget', async () => {
  const broker = await customer()
  const whole = await client(broker).chat.completions.create(request('talk', { max_tokens: 32_000 }))
  assert.equal(whole.choices[0].message.content, ANSWER.repeat(3000))
  const [{ signed, accepted: paid }] = await broker.listGrants()
  assert.deepEqual([paid, signed - paid <= 1024n * 4n * MICRO], [12_010n * MICRO, true])

  const thrifty = await customer({ budget: { perRequest: 0.008 } })
  const chunks = []
  for await (const chunk of await client(thrifty).chat.completions.create(request('talk', { stream: true })))
    chunks.push(chunk)
  assert.deepEqual([chunks.at(-1).choices[0].finish_reason, chunks.at(-1).infertab_cut.code], ['length', 'over_budget'])
  assert.ok(chunks.length > 1800 && (await accepted(thrifty)) <= 8000n * MICRO)
})

test('an answer that fetch loses is paid for, and holds up no later one', async (t) => {
  const [broker, honest] = [await customer(), fetch]
  const lossy = t.mock.method(globalThis, 'fetch', async (input, init) => {
    const response = await honest(input, init)
    if (input.url?.endsWith('/chat/completions')) throw new TypeError('fetch failed')
    return response
  })
  await assert.rejects(client(broker).chat.completions.create(request('hi')), { code: 'provider_unreachable' })
  lossy.mock.restore()
  await client(broker).chat.completions.create(request('hi'))
  assert.equal(await accepted(broker), 2n * FEE)
})

test('headers and verification take a whole request, with its picture', async () => {
  const broker = await customer()
  const { endpoint } = await broker.getInferenceServiceMetadata(provider, 'chat')
  const body = request([{ type: 'image_url', image_url: { url: 'data:image/png;base64,AAAA' } }])
  const send = async (content) =>
    new OpenAI({ baseURL: endpoint, apiKey: 'unused' }).chat.completions.create(body, {
      headers: await broker.getInferenceRequestHeaders(provider, 'chat', content),
    })
  const first = await send(body)
  assert.equal((await broker.verifyInferenceResponse(provider, 'chat', first, first.id)).receipt.inputTokens, 1010)

  await broker.settleFee(provider, 'chat', 0.02)
  const second = await send('')
  assert.equal((await broker.verifyInferenceResponse(provider, 'chat', second, second.id)).valid, false)
  assert.equal((await broker.verifyInferenceResponse(provider, 'chat', second, second.id, body)).valid, true)
  await assert.rejects(broker.getInferenceRequestHeaders(provider, 'chat', {}), { code: 'invalid_request' })
})

test("a store of one's own keeps the grant, and an abort while it is locked leaves it free", async () => {
  const [values, turns] = [new Map(), new Map()]
  const store = {
    lock: (key) =>
      new Promise((locked) =>
        turns.set(
          key,
          Promise.resolve(turns.get(key)).then(() => new Promise(locked)),
        ),
      ),
    get: async (key) => values.get(key),
    set: async (key, value) => void values.set(key, value),
  }
  const signer = (await funded()).connect(new JsonRpcProvider(rpcUrl))
  const first = await createBroker(signer, { ledger, store })
  await first.addLedger(1)
  await client(first).chat.completions.create(request('hi'))

  const release = await store.lock([...values.keys()].find((key) => key.endsWith(provider.slice(2).toLowerCase())))
  await assert.rejects(
    client(first).chat.completions.create(request('hi'), { signal: AbortSignal.timeout(100) }),
    OpenAI.APIUserAbortError,
  )
  release()
  const second = await createBroker(signer, { ledger, store })
  await client(second).chat.completions.create(request('hi'))
  assert.equal(await accepted(second), 2n * FEE)
})

test('whatever a store, a wallet or fetch throws, the message has its reason and no stack', async (t) => {
  const [signer, honest] = [(await funded()).connect(new JsonRpcProvider(rpcUrl)), fetch]
  await (await createBroker(signer, ledger)).addLedger(1)
  const { stack } = new Error('out of order')
  const ask = async (wallet, options) =>
    client(await createBroker(wallet, { ledger, store: null, ...options })).chat.completions.create(request('hi'))
  const store = { lock: async () => () => {}, get: async () => undefined, set: async () => {} }
  const failing = (method, fail) => Object.assign(signer.connect(signer.provider), { [method]: fail })
  const places = {
    ...Object.fromEntries(
      ['lock', 'get', 'set', 'secret'].map((name) => [
        name,
        (fail) => ask(signer, { store: { ...store, [name]: fail } }),
      ]),
    ),
    address: (fail) => ask(failing('getAddress', fail)),
    signature: (fail) => ask(failing('signTypedData', fail)),
    fetch: (fail) => {
      const broken = t.mock.method(globalThis, 'fetch', (input, init) =>
        input.url?.endsWith('/chat/completions') ? fail() : honest(input, init),
      )
      return ask(signer).finally(() => broken.mock.restore())
    },
  }
  const kinds = {
    'a stack as text': stack,
    'a stack in a message': new Error(stack),
    "Firefox's stack": { message: 'out of order\nsign@chrome://wallet/main.js:12:3' },
    'a stack in a refusal': { code: -32603, message: stack },
    "another realm's error": runInNewContext("new TypeError('out of order')"),
    'a code alone': Object.assign(new AggregateError([]), { code: 'out of order' }),
  }
  for (const [place, call] of Object.entries(places)) {
    for (const [kind, thrown] of Object.entries(kinds)) {
      const { message } = await call(() => Promise.reject(thrown)).then(assert.fail, BrokerError.from)
      assert.match(message, /out of order/, `${kind} from ${place}: ${message}`)
      assert.doesNotMatch(message, /JsValue|\.js:\d|node:|\n/, `${kind} from ${place}: ${message}`)
    }
  }
})
