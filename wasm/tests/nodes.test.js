// The package on public RPC nodes, which limit rates, go down and misreport transactions.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { json } from 'node:stream/consumers'
import { after, test } from 'node:test'
import { createBroker } from '@infertab/broker'
import { BrowserProvider, JsonRpcProvider, Transaction, Wallet } from 'ethers'
import { createWalletClient, http } from 'viem'
import { privateKeyToAccount } from 'viem/accounts'
import { COIN, startEngine, startMarket, walletOn } from './market.js'

const GWEI = 10n ** 9n
const market = await startMarket('--engine-url', (await startEngine('test', 'Four.')).url)
const { ledger, rpcUrl } = market

/** A relay to anvil. `habit` gets each call and a way to pass it on, and returns a result or an HTTP status. */
async function nodeWith(habit) {
  const server = createServer(async (request, response) => {
    const calls = await json(request)
    const answer = ({ id, method, params = [] }) =>
      (async () => habit(method, params, () => market.rpc(method, ...params)))().then(
        (result) => (typeof result === 'number' ? void (response.statusCode = result) : { jsonrpc: '2.0', id, result }),
        (error) => ({ jsonrpc: '2.0', id, error }),
      )
    const replies = await (Array.isArray(calls) ? Promise.all(calls.map(answer)) : answer(calls))
    response.setHeader('content-type', 'application/json').end(JSON.stringify(replies))
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  after(() => server.close().closeAllConnections())
  return `http://127.0.0.1:${server.address().port}`
}

async function funded() {
  const key = Wallet.createRandom()
  await market.rpc('anvil_setBalance', key.address, `0x${(10n * COIN).toString(16)}`)
  return key
}

for (const [name, signerOf] of Object.entries({
  'an ethers Wallet': (key, url) => key.connect(new JsonRpcProvider(url)),
  'a viem account': (key, url) =>
    createWalletClient({ account: privateKeyToAccount(key.privateKey), transport: http(url) }),
})) {
  test(`${name} deposits once through a node that refuses what it has taken`, async () => {
    const offered = new Set()
    const url = await nodeWith(async (method, [bytes], pass) => {
      if (method !== 'eth_sendRawTransaction') return pass()
      offered.add(bytes)
      await pass()
      throw { code: -32000, message: offered.size === 1 ? 'already known' : 'nonce too low' }
    })
    const broker = await createBroker(signerOf(await funded(), url), ledger)
    await broker.addLedger(1)
    await broker.depositFund(1)
    assert.deepEqual([(await broker.getLedger()).total, offered.size], [2n * COIN, 2])
  })
}

test('calls get past a node that is down and one that limits the rate', async () => {
  let calls = 0
  const urls = [await nodeWith(() => 502), await nodeWith((_, __, pass) => ((calls += 1) % 3 ? pass() : 429))]
  const broker = await createBroker(await funded(), { ledger, rpcUrl: urls })
  await broker.addLedger(1)
  assert.equal((await broker.getLedger()).total, COIN)
  await assert.rejects(createBroker(null, { ledger, rpcUrl: [] }), { code: 'invalid_options' })
})

test('fees follow the node, unless options set them', async () => {
  const tips = []
  const url = await nodeWith((method, [bytes], pass) => {
    if (method === 'eth_sendRawTransaction') tips.push(Transaction.from(bytes).maxPriorityFeePerGas)
    return method === 'eth_maxPriorityFeePerGas' ? `0x${(4n * GWEI).toString(16)}` : pass()
  })
  const key = await funded()
  const connect = (fees) => createBroker(key, { ledger, rpcUrl: url, ...fees })
  await (await connect()).addLedger(1)
  await (await connect({ priorityFee: 2.5 })).depositFund(1)
  await assert.rejects((await connect({ maxFee: '3' })).depositFund(1), { message: /max fee is 3 gwei/ })
  await assert.rejects(connect({ priorityFee: 2e9 }), { code: 'invalid_options', message: /gwei/ })
  assert.deepEqual(tips, [4n * GWEI, (5n * GWEI) / 2n])
})

test("a browser wallet's transaction is picked up when it is sent much later, under another hash", async () => {
  const [wallet, held] = [walletOn(market, market.account()), []]
  const slow = {
    request: (call) =>
      call.method === 'eth_sendTransaction'
        ? Promise.resolve(`0x${held.push(call).toString().repeat(64)}`)
        : wallet.request(call),
  }
  const broker = await createBroker(await new BrowserProvider(slow).getSigner(), { ledger, rpcUrl })
  await assert.rejects(broker.addLedger(1), { message: /not confirmed yet/, unconfirmed: true })
  await wallet.request(held[0])
  await broker.addLedger(1)
  assert.deepEqual([(await broker.getLedger()).total, held.length], [COIN, 1])
  assert.deepEqual(await broker.forgetUnconfirmed(), [])
})
