// A D4 client that knows only the specification, and NIP-57 to pay.
import assert from 'node:assert/strict'
import { bech32 } from '@scure/base'
import { finish, follow, relay, send, sign, stored, tag, url, wallet } from './nostr.js'

const notes = await stored({ kinds: [1] })
const definition = notes.find((note) => tag(note, 'r'))
assert.equal(JSON.parse(definition.content).version, '0.1.0')

// The sample's arguments, with a seed that JavaScript's numbers cannot hold.
const rest = '"temperature": 0.0, "stop": [], "seed": 3283645831608526411, "response_format": null'
async function call(prompt, each, total, { version = '0.1.0', limit = null } = {}) {
  const args = `{"prompt": ${JSON.stringify(prompt)}, "max_tokens": ${limit}, ${rest}}`
  const content = `{"max_iteration_cost": ${each}, "max_total_cost": ${total}, "version": "${version}", "args": ${args}}`
  const event = await (
    await send(
      sign(1, content, [
        ['e', definition.id],
        ['n', `${Math.random()}`],
      ]),
    )
  )()
  assert.equal(event.tags.filter(([name]) => name === 'e').length, 2)
  return { event, ...JSON.parse(event.content) }
}

const prompt = 'Counting upwards: 1, 2, 3, 4,'
const haggle = await call(prompt, 1, 100_000)
assert.deepEqual([haggle.result, haggle.err, haggle.more_results], [null, undefined, false])
const each = haggle.iteration_cost
assert.equal((await call(prompt, each, each)).result, null)
assert.match((await call(prompt, each, 100_000, { version: '0.2.0' })).err, /version/)

const unpaid = await call(prompt, each, 2000)
assert.deepEqual([unpaid.result, unpaid.payment], [null, 'nip57'])
const [profile] = await stored({ kinds: [0], authors: [definition.pubkey] })
const { words } = bech32.decode(JSON.parse(profile.content).lud06, 1000)
const { callback } = await (await fetch(Buffer.from(bech32.fromWords(words)).toString())).json()
const nostr = JSON.stringify(
  sign(9734, '', [
    ['p', definition.pubkey],
    ['amount', '2000'],
    ['relays', url],
  ]),
)
const { pr } = await (await fetch(`${callback}?${new URLSearchParams({ amount: 2000, nostr })}`)).json()
const receipt = follow({ kinds: [9735] })
await wallet.payInvoice({ invoice: pr })
await receipt()

const cap = each * 60
const first = await call(prompt, each, cap)
const text = (response) => JSON.parse(response.result).choices[0].message.content
assert.ok(first.more_results && first.total_cost <= cap && first.iteration_cost <= each)
assert.equal(first.total_cost, JSON.parse(first.result).usage.total_tokens * each)
const second = await call(prompt + text(first), each, 1000, { limit: 8 })
await relay.publish(
  sign(1, { score: 9, version: '0.1.0' }, [
    ['e', second.event.id],
    ['e', definition.id],
  ]),
)
finish({ texts: [text(first), text(second)], charged: first.total_cost + second.total_cost })
