// The store that a broker gets in Node, under brokers and processes that run at once, stall or cannot write.
import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { once } from 'node:events'
import { cpSync, readdirSync, readFileSync, statSync, utimesSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { beforeEach, test } from 'node:test'
import { promisify } from 'node:util'
import { createBroker } from '@infertab/broker'
import { JsonRpcProvider, Wallet } from 'ethers'
import { COIN, eventually, infertab, MICRO, root, scratch, startEngine, startMarket } from './market.js'

const FEE = 26n * MICRO
const SHOPPER = join(root, 'wasm/tests/shopper.js')
const SAMPLE = join(root, 'wasm/package/formats/node-tabs-1')
const market = await startMarket('--engine-url', (await startEngine('test', 'Four.')).url)
const { ledger, provider } = market
const node = new JsonRpcProvider(market.rpcUrl)

let folder
beforeEach(() => {
  process.env.INFERTAB_HOME = scratch()
  folder = join(process.env.INFERTAB_HOME, 'node-tabs')
})

async function customer(wallet = Wallet.createRandom(node)) {
  await market.rpc('anvil_setBalance', wallet.address, `0x${(10n * COIN).toString(16)}`)
  await (await createBroker(wallet, { ledger, store: null })).addLedger(1)
  return wallet
}

/** Buys an answer with a new broker, and resolves to its grant or to the error. */
async function buy(wallet, options) {
  const broker = await createBroker(wallet, { ledger, ...options })
  const body = JSON.stringify({ model: 'test', messages: [{ role: 'user', content: 'hi' }] })
  const response = await broker.fetch(provider, 'chat')('http://unused/chat/completions', { method: 'POST', body })
  return (await response.json()).error ?? (await broker.listGrants())[0]
}

function shop(wallet, more, [program, ...args] = ['node', SHOPPER]) {
  const env = { ...process.env, ...market.env, INFERTAB_HOME: process.env.INFERTAB_HOME, KEY: wallet.privateKey }
  return promisify(execFile)(program, args, { env: { ...env, ...more }, timeout: 120_000 })
}

const outcomes = ({ stdout }) => JSON.parse(stdout.trim().split('\n').at(-1))
const tabName = () => readdirSync(folder).find((name) => name.endsWith(`${provider.slice(2).toLowerCase()}.json`))
const holders = () =>
  readdirSync(join(folder, 'locks')).flatMap((key) =>
    readdirSync(join(folder, 'locks', key)).map((name) => join(folder, 'locks', key, name)),
  )

test('brokers in several processes at once share one grant and one top-up, and pay once for each answer', async () => {
  const wallet = await customer()
  // One top-up covers what 23 requests reserve.
  const grants = (await Promise.all([1, 2, 3].map(() => shop(wallet, { COUNT: 6 })))).flatMap(outcomes)
  const { id, accepted, signed } = await buy(wallet)
  assert.deepEqual([grants, accepted], [Array(18).fill(id), 19n * FEE])

  await promisify(execFile)(infertab, ['provider', 'claim'], { env: { ...process.env, ...market.env } })
  const broker = await createBroker(wallet, ledger)
  const [{ claimed }] = await broker.listGrants()
  assert.ok(claimed <= signed)
  assert.deepEqual([claimed, (await broker.getLedger()).available, holders()], [19n * FEE, (9n * COIN) / 10n, []])
})

test('by default its files are in the data folder, for their owner alone', async () => {
  const [wallet, HOME] = [await customer(), scratch()]
  await shop(wallet, { HOME, INFERTAB_HOME: undefined, XDG_DATA_HOME: undefined })
  folder = join(
    HOME,
    process.platform === 'darwin' ? 'Library/Application Support' : '.local/share',
    'infertab/node-tabs',
  )
  const names = readdirSync(folder, { recursive: true })
  assert.ok(names.includes('device-secret.json') && tabName())
  for (const name of ['', ...names]) assert.equal(statSync(join(folder, name)).mode & 0o077, 0, name)
})

test('`store: null` and a broker that only lists write nothing', async () => {
  const wallet = await customer()
  await (await createBroker(null, { ledger, rpcUrl: market.rpcUrl })).listInferenceService()
  const [first, second] = [await buy(wallet, { store: null }), await buy(wallet, { store: null })]
  assert.notEqual(first.id, second.id)
  assert.deepEqual(readdirSync(process.env.INFERTAB_HOME), [])
})

test('a process keeps its lock while it runs, and once it has stood still can no longer write', async (t) => {
  const wallet = await customer()
  const slow = shop(wallet, { HOLD: 'yes' })
  t.after(() => slow.child.kill('SIGKILL'))
  await once(slow.child.stdout, 'data')
  // In place of a wait of ten seconds.
  const age = () => holders().forEach((holder) => utimesSync(holder, 0, 0))
  const isFresh = () => holders().every((holder) => statSync(holder).mtimeMs > 0)
  age()
  await eventually(isFresh)
  let overtook = false
  const waiting = buy(wallet).finally(() => (overtook = true))
  await eventually(() => holders().some((holder) => readdirSync(holder).includes('wanted')))
  assert.equal(overtook, false)

  slow.child.kill('SIGSTOP')
  await eventually(() => overtook || age())
  const { id } = await waiting
  const tab = readFileSync(join(folder, tabName()), 'utf8')
  slow.child.kill('SIGCONT')
  slow.child.stdin.end('\n')
  const [{ code, message }] = outcomes(await slow)
  assert.deepEqual([code, /lost its lock/.test(message)], ['store', true])
  assert.equal(readFileSync(join(folder, tabName()), 'utf8'), tab)
  const later = await buy(wallet)
  assert.deepEqual([later.id, later.accepted], [id, 2n * FEE])
})

test('on a read-only home it warns once, and the brokers of a process still share a grant', async () => {
  const readOnly = 'mount -t tmpfs -o ro none "$INFERTAB_HOME" && exec node "$0"'
  const command = ['unshare', '--map-root-user', '--mount', 'sh', '-c', readOnly, SHOPPER]
  const run = await shop(await customer(), { COUNT: 3 }, command)
  const grants = outcomes(run)
  assert.match(grants[0], /^0x/)
  assert.deepEqual(grants, Array(3).fill(grants[0]))
  assert.equal(run.stderr.match(/\[INFERTAB_STORE_IN_MEMORY\].*Set INFERTAB_HOME/g).length, 1)
})

test('a folder of format 1 opens whole, and its grant goes on', async () => {
  const wallet = await customer(new Wallet(market.env.INFERTAB_PRIVATE_KEY, node))
  await buy(wallet)
  // A tab's name holds the ledger's address, which is new in each run.
  const tab = tabName()
  for (const name of readdirSync(SAMPLE)) cpSync(join(SAMPLE, name), join(folder, name === 'tab.json' ? tab : name))
  const { grant, accepted } = JSON.parse(readFileSync(join(SAMPLE, 'tab.json')))
  const broker = await createBroker(wallet, ledger)
  // Without the right secret, this would make a new grant.
  await broker.getInferenceRequestHeaders(provider, 'chat', 'hi')
  const [now] = await broker.listGrants()
  assert.deepEqual([now.device.toLowerCase(), now.accepted], [grant.signed.message.device, BigInt(accepted)])
})

test('a file that is damaged or of a later format is named and left alone', async () => {
  const wallet = await customer()
  await buy(wallet)
  for (const name of [tabName(), 'device-secret.json']) {
    const [path, good] = [join(folder, name), readFileSync(join(folder, name), 'utf8')]
    for (const [text, advice] of [
      [good.slice(0, -3), /is damaged/],
      ['{"version":9}', /has format 9.*Upgrade/],
    ]) {
      writeFileSync(path, text)
      const { code, message } = await buy(wallet).catch((error) => error)
      assert.match(message, advice)
      assert.deepEqual(
        [code, message.includes(name.replace('.json', '')), readFileSync(path, 'utf8')],
        ['store', true, text],
      )
    }
    writeFileSync(path, good)
  }
  assert.equal((await buy(wallet)).accepted, 2n * FEE)
})
