// The tarball, installed in a new folder as a developer would, against a real model.
import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { cpSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { promisify } from 'node:util'
import { gzipSync } from 'node:zlib'
import { build as bundle } from 'esbuild'
import { Wallet } from 'ethers'
import { build, createServer, preview } from 'vite'
import { COIN, openProfile, root, scratch, startMarket, walletOn } from './market.js'
import { assertOneGrant } from './route-replies.js'

const folder = scratch()
const installed = join(folder, 'node_modules/@infertab/broker')
const run = async (program, args, env) =>
  (await promisify(execFile)(program, args, { cwd: folder, env: { ...process.env, ...env }, timeout: 180_000 })).stdout
const EXPECTED = { altered: false, valid: true, right: true, paid: true, total: String((7n * COIN) / 10n) }

cpSync(join(root, 'wasm/tests/consumer'), folder, { recursive: true })
writeFileSync(
  join(folder, 'flow.mjs'),
  readFileSync(join(folder, 'flow.cjs'), 'utf8').replace('module.exports =', 'export default'),
)
writeFileSync(join(folder, 'package.json'), '{}')
const tarball = (await run('npm', ['pack', '--silent', join(root, 'wasm/package')])).trim()
await run('npm', ['install', '--offline', '--no-audit', `./${tarball}`])
const dependencies = readdirSync(join(folder, 'node_modules')).filter((name) => !name.startsWith('.'))
for (const name of ['ethers', 'openai', 'viem'])
  symlinkSync(join(root, 'node_modules', name), join(folder, 'node_modules', name))
const market = await startMarket()

async function newCustomer() {
  const { address, privateKey } = Wallet.createRandom()
  await market.rpc('anvil_setBalance', address, `0x${(10n * COIN).toString(16)}`)
  return { ...market.env, KEY: privateKey }
}

test('it has no dependencies, and the wasm with its glue is at most 500 KB gzipped', (t) => {
  assert.deepEqual(dependencies, ['@infertab'])
  const size = ['broker.wasm', 'browser.mjs'].reduce(
    (sum, name) => sum + gzipSync(readFileSync(join(installed, 'dist', name))).length,
    0,
  )
  t.diagnostic(`${size} bytes gzipped`)
  assert.ok(size <= 500_000, `${size} bytes`)
})

for (const script of ['import.mjs', 'require.cjs']) {
  test(`the paid flow runs in Node from ${script}, which then exits by itself`, async () => {
    assert.deepEqual(JSON.parse(await run('node', [script], await newCustomer())), EXPECTED)
  })
}

test('import and require give the same names, and the same BrokerError', async () => {
  const script = `import('@infertab/broker').then((imported, required = require('@infertab/broker')) => console.log(
    Object.keys(imported).join() === Object.keys(required).sort().join(), imported.BrokerError === required.BrokerError))`
  assert.equal(await run('node', ['--eval', script], { NO_COLOR: '1' }), 'true true\n')
})

test("it runs in esbuild's bundles for Node, far from node_modules, and the second goes on with the first's grant", async () => {
  const [env, replies] = [await newCustomer(), []]
  const contents = "import { POST } from './route.mjs'; POST().then((reply) => reply.text()).then(console.log)"
  for (const [format, name] of Object.entries({ cjs: 'server.cjs', esm: 'server.mjs' })) {
    const [stdin, outfile] = [{ contents, resolveDir: folder }, join(scratch(), name)]
    const { warnings } = await bundle({ stdin, outfile, format, bundle: true, platform: 'node' })
    assert.deepEqual(warnings, [])
    replies.push(JSON.parse(await run('node', [outfile], env)))
  }
  assertOneGrant(replies)
})

const site = {
  root: folder,
  configFile: false,
  logLevel: 'error',
  preview: { host: '127.0.0.1', port: 0 },
  server: { host: '127.0.0.1', port: 0 },
}
const servers = {
  'a Vite build': async () => {
    await build(site)
    return preview(site)
  },
  "Vite's dev server": async () => (await createServer(site)).listen(),
}
for (const [name, serve] of Object.entries(servers)) {
  test(`the paid flow runs in ${name} with no plugin or polyfill`, async (t) => {
    const [server, wallet] = [await serve(), walletOn(market, market.account())]
    t.after(() => server.close())
    const profile = await openProfile(wallet)
    const page = await profile.newPage()
    await page.goto(server.resolvedUrls.local[0])
    await page.waitForFunction(() => window.buy)
    assert.deepEqual(await page.evaluate((ledger) => window.buy(ledger), market.ledger), EXPECTED)
    assert.equal(wallet.prompts.filter((prompt) => prompt === 'eth_signTypedData_v4').length, 1)
    assert.deepEqual(profile.errors, [])
    await profile.close()
  })
}

test("its types fit other libraries' signers, from modules and CommonJS, and hold no any", async () => {
  writeFileSync(
    join(folder, 'types.cts'),
    "import broker = require('@infertab/broker')\nexport const text: string = broker.formatCoins(1n)\n",
  )
  const tsc = (...args) =>
    run(join(root, 'node_modules/.bin/tsc'), ['--strict', '--noEmit', '--target', 'es2022', ...args])
  await tsc('--module', 'node16', 'types.cts')
  await tsc('--module', 'nodenext', '--skipLibCheck', 'types.mts')
  for (const name of readdirSync(join(installed, 'dist/types'))) {
    assert.doesNotMatch(
      readFileSync(join(installed, 'dist/types', name), 'utf8').replace(/\/\*[^]*?\*\//g, ''),
      /\bany\b/,
      name,
    )
  }
})
