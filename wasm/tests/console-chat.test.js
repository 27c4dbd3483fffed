// The console's chat and list of services in Chromium, against real gateways whose engine the tests script.
import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { after, test } from 'node:test'
import { createBroker } from '@infertab/broker'
import { keccak256, parseEther, toUtf8Bytes } from 'ethers'
import { alert, buy, funds, move, open, press, say, serve, shows } from './console.js'
import { startScriptedEngine, startSeller } from './console-sellers.js'
import { eventually, MICRO, openProfile, root, startMarket, walletOn } from './market.js'

const PHONE = { viewport: { width: 360, height: 640 } }
const FENCE = '```'

const engine = await startScriptedEngine('tiny', 'Qwen3-32B', 'Llama-3.3-70B')
after(engine.close)
const market = await startMarket('--engine-url', engine.url, '--model', 'tiny')
const url = await serve(market)

/** A new user on a new browser, who has deposited `amount` unless that is null. */
async function arrive(t, amount = '1', options = {}) {
  const wallet = walletOn(market, market.account())
  const profile = await openProfile(wallet, { permissions: ['clipboard-read', 'clipboard-write'], ...options })
  t.after(() => profile.close())
  const page = await open(profile, url)
  await press(page, 'Connect wallet')
  await page.getByText('Your first deposit opens your ledger').waitFor()
  if (amount !== null) {
    await move(page, amount, 'Deposit')
    await shows(page, [amount, '0', '0'])
  }
  return { wallet, profile, page, turn: page.locator('article').last() }
}

async function copied(within, name) {
  const button = await within.getByRole('button', { name }).elementHandle()
  await button.click()
  await eventually(async () => (await button.innerText()) === 'Copied')
  return button.evaluate(() => navigator.clipboard.readText())
}

const texts = (within, selector) => within.locator(selector).allInnerTexts()
const offer = (page, model) => page.locator('.offer').filter({ hasText: model })
const incomplete = (turn, why) => turn.getByText(`This answer is incomplete: ${why}`).waitFor()
const inSight = (locator) =>
  locator.evaluate((element) => {
    const { top, bottom } = element.getBoundingClientRect()
    return top >= 0 && bottom <= innerHeight
  })

test('Markdown is drawn as it streams, and code, the answer and its receipt can be copied', async (t) => {
  const { profile, page, turn } = await arrive(t)
  const beginning = `# Plan\n\nUse **bold**, *slanted* and \`a < b\` in main.py.\n\n3. three\n   - inner\n4. four\n\n${FENCE}python\nif a < b:\n`
  const rest = `\tprint("&amp; <b>")\n${FENCE}\n\n> quoted\n\n| item | cost |\n|---|--:|\n| tea | 2 |\n\nSee https://example.com/a.`
  const end = engine.begins(beginning)
  await say(page, 'hi')
  await turn.locator('pre').waitFor()
  assert.deepEqual(await texts(turn, '.answer :is(h3, strong, em, code, ol[start="3"] ul, bdi), .mark'), [
    ...['Plan', 'bold', 'slanted', 'a < b', 'inner', 'python', 'if a < b:'],
    'Not verified yet',
  ])
  end(rest)
  await turn.getByText('✓ Verified').waitFor()
  assert.deepEqual(await texts(turn, 'blockquote, .right, a'), ['quoted', 'cost', '2', 'https://example.com/a'])
  assert.equal(await turn.locator('.incomplete').count(), 0)
  assert.equal(await copied(turn, 'Copy code'), 'if a < b:\n\tprint("&amp; <b>")')
  assert.equal(await copied(turn, 'Copy answer'), beginning + rest)

  const receipt = turn.getByRole('region', { name: 'Receipt' })
  assert.equal(await receipt.count(), 0)
  await press(turn, 'Receipt')
  const signed = JSON.parse(await copied(receipt, 'Copy receipt'))
  assert.deepEqual([signed.fee, signed.answer], [String(18n * MICRO), keccak256(toUtf8Bytes(beginning + rest))])
  assert.deepEqual(await texts(receipt, 'dd'), [
    ...['tiny', '10 tokens at 1 coins per million', '2 tokens at 4 coins per million', '0.000018 coins'],
    ...[market.provider, signed.request, signed.answer],
  ])

  await profile.clearPermissions()
  await profile.grantPermissions([])
  await press(turn, 'Copy answer')
  await turn.getByText('The browser refused to copy').waitFor()
  assert.deepEqual(profile.errors, [])
})

