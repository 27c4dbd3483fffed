// A stand-in for 0G's inference provider, with the habits that its source shows. It lists a service
// of each kind on the real contract, and prints its URL and their addresses. `GET /books` says what
// each has billed and refused, `POST /settle` settles that on chain, and `POST /shut` closes the
// port of the service `restarting`.
import { createHash, randomUUID } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { text } from 'node:stream/consumers'
import { setTimeout as sleep } from 'node:timers/promises'
import { addresses, contracts, ethers, mined, node, owner } from './zerog.js'
import { chat, embed, promptOf } from './zerog_upstream.js'

const [RESERVE, BURST, AT_ONCE] = [10n ** 18n, 5, 5]
const inference = contracts[1].connect(addresses[1], node)
const walletOf = (name) => new ethers.Wallet(ethers.id(name), node)
const sha256 = (text) => createHash('sha256').update(text).digest('hex')

// Odd prices, so that the way of rounding shows.
const USUAL = { prompt: '800000000001', completion: '3200000000003' }
const tiered_pricing = [
  { max_input_tokens: 32_000, input_multiplier: 1, output_multiplier: 1 },
  { max_input_tokens: 0, input_multiplier: 3, input_multiplier_denominator: 2, output_multiplier: 2 },
]
const cache_token_billing = { divisor: 10, write_multiplier_numerator: 5, write_multiplier_denominator: 4 }
const tiers = [
  { maxInputTokens: 32_000, inputMultiplier: 1, outputMultiplier: 1 },
  { maxInputTokens: 0, inputMultiplier: 3, inputMultiplierDenominator: 2, outputMultiplier: 2 },
]

const services = {
  // An older release: its tiers are on chain, and it has no model list.
  combined: {
    info: { TargetSeparated: false, tieredPricing: { tiers } },
    models: [{ id: 'combined', pricing: { ...USUAL, tiered_pricing } }],
    isUnlisted: true,
  },
  // The chain has the highest price of any tier of any model.
  centralized: {
    info: { TargetSeparated: true, ProviderType: 'centralized', ProviderIdentity: 'aliyun', MultiModel: true },
    prices: { prompt: '1200000000001', completion: '6400000000006' },
    models: [
      { id: 'large', context_length: 131_072, pricing: { ...USUAL, tiered_pricing, cache_token_billing } },
      {
        id: 'small',
        context_length: 32_768,
        max_completion_tokens: 1024,
        supported_parameters: ['max_tokens', 'tools'],
        pricing: { prompt: '100000000000', completion: '400000000000' },
      },
    ],
    rewrites: true,
  },
  separated: { info: { TargetSeparated: true, TargetTeeAddress: walletOf('separated model').address } },
  standard: { info: { TargetSeparated: true, TargetTeeAddress: '', ProviderType: 'standard' }, rewrites: true },
  embedding: { info: { TargetSeparated: false }, type: 'embedding' },
  // It has a port of its own, and is never settled, since its wallet may be listing a new key.
  restarting: { info: { TargetSeparated: false } },
  // The others allow more than these documented limits, so that a test need not wait for them.
  limited: { info: { TargetSeparated: false }, perMinute: 30 },
}
for (const [name, service] of Object.entries(services)) {
  const usual = { type: 'chatbot', prices: USUAL, models: [{ id: name, pricing: USUAL }], perMinute: 6000 }
  Object.assign(service, { ...usual, ...service, name, wallet: walletOf(name), signer: walletOf(`${name} signer`) })
  Object.assign(service, { users: {}, proofs: new Map() })
}

class Refusal extends Error {
  constructor(status, message) {
    super(message)
    this.status = status
  }
}
const invalid = (step, message) => new Refusal(400, `Provider proxy: handle proxied service, ${step}: ${message}`)

