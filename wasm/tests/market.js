// What the tests share: a running `infertab dev`, a browser, and a wallet that counts its prompts.
import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { createServer } from 'node:http'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { json } from 'node:stream/consumers'
import { after } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { chromium } from 'playwright-core'

export const root = fileURLToPath(new URL('../..', import.meta.url))
export const infertab =
  process.env.INFERTAB_BIN ?? resolve(root, process.env.CARGO_TARGET_DIR ?? 'target', 'debug/infertab')
export const COIN = 10n ** 18n
export const MICRO = 10n ** 12n

const cleanups = []
after(async () => {
  for (const cleanup of cleanups.reverse()) await cleanup()
})

export function scratch() {
  const folder = mkdtempSync(join(tmpdir(), 'infertab-test-'))
  cleanups.push(() => rmSync(folder, { recursive: true, force: true }))
  return folder
}

// A broker's default store is there, and must not be in the home of whoever runs the tests.
process.env.INFERTAB_HOME = scratch()

/** Starts a server process, and resolves to its output once that matches `ready`. */
export function start(program, args, env, ready) {
  const child = spawn(program, args, { env: { ...process.env, ...env }, stdio: ['ignore', 'pipe', 'inherit'] })
  const exited = once(child, 'exit')
  cleanups.push(() => child.kill() && exited)
  return new Promise((done, fail) => {
    let output = ''
    child.stdout.on('data', (text) => ready.test((output += text)) && done(output))
    exited.then(() => fail(new Error(`${program} stopped: ${output}`)), fail)
  })
}

export async function startMarket(...args) {
  const folder = scratch()
  const env = JSON.parse(
    await start(infertab, ['dev', '--json', '--dir', folder, ...args], { INFERTAB_HOME: folder }, /\n}\n/),
  )
  const rpc = async (method, ...params) => {
    const body = JSON.stringify({ jsonrpc: '2.0', id: 1, method, params })
    const reply = await (
      await fetch(env.INFERTAB_RPC_URL, { method: 'POST', headers: { 'content-type': 'application/json' }, body })
    ).json()
    if (reply.error) throw reply.error
    return reply.result
  }
  // The first two are the dev user, whom some tests need as it is, and the provider.
  const [user, , ...others] = await rpc('eth_accounts')
  const spare = [...others, user]
  return {
    env,
    rpc,
    rpcUrl: env.INFERTAB_RPC_URL,
    ledger: env.INFERTAB_LEDGER,
    provider: env.INFERTAB_PROVIDER,
    account: () => spare.shift() ?? assert.fail('anvil has no more accounts'),
  }
}

/**
 * An engine for faults. It answers with `text`, fails on "crash", is overloaded on "busy", never ends on "stall", and
 * streams 3,000 tokens on "talk". A picture is 1,000 tokens.
 */
export async function startEngine(model, text) {
  const engine = { calls: 0, open: 0 }
  const server = createServer(async (request, response) => {
    if (request.method === 'GET') return response.end(JSON.stringify({ data: [{ id: model }] }))
    const { messages, stream } = await json(request)
    const [prompt, usage] = [messages.at(-1).content, { prompt_tokens: 10, completion_tokens: 4 }]
    engine.calls += 1
    engine.open += 1
    response.on('close', () => (engine.open -= 1))
    if (prompt === 'crash') return response.writeHead(500).end()
    if (prompt === 'busy') return response.writeHead(503).end()
    if (Array.isArray(prompt)) usage.prompt_tokens += 1000
    if (!stream)
      return (
        prompt === 'stall' ||
        response.end(JSON.stringify({ choices: [{ index: 0, message: { content: text } }], usage }))
      )
    response.writeHead(200, { 'content-type': 'text/event-stream' })
    const chunk = `data: ${JSON.stringify({ choices: [{ index: 0, delta: { content: text } }] })}\n\n`
    if (prompt === 'talk') usage.completion_tokens = 3000
    response.write(chunk.repeat(prompt === 'talk' ? 3000 : 1))
    if (prompt !== 'stall') response.end(`data: ${JSON.stringify({ choices: [], usage })}\n\ndata: [DONE]\n\n`)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  cleanups.push(() => server.close().closeAllConnections())
  return Object.assign(engine, { url: `http://127.0.0.1:${server.address().port}/v1` })
}

/** An EIP-1193 wallet over one of anvil's accounts, whose user can be made to decline or switch. */
export function walletOn(market, account) {
  const listeners = []
  const wallet = {
    account,
    chain: '0x7a69',
    connected: false,
    declines: false,
    prompts: [],
    emit: (event, value) => listeners.filter(([name]) => name === event).forEach(([, listener]) => listener(value)),
    on: (event, listener) => listeners.push([event, listener]),
    async request({ method, params = [] }) {
      if (
        ['eth_requestAccounts', 'eth_sendTransaction', 'eth_signTypedData_v4', 'wallet_switchEthereumChain'].includes(
          method,
        )
      ) {
        wallet.prompts.push(method)
        if (wallet.declines) throw { code: 4001, message: 'User rejected the request.' }
      }
      wallet.connected ||= method === 'eth_requestAccounts'
      if (method === 'eth_accounts' || method === 'eth_requestAccounts') return wallet.connected ? [wallet.account] : []
      if (method === 'wallet_switchEthereumChain') return void (wallet.chain = params[0].chainId)
      if (method === 'eth_signTypedData_v4') return market.rpc(method, params[0], JSON.parse(params[1]))
      return method === 'eth_chainId' ? wallet.chain : market.rpc(method, ...params)
    },
  }
  return wallet
}

let browser
/** A new browser profile, with `wallet` as `window.ethereum`. Page errors are gathered in `errors`. */
export async function openProfile(wallet, options = {}) {
  if (!browser) {
    if (!process.env.INFERTAB_TEST_BROWSER) throw new Error('run scripts/test, which finds or installs Chromium')
    browser = await chromium.launch({
      executablePath: process.env.INFERTAB_TEST_BROWSER,
      args: ['--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1'],
    })
    cleanups.push(() => browser.close())
  }
  const context = await browser.newContext({ viewport: { width: 1280, height: 860 }, ...options })
  context.setDefaultTimeout(60_000)
  context.errors = []
  context.on('weberror', (error) => context.errors.push(error.error()))
  if (wallet) {
    await context.exposeFunction('askWallet', (call) =>
      wallet.request(call).then(
        (result) => ({ result }),
        (error) => ({ error }),
      ),
    )
    await context.addInitScript(() => {
      const events = new EventTarget()
      window.ethereum = {
        request: (call) => window.askWallet(call).then(({ result, error }) => (error ? Promise.reject(error) : result)),
        on: (name, listener) => events.addEventListener(name, (event) => listener(event.detail)),
        emit: (name, detail) => events.dispatchEvent(new CustomEvent(name, { detail })),
      }
    })
  }
  return context
}

export async function eventually(holds) {
  for (let tries = 0; !(await holds()); tries += 1) {
    if (tries > 600) throw new Error(`never happened: ${holds}`)
    await sleep(50)
  }
}