test('hostile Markdown runs nothing, loads nothing, hides nothing and breaks no layout', async (t) => {
  // The page's own policy is off, so that it cannot make up for a fault in the drawing.
  const { profile, page, turn } = await arrive(t, '1', { ...PHONE, bypassCSP: true })
  const requests = []
  page.on('request', (request) => request.url().includes('leak') && requests.push(request.url()))
  const inert = [
    '<script>document.title = 1</script>',
    '<img src=leak onerror="document.title = 1">',
    '<iframe src=leak></iframe><style>body { display: none }</style>',
    '[a](javascript:document.title=1)',
    '[b](JaVaScRiPt:document.title=1)',
    '<javascript:document.title=1>',
    '[c](data:text/html,leak)',
    '![d](data:image/png;base64,AAAA)',
    '[e](vbscript:leak) [f](file:leak) [g](ethereum:0x1) [h](/leak) [i](#funds)',
    '[j]: javascript:document.title=1',
    '[j]',
  ]
  const hostile = [
    ...inert,
    '[k](java&#x73;cript:document.title=1) [l](<java\tscript:document.title=1>)',
    `![chart](${url}leak.png?chat=secret)`,
    `[![badge](${url}leak.svg)](https://example.org/)`,
    '[https://bank.example](https://evil.example/ "\\" onclick=\\"document.title=1")',
    '<https://bank.example@evil.example/> <mailto:a@example.com>',
    `${FENCE}"><img/src=leak>\necho \u202esafe\u001b[201~ ${'w'.repeat(300)}\n${FENCE}`,
    `${'|wide'.repeat(40)}|\n${'|-'.repeat(40)}|`,
  ].join('\n\n')
  const staysHarmless = async () => {
    assert.deepEqual((await texts(turn, '.answer > p')).slice(0, inert.length), inert)
    const links = await turn.locator('a').evaluateAll((all) => all.map((a) => [a.href, a.rel, a.target]))
    const addresses = [`${url}leak.png?chat=secret`, 'https://example.org/', 'https://evil.example/']
    addresses.push('https://bank.example@evil.example/', 'mailto:a@example.com')
    assert.deepEqual(
      links,
      addresses.map((address) => [address, 'noopener noreferrer nofollow', '_blank']),
    )
    assert.deepEqual((await texts(turn, 'p:has(a)')).slice(1), [
      'Image: badge (example.org)',
      'https://bank.example (evil.example)',
      'https://bank.example@evil.example/ (evil.example) mailto:a@example.com',
    ])
    assert.deepEqual(await texts(turn, 'pre mark'), ['U+202E', 'U+001B'])
    assert.equal(await turn.locator('img, script, iframe, style, [onclick], [onerror], [style]').count(), 0)
    const overflow = await page
      .locator('html, .log, pre')
      .evaluateAll((all) => all.map((box) => box.scrollWidth - box.clientWidth))
    assert.deepEqual([overflow, await page.title(), requests, profile.errors], [[0, 0, 0], 'infertab console', [], []])
  }
  const end = engine.begins(hostile)
  await say(page, 'hi')
  await turn.locator('table').waitFor()
  await staysHarmless()
  end()
  await turn.getByText('✓ Verified').waitFor()
  await staysHarmless()

  const cells = `${'|a'.repeat(250)}|\n${'|-'.repeat(250)}|\n${'b\n'.repeat(250)}`
  for (const monster of [`${'>'.repeat(3000)} deep`, `${'*'.repeat(3000)}deep${'*'.repeat(3000)}`, cells]) {
    await press(page, 'New chat')
    engine.says(monster)
    await buy(page, 'hi')
    assert.equal(await turn.locator('.answer > .plain').textContent(), monster)
  }
  assert.deepEqual(profile.errors, [])
})

test('an empty message is not sent, and an incomplete answer says why', async (t) => {
  const { wallet, profile, page, turn } = await arrive(t)
  const [asked, prompts] = [engine.requests.length, wallet.prompts.length]
  for (const blank of ['', ' \n\t\u00a0', '\u200b\u3164']) {
    await say(page, blank)
    await page.getByRole('button', { name: 'Send' }).click({ force: true })
  }
  assert.deepEqual([await turn.count(), engine.requests.length, wallet.prompts.length], [0, asked, prompts])

  engine.says('word ', { times: 40, reason: 'length' })
  await buy(page, 'no limit')
  await incomplete(turn, "it reached the model's length limit")
  await page.getByLabel('Length limit').selectOption('32')
  engine.says('word ', { times: 32, reason: 'length' })
  await buy(page, 'a limit')
  await incomplete(turn, 'it reached your length limit of 32 tokens')
  assert.deepEqual([engine.requests.length - asked, engine.requests.at(-1).max_tokens], [2, 32])

  engine.says('Well', { reason: 'content_filter' })
  await buy(page, 'filter')
  await incomplete(turn, "the provider's content filter ended it")

  let end = engine.begins('Before the failure')
  await say(page, 'fail')
  await turn.getByText('Before the failure').waitFor()
  end('', null)
  await incomplete(turn, "the provider's model failed on the way")

  end = engine.begins('Before the stop')
  await say(page, 'stop')
  await turn.getByText('Before the stop').waitFor()
  await press(page, 'Stop')
  await incomplete(turn, 'you stopped it')
  await turn.getByRole('button', { name: 'Receipt' }).waitFor()
  end()
  assert.match(await turn.locator('.mark').innerText(), /^Stopped\s+0\.0\d+ coins/)
  assert.deepEqual(profile.errors, [])
})