function authenticate(service, header = '', skew = 0) {
  const [json, signature] = atob(header.replace('Bearer app-sk-', '')).split('|')
  const { address, provider, expiresAt } = JSON.parse(json)
  if (provider !== service.wallet.address) throw invalid('validate session', 'session token is for different provider')
  if (expiresAt && expiresAt < Date.now() + skew) throw invalid('validate session', 'session token expired')
  if (ethers.verifyMessage(ethers.getBytes(ethers.id(json)), signature) !== address)
    throw invalid('validate session', 'signature verification failed: address mismatch')
  const fresh = { address, unsettled: 0n, billed: 0n, answers: 0, tooFast: 0, active: 0 }
  return (service.users[address] ??= { ...fresh, allowance: BURST, at: Date.now() })
}

function limit({ perMinute }, user) {
  user.allowance = Math.min(BURST, user.allowance + ((Date.now() - user.at) * perMinute) / 60_000)
  user.at = Date.now()
  if (user.allowance >= 1 && user.active < AT_ONCE) return user.allowance--
  user.tooFast++
  if (user.allowance >= 1) throw new Refusal(429, `Too many concurrent requests (limit: ${AT_ONCE}).`)
  throw new Refusal(429, `Rate limit exceeded (limit: ${perMinute} requests/min).`)
}

async function checkFunds(service, user, prompt) {
  const account = await inference.getAccount(user.address, service.wallet).catch(() => {
    throw invalid('validate request', 'get account from contract, account not exist')
  })
  // It caches the chain, so it can miss a top-up.
  const isStale = prompt === 'stale' && (user.wasStale = !user.wasStale)
  if (isStale || account.balance - account.pendingRefund < RESERVE + user.unsettled)
    throw invalid('validate request', 'insufficient balance: the locked balance is below the required minimum')
}

/** As Go writes a map: with sorted keys, and HTML's characters escaped. */
function goJson(value) {
  const sorted = (_, inner) =>
    inner?.constructor === Object ? Object.fromEntries(Object.entries(inner).sort()) : inner
  return JSON.stringify(value, sorted).replace(/[<>&]/g, (sign) => `\\u00${sign.charCodeAt(0).toString(16)}`)
}

/** The body that the upstream gets, which is the one that is signed. */
function rewritten(service, body) {
  const request = JSON.parse(body)
  const lacksUsage = request.stream && request.stream_options?.include_usage === undefined
  if (lacksUsage) request.stream_options = { ...request.stream_options, include_usage: true }
  if (!service.rewrites) return lacksUsage ? goJson(request) : body
  const { max_completion_tokens, ...rest } = request
  return goJson({ max_tokens: max_completion_tokens, ...rest, model: `vendor/${request.model}`, store: false })
}

function feeOf({ pricing }, usage) {
  const count = (number) => BigInt(number ?? 0)
  const tier = pricing.tiered_pricing?.find(
    (it) => !it.max_input_tokens || (usage.prompt_tokens ?? 0) <= it.max_input_tokens,
  )
  const priced = (price, kind) =>
    (BigInt(price) * count(tier?.[`${kind}_multiplier`] ?? 1)) / count(tier?.[`${kind}_multiplier_denominator`] ?? 1)
  const [input, output] = [priced(pricing.prompt, 'input'), priced(pricing.completion, 'output')]
  const fee = output * count(usage.completion_tokens)
  const cache = pricing.cache_token_billing
  if (!cache) return fee + input * count(usage.prompt_tokens)
  const [read, written] = [count(usage.prompt_tokens_details?.cached_tokens), count(usage.cache_write_tokens)]
  const writing =
    (input * written * count(cache.write_multiplier_numerator)) / count(cache.write_multiplier_denominator)
  return fee + input * (count(usage.prompt_tokens) - read - written) + (input * read) / count(cache.divisor) + writing
}

/** Where the upstream has counted nothing, it counts words. */
function bill(user, model, request, pieces) {
  const words = (text) => text.split(/\s+/).filter(Boolean).length
  const content = pieces.map(({ choices }) => (choices?.[0]?.delta ?? choices?.[0]?.message)?.content ?? '').join('')
  const guess = request.input ? { prompt_tokens: 2 * words(`${request.input}`) } : { completion_tokens: words(content) }
  const fee = feeOf(model, pieces.findLast(({ usage }) => usage?.total_tokens)?.usage ?? guess)
  Object.assign(user, { unsettled: user.unsettled + fee, billed: user.billed + fee, answers: user.answers + 1 })
}

