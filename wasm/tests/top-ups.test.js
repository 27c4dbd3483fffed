// Money that the broker moves by itself: it is announced, and none goes to a provider that has stopped.
import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { createBroker } from '@infertab/broker'
import { JsonRpcProvider, Wallet } from 'ethers'
import { COIN, eventually, infertab, scratch, startEngine, startMarket } from './market.js'

const engine = await startEngine('test', 'Four.')
const [coins, dollars] = await Promise.all([
  startMarket('--engine-url', engine.url),
  startMarket('--usdc', '--as-chain', '84532', '--engine-url', engine.url),
])
const body = JSON.stringify({ model: 'test', messages: [{ role: 'user', content: 'hi' }] })
const ask = (broker, provider) =>
  broker.fetch(provider, 'chat')('http://unused/chat/completions', { method: 'POST', body })

async function funded(market) {
  const wallet = Wallet.createRandom(new JsonRpcProvider(market.rpcUrl))
  await market.rpc('anvil_setBalance', wallet.address, `0x${(10n * COIN).toString(16)}`)
  return wallet
}

async function customer(onTopUp) {
  const broker = await createBroker(await funded(coins), { ledger: coins.ledger, onTopUp })
  await broker.addLedger(1)
  return broker
}

test('each top-up is announced before its answer, and nothing else is', async () => {
  const topUps = []
  const broker = await customer((topUp) => topUps.push(topUp))
  const expected = [{ provider: coins.provider, amount: COIN / 10n, fee: 0n }]
  for (let round = 0; round < 2; round += 1) {
    assert.equal((await ask(broker, coins.provider)).status, 200)
    assert.deepEqual(topUps, expected)
  }
  await broker.transferFund(coins.provider, 0.2)
  assert.deepEqual(topUps, expected)
})

test('one from a wallet with no gas is announced with its fee', async () => {
  const [topUps, signer] = [[], new Wallet(dollars.env.INFERTAB_PRIVATE_KEY, new JsonRpcProvider(dollars.rpcUrl))]
  const broker = await createBroker(signer, { ledger: dollars.ledger, onTopUp: (topUp) => topUps.push(topUp) })
  const before = await broker.getWalletBalance()
  assert.equal((await ask(broker, dollars.provider)).status, 200)
  const fee = before - (await broker.getWalletBalance()) - COIN
  assert.ok(fee > 0n)
  assert.deepEqual(topUps, [{ provider: dollars.provider, amount: COIN, fee }])
})

test('a listener that fails is logged, and the request goes on', async (t) => {
  const logged = t.mock.method(console, 'error', () => {})
  const broker = await customer(() => assert.fail('a bug'))
  assert.equal((await ask(broker, coins.provider)).status, 200)
  assert.deepEqual(
    logged.mock.calls.map((call) => call.arguments[0].message),
    ['a bug'],
  )
  await assert.rejects(customer('log'), { code: 'invalid_options' })
})

test('a provider that has stopped is not up, and gets no money', async (t) => {
  const [config, { address: provider, privateKey }] = [join(scratch(), 'provider.toml'), await funded(coins)]
  writeFileSync(
    config,
    `version = 1
    listen = "127.0.0.1:0"
    book = "book.db"
    [[service]]
    name = "chat"
    model = "test"
    engine_url = "${engine.url}"
    input_price = "0.000001"
    output_price = "0.000004"`,
  )
  const env = { ...process.env, ...coins.env, INFERTAB_PROVIDER_KEY: privateKey, INFERTAB_LOG: 'error' }
  const gateway = spawn(infertab, ['provider', 'serve', '--config', config], {
    env,
    stdio: ['ignore', 'ignore', 'inherit'],
  })
  t.after(() => gateway.kill('SIGKILL'))
  const visitor = await createBroker(null, { ledger: coins.ledger, rpcUrl: coins.rpcUrl })
  await eventually(() => visitor.isUp(provider, 'chat').catch(() => false))
  gateway.kill('SIGKILL')
  await once(gateway, 'exit')
  assert.deepEqual([await visitor.isUp(provider, 'chat'), await visitor.isUp(coins.provider, 'chat')], [false, true])
  await assert.rejects(visitor.isUp(provider, 'unlisted'), { name: 'BrokerError', message: /unlisted/ })

  const topUps = []
  const broker = await customer((topUp) => topUps.push(topUp))
  const thrown = await broker.getInferenceRequestHeaders(provider, 'chat', 'hi').catch((error) => error)
  for (const { code, message } of [thrown, (await (await ask(broker, provider)).json()).error]) {
    assert.equal(code, 'provider_unreachable')
    assert.match(message, /ECONNREFUSED/)
    assert.doesNotMatch(message, /JsValue| at node:|\n/)
  }
  const { available, subAccounts } = await broker.getLedger()
  assert.deepEqual([available, subAccounts, topUps], [COIN, [], []])
})