test('a top-up that the wallet sends after its message was stopped is announced, once', async (t) => {
  const { wallet, page, turn } = await arrive(t)
  const { request } = wallet
  let confirm
  wallet.request = async (call) => {
    if (call.method === 'eth_sendTransaction') await new Promise((resolve) => (confirm = resolve))
    return request(call)
  }
  await say(page, 'hi')
  await eventually(() => confirm)
  await press(page, 'Stop')
  await turn.getByText('Stopped').waitFor()
  confirm()
  await turn.getByText(/Your balance with 0x\S+ has grown by 0.1 coins/).waitFor()
  engine.says('Hello.')
  await buy(page, 'hi')
  await shows(page, ['0.9', '0.1', '0'])
  assert.equal(await page.locator('.top-up').count(), 1)
})

test('on a phone it opens on the chat, with the choices and history that it has stored', async (t) => {
  const { wallet, profile, page, turn } = await arrive(t, null, PHONE)
  const { network, user } = await createBroker(wallet, { ledger: market.ledger, store: null })
  const sample = (name) => readFileSync(join(root, 'wasm/console/formats', name), 'utf8')
  const choices = `infertab choices v1 31337 ${network.ledger}`
  const store = async (items) => {
    await page.evaluate((items) => Object.assign(localStorage, items), items)
    await page.reload()
  }
  await page.getByRole('region', { name: 'Devices' }).scrollIntoViewIfNeeded()
  await store({
    [choices]: sample('choices-1.json'),
    [`infertab purchases v1 31337 ${network.ledger} ${user}`]: sample('purchases-1.json'),
  })
  await page.getByText('0.000178 coins for 2 answers').waitFor()
  await page.getByRole('radio', { checked: true }).waitFor()
  assert.equal(await page.getByLabel('Length limit').inputValue(), '256')
  const [heading, message] = [page.getByRole('heading', { name: 'Chat' }), page.getByLabel('Message')]
  const amount = page.getByLabel('Amount in coins')
  assert.deepEqual(await Promise.all([heading, message, amount].map(inSight)), [true, true, false])

  await press(page, 'Add funds first')
  assert.ok(await inSight(amount))
  await move(page, '1', 'Deposit')
  await shows(page, ['1', '0', '0'])
  await press(page, 'Back to the chat')
  assert.deepEqual(await Promise.all([heading, message].map(inSight)), [true, true])

  // The log follows an answer, until its reader scrolls up.
  const end = engine.begins('line\n'.repeat(60))
  const log = page.getByRole('log')
  await say(page, 'hi')
  await turn.getByText('line').waitFor()
  await eventually(() => log.evaluate((box) => box.scrollHeight - box.clientHeight - box.scrollTop < 2))
  await log.evaluate((box) => box.scrollTo(0, 0))
  end('line\n'.repeat(60))
  await page.getByText('0.000196 coins for 3 answers').waitFor()
  assert.equal(await log.evaluate((box) => box.scrollTop), 0)
  assert.deepEqual(
    JSON.parse(await page.evaluate((key) => localStorage[key], choices)),
    JSON.parse(sample('choices-1.json')),
  )

  await store({ [choices]: JSON.stringify({ service: { provider: market.provider, name: 'retired' } }) })
  await page.getByText('The service that you chose is no longer listed').waitFor()
  assert.ok(await message.isDisabled())
  for (const damaged of ['null', '{"service": 7, "maxTokens": "all"}']) {
    await store({ [choices]: damaged })
    await page.getByText('Ask anything').waitFor()
    assert.equal(await page.getByLabel('Length limit').inputValue(), '0')
  }
  assert.deepEqual(profile.errors, [])
})

