// The tarball in a Next.js route handler, with no next.config. `run`, beside this file, starts it.
import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { cpSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { promisify } from 'node:util'
import { root, scratch, start, startEngine, startMarket } from '../market.js'
import { assertOneGrant } from '../route-replies.js'

const app = process.env.NEXT_APP
assert.ok(app, 'run wasm/tests/next/run, which installs Next.js')
const next = join(app, 'node_modules/next/dist/bin/next')
const market = await startMarket('--engine-url', (await startEngine('test', 'Four.')).url)
const env = { ...market.env, INFERTAB_HOME: scratch(), KEY: market.env.INFERTAB_PRIVATE_KEY }

test('a route handler builds with no warning, and its brokers share a grant across requests and servers', async () => {
  cpSync(join(root, 'wasm/tests/consumer/route.mjs'), join(app, 'app/ask/route.js'))
  const { stdout, stderr } = await promisify(execFile)('node', [next, 'build'], {
    cwd: app,
    env: { ...process.env, ...env },
  })
  assert.doesNotMatch(stdout + stderr, /warning/i)
  // Next.js guesses from the code which files a route reads, and a deployment then uploads those.
  const { files } = JSON.parse(readFileSync(join(app, '.next/server/app/ask/route.js.nft.json')))
  assert.deepEqual(
    files.filter((file) => /package-lock|\.tgz$|node-tabs/.test(file)),
    [],
  )

  const replies = []
  for (let servers = 0; servers < 2; servers += 1) {
    const output = await start('node', [next, 'start', app, '--hostname', '127.0.0.1', '--port', '0'], env, /Ready/)
    const url = `${output.match(/http:\/\/127\.0\.0\.1:\d+/)[0]}/ask`
    for (let requests = 0; requests < 2; requests += 1)
      replies.push(await (await fetch(url, { method: 'POST' })).json())
  }
  assertOneGrant(replies)
})