function sign(service, id, request, response) {
  const { ProviderType, ProviderIdentity } = service.info
  const route = ProviderType === 'centralized' ? [ProviderType, ProviderIdentity, sha256('a certificate')] : []
  const text = [sha256(request), sha256(response), ...route].join(':')
  const signer = service.info.TargetTeeAddress ? walletOf('separated model') : service.signer
  const signature = signer.signMessageSync(text)
  service.proofs.set(id, { text, signature, signing_address: signer.address, signing_algo: 'ecdsa' })
}

async function answer(service, user, body, response) {
  const model = service.models.find(({ id }) => id === JSON.parse(body).model)
  if (!model) throw invalid('prepare HTTP request', 'model not supported')
  const passed = rewritten(service, body)
  const request = JSON.parse(passed)
  const prompt = promptOf(request)
  await checkFunds(service, user, prompt)
  if (prompt === 'slow') await sleep(400)
  const { whole, events } = service.type === 'embedding' ? { whole: embed(request) } : chat(request)
  if (prompt === 'new key') await list(Object.assign(service, { signer: walletOf('a new key') }))
  // No honest provider does this, but whoever runs the web server in front of one can.
  const replayed = prompt === 'replay' ? user.last : undefined
  const sent = replayed?.sent ?? (request.stream ? events : [JSON.stringify(whole)])

  const signsItself = !service.info.TargetSeparated || service.info.ProviderType === 'centralized'
  const key = replayed?.key ?? (signsItself ? randomUUID() : whole.id)
  user.last = { key, sent }
  response.setHeader('Content-Type', request.stream ? 'text/event-stream' : 'application/json')
  if (signsItself) response.setHeader('ZG-Res-Key', key)
  for (const piece of sent) {
    response.write(prompt === 'forge' ? piece.replace('four', 'five') : piece)
    if (prompt === 'stall' && piece === sent[0]) await once(response, 'close')
  }
  // When its upstream's connection fails, it adds an error that is neither an event nor signed.
  if (['break', 'break late'].includes(prompt))
    response.write(JSON.stringify({ error: 'read from body: unexpected EOF' }))
  const pieces = sent.filter((piece) => !piece.includes('[DONE]')).map((it) => JSON.parse(it.replace(/^data: /, '')))
  bill(user, model, request, pieces)
  response.end()
  // It passes on no comments, but a model's own machine has signed those too.
  const signed = (prompt === 'keep alive' && !signsItself ? ': ping\n\n' : '') + sent.join('')
  // The signature comes after the answer, and not at all without evidence of the upstream's TLS.
  if (service.name !== 'standard' && prompt !== 'no tls' && !replayed)
    setTimeout(() => sign(service, key, passed, signed), prompt === 'sign late' ? 250 : 0)
}

async function sell(service, request, response) {
  const body = await text(request)
  const prompt = promptOf(JSON.parse(body))
  if (prompt === 'overload') throw new Refusal(503, 'Server is currently processing too many requests.')
  const user = authenticate(service, request.headers.authorization, prompt === 'wrong clock' ? 48 * 3600_000 : 0)
  limit(service, user)
  user.active++
  await answer(service, user, body, response).finally(() => user.active--)
}

/** No hardware signs it, which the SDK does not check. */
function quoteOf({ signer }, isNewer) {
  const newer = ethers.getBytes(ethers.concat([ethers.id('a key'), signer.address, '0x00000001', new Uint8Array(8)]))
  return {
    quote: '00',
    report_data: Buffer.from(isNewer ? newer : signer.address.padEnd(64, '\0')).toString('base64'),
    tcb_info: JSON.stringify({ app_compose: '{}' }),
    event_log: JSON.stringify([{ event: 'compose-hash', event_payload: sha256('{}') }]),
    vm_config: JSON.stringify({ cpu_count: 8 }),
  }
}

