// Providers that the console's tests script: an engine that writes what it is told to, and a gateway that can die.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { join } from 'node:path'
import { json } from 'node:stream/consumers'
import { createBroker } from '@infertab/broker'
import { Wallet } from 'ethers'
import { eventually, infertab, scratch } from './market.js'

/** Each request runs `engine.script`, whose every `write` is one token. It returns the finish reason, or null to fail. */
export async function startScriptedEngine(...models) {
  const server = createServer(async (request, response) => {
    if (request.method === 'GET') return response.end(JSON.stringify({ data: models.map((id) => ({ id })) }))
    engine.requests.push(await json(request))
    const usage = { prompt_tokens: 10, completion_tokens: 0 }
    const send = (chunk) => response.write(`data: ${JSON.stringify(chunk)}\n\n`)
    response.writeHead(200, { 'content-type': 'text/event-stream' })
    const reason = await engine.script((content) => {
      usage.completion_tokens += 1
      send({ choices: [{ index: 0, delta: { content } }] })
    })
    if (reason === null) return response.destroy()
    send({ choices: [{ index: 0, delta: {}, finish_reason: reason }] })
    send({ choices: [], usage })
    response.end('data: [DONE]\n\n')
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const engine = {
    url: `http://127.0.0.1:${server.address().port}/v1`,
    requests: [],
    /** Answers with `text`, `times` over. */
    says(text, { times = 1, reason = 'stop' } = {}) {
      engine.script = (write) => (Array(times).fill(text).forEach(write), reason)
    },
    /** Begins the next answer with `text`. The result ends it, with more text and a finish reason. */
    begins(text) {
      let end
      const ended = new Promise((resolve) => (end = resolve))
      engine.script = async (write) => {
        write(text)
        const { rest, reason } = await ended
        if (rest) write(rest)
        return reason
      }
      return (rest, reason = 'stop') => end({ rest, reason })
    },
    close: () => server.close().closeAllConnections(),
  }
  return engine
}

/** Another real gateway on the market, until the test ends. `services` has a name, a model and an output price for each. */
export async function startSeller(t, market, engine, services) {
  const [folder, { address, privateKey }] = [scratch(), Wallet.createRandom()]
  await market.rpc('anvil_setBalance', address, `0x${(10n ** 20n).toString(16)}`)
  const spare = createServer().listen(0, '127.0.0.1')
  await once(spare, 'listening')
  const { port } = spare.address()
  await once(spare.close(), 'close')
  const tables = services.map(
    ([name, model, price]) => `[[service]]
name = "${name}"
type = "chatbot"
model = "${model}"
engine_url = "${engine.url}"
input_price_per_million = "1"
output_price_per_million = "${price}"
credit = "0"
default_max_tokens = 256
`,
  )
  const head = `version = 1\nlisten = "127.0.0.1:${port}"\nbook = "book.db"\n[chain]\npoll_ms = 100\n`
  writeFileSync(join(folder, 'provider.toml'), head + tables.join(''))
  const { rpcUrl, ledger } = market
  const env = {
    INFERTAB_RPC_URL: rpcUrl,
    INFERTAB_LEDGER: ledger,
    INFERTAB_HOME: folder,
    INFERTAB_PROVIDER_KEY: privateKey,
  }
  const reader = await createBroker(null, { rpcUrl, ledger })
  const seller = {
    address,
    async start() {
      const child = spawn(infertab, ['provider', 'serve'], {
        env: { ...process.env, ...env },
        stdio: ['ignore', 'ignore', 'pipe'],
      })
      const exited = once(child, 'exit')
      let log = ''
      child.stderr.on('data', (text) => (log += text))
      seller.kill = () => (child.kill('SIGKILL'), exited)
      await eventually(async () => {
        if (child.exitCode !== null) throw new Error(`the second provider stopped: ${log}`)
        const listed = (await reader.listInferenceService()).filter(({ provider }) => provider === address)
        return listed.length === services.length && reader.isUp(address, services[0][0])
      })
    },
  }
  t.after(() => seller.kill())
  await seller.start()
  return seller
}