// It is the last, since the services that it lists leave the others no lone one.
test('among several providers', async (t) => {
  const seller = await startSeller(t, market, engine, [
    ['big', 'Llama-3.3-70B', '50'],
    ['mid', 'Qwen3-32B', '8'],
  ])

  await t.test('a search narrows the list, and the choice outlives a reload', async (t) => {
    const { page } = await arrive(t, null)
    assert.ok(await page.getByLabel('Message').isDisabled())
    for (const [search, models] of [
      ['', ['tiny', 'Qwen3-32B', 'Llama-3.3-70B']],
      ['70b LLAMA', ['Llama-3.3-70B']],
      [seller.address.slice(0, 10), ['Qwen3-32B', 'Llama-3.3-70B']],
      ['mid', ['Qwen3-32B']],
    ]) {
      await page.getByLabel('Search models').fill(search)
      assert.deepEqual(await texts(page, '.model'), models)
    }
    await offer(page, 'Qwen3').click()
    await page.getByLabel('Search models').fill('.*')
    await page.getByText('None of 3 matches').waitFor()
    await page.reload()
    assert.equal(await page.locator('.chosen').innerText(), 'Qwen3-32B')
    assert.ok(await offer(page, 'Qwen3').getByRole('radio').isChecked())
  })

  await t.test('on a chain that is not local, a plain HTTP address is left alone until it is chosen', async (t) => {
    const profile = await openProfile()
    t.after(() => profile.close())
    const rpcUrl = 'https://node.invalid/'
    await profile.route('**/config.json', (route) => route.fulfill({ json: { rpcUrl, ledger: market.ledger } }))
    await profile.route(rpcUrl, async (route) => route.fulfill({ response: await route.fetch({ url: market.rpcUrl }) }))
    const asked = []
    profile.on('request', (request) => request.url().endsWith('/ready') && asked.push(request.url()))
    const page = await open(profile, url)
    await offer(page, 'Qwen3').click()
    await eventually(async () => String(await texts(page, '.health')) === 'Not checked,Up,Not checked')
    assert.deepEqual(
      asked.filter((address) => !address.includes('/mid/')),
      [],
    )
  })

  await t.test('every top-up is announced, those within an answer too, until the funds end it', async (t) => {
    const { profile, page, turn } = await arrive(t, '0.25')
    await offer(page, 'Llama').click()
    const announced = async () =>
      (await texts(page, '.top-up .number')).reduce((sum, text) => sum + parseEther(text), 0n)
    engine.says('word ', { times: 2400 })
    assert.equal(await buy(page, 'talk'), 120_010n * MICRO)
    assert.equal(await turn.locator('.incomplete').count(), 0)
    assert.match(
      await turn.getByRole('status').first().innerText(),
      new RegExp(`^Moved 0.1 coins .* ${seller.address.slice(0, 6)}`),
    )
    assert.ok((await turn.locator('.top-up').count()) >= 2)
    await eventually(async () => parseEther((await funds(page))[0]) === parseEther('0.25') - (await announced()))

    engine.says('word ', { times: 4000 })
    await buy(page, 'talk on')
    await incomplete(turn, 'your funds ran out')
    await eventually(async () => parseEther((await funds(page))[0]) === parseEther('0.25') - (await announced()))
    assert.deepEqual(profile.errors, [])
  })

  await t.test('a lost answer says so, and a provider that is down is marked and gets no money', async (t) => {
    const first = await arrive(t)
    await eventually(async () => String(await texts(first.page, '.health')) === 'Up,Up,Up')
    await offer(first.page, 'Qwen3').click()
    const end = engine.begins('Before the crash')
    await say(first.page, 'hi')
    await first.turn.getByText('Before the crash').waitFor()
    await seller.kill()
    await incomplete(first.turn, 'the connection was lost')
    end()
    assert.match(await first.turn.locator('.mark').innerText(), /^✗ Not verified\n/)
    await first.page.getByText('This provider is down').waitFor()

    const { wallet, profile, page, turn } = await arrive(t)
    await eventually(async () => String(await texts(page, '.health')) === 'Up,Down,Down')
    await offer(page, 'Qwen3').click()
    const prompts = [...wallet.prompts]
    await say(page, 'hi')
    await alert(page, 'No complete reply from the provider')
    const ledger = await (await createBroker(wallet, { ledger: market.ledger, store: null })).getLedger()
    assert.deepEqual([ledger.withProviders, wallet.prompts, await page.locator('.top-up').count()], [0n, prompts, 0])

    await seller.start()
    engine.says('Back.')
    await buy(page, 'hi')
    await turn.getByText('Moved 0.1 coins').waitFor()
    await eventually(async () => String(await texts(page, '.health')) === 'Up,Up,Up')
    assert.deepEqual([await page.getByText('This provider is down').count(), profile.errors], [0, []])
  })
})