function describe(service, path, request) {
  if (path === 'v1/quote') return quoteOf(service, request.url.endsWith('legacy=false'))
  if (path.endsWith('/unsettledfee'))
    return { unsettledFee: authenticate(service, request.headers.authorization).unsettled }
  if (path === 'v1/models' && !service.isUnlisted) {
    const shared = { object: 'model', type: service.type, rate_limits: { requests_per_minute: service.perMinute } }
    return { object: 'list', data: service.models.map((model) => ({ ...shared, ...model })) }
  }
  if (!path.startsWith('v1/proxy/signature/')) throw new Refusal(404, 'page not found')
  const proof = service.proofs.get(path.split('/').at(-1))
  if (!proof) throw invalid('prepare HTTP request', 'Chat id not found or expired, chat_id_not_found')
  return proof
}

async function settle({ users, wallet, signer }) {
  const domain = { name: '0G Inference Serving', version: '1', chainId: 31337, verifyingContract: inference.target }
  const types = { requestsHash: 'bytes32', nonce: 'uint256', provider: 'address', user: 'address', totalFee: 'uint256' }
  const TEESettlement = Object.entries(types).map(([name, type]) => ({ name, type }))
  const settlements = []
  for (const user of Object.values(users).filter(({ unsettled }) => unsettled)) {
    const parties = { user: user.address, provider: wallet.address }
    const message = { ...parties, requestsHash: ethers.ZeroHash, nonce: Date.now(), totalFee: user.unsettled }
    settlements.push({ ...message, signature: await signer.signTypedData(domain, { TEESettlement }, message) })
    user.unsettled = 0n
  }
  if (settlements.length) await mined(inference.connect(wallet).settleFeesWithTEE(settlements))
}

const eachService = (give) => Object.fromEntries(Object.values(services).map((it) => [it.name, give(it)]))

async function route(request, response) {
  const [, name, path] = request.url.match(/^\/(\w+)\/?([^?]*)/)
  if (name === 'books') return eachService(({ users }) => users)
  const { restarting, ...steady } = services
  if (name === 'settle') return Promise.all(Object.values(steady).map(settle))
  if (name === 'shut') return once(restarting.server.close(), 'close')
  const service = services[name]
  if (service === restarting) response.setHeader('Connection', 'close')
  const paid = `v1/proxy/${service.type === 'embedding' ? 'embeddings' : 'chat/completions'}`
  return path === paid ? sell(service, request, response) : describe(service, path, request)
}

async function handle(request, response) {
  const reply = await route(request, response).catch((error) => {
    response.statusCode = error.status ?? 400
    return { error: error.message }
  })
  if (reply) response.end(JSON.stringify(reply, (_, value) => (typeof value === 'bigint' ? `${value}` : value)))
}

async function listen() {
  const server = createServer(handle).listen(0, '127.0.0.1')
  await once(server, 'listening')
  return { server, origin: `http://127.0.0.1:${server.address().port}` }
}
const { origin: url } = await listen()
Object.assign(services.restarting, await listen())

async function list({ name, type, models, prices, info, wallet, signer, origin = url }, stake = 0n) {
  await node.send('anvil_setBalance', [wallet.address, ethers.toQuantity(10n ** 21n)])
  const verifiability = name === 'standard' ? name : 'TeeML'
  const listing = [type, `${origin}/${name}`, models[0].id, verifiability, prices.prompt, prices.completion]
  const parameters = [...listing, JSON.stringify(info), signer.address]
  await mined(inference.connect(wallet).addOrUpdateService(parameters, { value: stake }))
  await mined(inference.connect(owner).acknowledgeTEESignerByOwner(wallet))
}
for (const service of Object.values(services)) await list(service, 10n ** 20n)
console.log(JSON.stringify({ url, providers: eachService(({ wallet }) => wallet.address) }))
