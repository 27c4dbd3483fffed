// A NIP-105 client that knows only the specification.
import assert from 'node:assert/strict'
import { decode } from 'light-bolt11-decoder'
import { verifyEvent } from 'nostr-tools'
import { finish, sha256, sign, sleep, stored, tag, url, wallet } from './nostr.js'

const [offer] = await stored({ kinds: [31402], '#d': ['chat'] })
const { endpoint, status, fixedCost, variableCost, costUnits, schema, outputSchema } = JSON.parse(offer.content)
assert.deepEqual([status, costUnits], ['UP', 'TOKENS'])
assert.deepEqual(tag(offer, 's'), ['https://api.openai.com/v1/chat/completions'])
assert.deepEqual(tag(offer, 'receipt'), ['true'])
for (const [name, hashed] of [
  ['i', schema],
  ['o', outputSchema],
]) {
  const [found] = await stored({ kinds: [31402], [`#${name}`]: [sha256(JSON.stringify(hashed))] })
  assert.equal(found.id, offer.id)
}

const post = (body, headers) => fetch(endpoint, { method: 'POST', body: JSON.stringify(body), headers })
const ask = (content) => ({
  model: schema.properties.model.enum[0],
  messages: [{ role: 'user', content }],
  max_tokens: 20,
})
for (const bad of [{}, { messages: [] }, { ...ask('hi'), stream: true }, { ...ask('hi'), max_tokens: -1 }]) {
  assert.equal((await post(bad)).status, 400)
}

async function buy(body, headers) {
  const quote = await post(body, headers)
  assert.equal(quote.status, 402)
  const { pr, successAction, changeMsat } = await quote.json()
  const fields = Object.fromEntries(decode(pr).sections.map(({ name, value }) => [name, value]))
  assert.equal(successAction.url, `${endpoint}/${fields.payment_hash}/get_result`)
  assert.ok(Number(fields.amount) % 1000 === 0 && changeMsat < 1000)
  assert.equal((Number(fields.amount) - changeMsat - fixedCost) % variableCost, 0)
  const statuses = new Set([(await fetch(successAction.url)).status])
  const payment = wallet.payInvoice({ invoice: pr })
  let response
  do {
    await sleep(50)
    response = await fetch(successAction.url)
    statuses.add(response.status)
  } while (response.status !== 200)
  await payment
  const result = await response.json()
  assert.deepEqual(await (await fetch(successAction.url)).json(), result)
  return { pr, fields, statuses: [...statuses], result, headers: response.headers }
}

const plain = await buy(ask('a second'))
assert.deepEqual(plain.statuses, [402, 202, 200])
assert.equal((await fetch(`${endpoint}/${'0'.repeat(64)}/get_result`)).status, 404)

const tags = [
  ['p', offer.pubkey],
  ['a', `31402:${offer.pubkey}:chat`],
  ['relays', url],
]
const zap = JSON.stringify(sign(9734, ask('hi'), tags))
assert.equal((await post(ask('other'), { 'zap-request': zap })).status, 400)
assert.equal((await post(ask('hi'), { 'zap-request': zap.replace(url, 'ws://forged') })).status, 400)
const zapped = await buy(ask('hi'), { 'zap-request': zap })
assert.equal(zapped.fields.description_hash, sha256(zap))
const receipt = JSON.parse(zapped.headers.get('zap-receipt'))
assert.ok(verifyEvent(receipt) && receipt.kind === 9735 && receipt.pubkey === offer.pubkey)
assert.deepEqual([tag(receipt, 'description'), tag(receipt, 'bolt11')], [[zap], [zapped.pr]])

finish({
  answers: [plain, zapped].map(({ result }) => result.choices[0].message.content),
  paid: Number(plain.fields.amount) + Number(zapped.fields.amount),
})
