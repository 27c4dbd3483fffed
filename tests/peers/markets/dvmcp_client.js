// A DVMCP client that knows only the specification.
import assert from 'node:assert/strict'
import { finish, me, send, sign, stored, tag, wallet } from './nostr.js'

const [announcement] = await stored({ kinds: [31990], '#t': ['mcp'] })
assert.deepEqual([tag(announcement, 'k'), tag(announcement, 'capabilities')], [['5910'], ['mcp-1.0']])
const listed = await (
  await send(
    sign(5910, '', [
      ['c', 'list-tools'],
      ['output', 'application/json'],
    ]),
  )
)()
assert.deepEqual([listed.kind, tag(listed, 'c')], [6910, ['list-tools-response']])
const { tools } = JSON.parse(listed.content)
assert.ok(tools.every((tool) => tool.description && tool.inputSchema.type === 'object'))
const names = tools.map((tool) => tool.name)
assert.deepEqual(
  JSON.parse(announcement.content).tools.map((tool) => tool.name),
  names,
)
assert.ok(names.every((name) => announcement.tags.some(([t, value]) => t === 't' && value === name)))

async function execute(content) {
  const next = await send(
    sign(5910, content, [
      ['c', 'execute-tool'],
      ['p', announcement.pubkey],
    ]),
  )
  const statuses = []
  let payment
  for (;;) {
    const event = await next()
    assert.deepEqual(tag(event, 'p'), [me])
    if (event.kind === 6910) {
      assert.deepEqual(tag(event, 'c'), ['execute-tool-response'])
      const { content, isError } = JSON.parse(event.content)
      return { statuses: [...new Set(statuses)], isError, text: content[0].text, paid: await payment }
    }
    statuses.push(tag(event, 'status')[0])
    if (statuses.at(-1) === 'payment-required') {
      const [sats, invoice] = tag(event, 'amount')
      payment = wallet.payInvoice({ invoice }).then(
        () => Number(sats),
        () => 0,
      )
    }
  }
}

const slow = { name: 'trigger-long-running-operation', parameters: { duration: 1, steps: 2 } }
finish({
  names: names.sort(),
  sum: await execute({ name: 'get-sum', parameters: { a: 2, b: 3 } }),
  free: await execute({ name: 'echo', parameters: { message: 'hello' } }),
  slow: await execute(slow),
  late: await execute({ ...slow, timeout: 100 }),
  unfit: await execute({ name: 'get-sum', parameters: { a: 'two', b: 3 } }),
  unsold: await execute({ name: 'get-tiny-image', parameters: {} }),
  malformed: await execute('{'),
  environment: await execute({ name: 'get-env', parameters: {} }),
})
