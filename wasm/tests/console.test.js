// Headless Chromium drives the console against anvil and the real provider.
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { test } from 'node:test'
import { formatCoins } from '@infertab/broker'
import { parseEther } from 'ethers'
import { alert, buy, funds, move, open, press, say, serve, shows } from './console.js'
import { eventually, infertab, openProfile, startEngine, startMarket, walletOn } from './market.js'

const [SEND, SIGN] = ['eth_sendTransaction', 'eth_signTypedData_v4']
const MARKUP = '<img src=x onerror="document.title=1"><b>bold</b>'

const engine = await startEngine(MARKUP, `${MARKUP}${'w'.repeat(150)}`)
const [real, hostile] = await Promise.all([startMarket('--lock-time', '10'), startMarket('--engine-url', engine.url)])
const [realUrl, hostileUrl] = [await serve(real), await serve(hostile)]

test('deposit, chat, reload, a second tab, revocation and refund, with every prompt counted', async () => {
  const wallet = walletOn(real, real.account())
  const profile = await openProfile(wallet)
  const page = await open(profile, realUrl)
  await page.getByText('smollm2-135m').waitFor()
  await press(page, 'Connect wallet')
  await page.getByText('Your first deposit opens your ledger').waitFor()
  await move(page, '1', 'Deposit')
  await shows(page, ['1', '0', '0'])

  // Without a limit, the small model can talk on to the end of its context. The reload and the second tab keep it.
  await page.getByLabel('Length limit').selectOption('32')
  let fees = await buy(page, 'What is 2+2?')
  assert.ok((await page.locator('.answer').innerText()).length > 0 && fees > 0n)
  await shows(page, ['0.9', '0.1', '0'])
  assert.deepEqual(wallet.prompts, ['eth_requestAccounts', SEND, SEND, SIGN])

  await page.reload()
  const other = await open(profile, realUrl)
  const capital = (tab, country) => buy(tab, `What is the capital of ${country}?`)
  for (const fee of await Promise.all([capital(page, 'France'), capital(other, 'Italy')])) fees += fee
  assert.equal(wallet.prompts.length, 4, 'neither a reload nor a second tab asks again')
  await page
    .getByRole('region', { name: 'Spending' })
    .getByText(`${formatCoins(fees)} coins for 3 answers`)
    .waitFor()
  assert.equal(await page.locator('.chart').getByRole('img').count(), 3)
  for (const tab of [page, other])
    assert.ok(Number((await tab.locator('.mark').innerText()).match(/(\d+) out/)[1]) <= 32)
  await other.close()

  await press(page, 'Revoke this device')
  await page.getByText('This device may not spend here').waitFor()
  const rest = parseEther('0.1') - fees
  await shows(page, ['0.9', formatCoins(rest), '0'])
  await press(page, 'Take back')
  await shows(page, ['0.9', '0', formatCoins(rest)])
  await page.getByText('is unlocked').waitFor()
  await press(page, 'Collect')
  const all = formatCoins(parseEther('0.9') + rest)
  await shows(page, [all, '0', '0'])
  await move(page, all, 'Refund')
  await shows(page, ['0', '0', '0'])

  assert.deepEqual(wallet.prompts.slice(4), [SEND, SEND, SEND, SEND])
  const status = JSON.parse(
    execFileSync(infertab, ['provider', 'status', '--json'], { env: { ...process.env, ...real.env } }),
  )
  assert.deepEqual([status.earnings, status.billed, profile.errors], [String(fees), String(fees), []])
})

test("it works by keyboard at phone width with the test account, and a provider's text stays text", async () => {
  const profile = await openProfile(undefined, { viewport: { width: 360, height: 700 } })
  const page = await open(profile, hostileUrl)
  const tabTo = async (name) => {
    const target = page.getByRole('button', { name }).or(page.getByLabel(name, { exact: true }))
    await target.waitFor()
    await eventually(
      async () => (await target.evaluate((element) => element.matches(':focus-visible'))) || page.keyboard.press('Tab'),
    )
  }
  await tabTo('Use the test account')
  await page.keyboard.press('Enter')
  await tabTo('Amount in coins')
  await page.keyboard.type('0.123456789012345678\n')
  await shows(page, ['0.123456789012345678', '0', '0'])
  await tabTo('Message')
  await page.keyboard.type('hi\n')
  await page.getByText('✓ Verified').waitFor()
  await page.keyboard.type('stall\n')
  await page.getByText('Not verified yet').waitFor()
  await page.keyboard.press('Escape')
  await page
    .locator('.mark')
    .filter({ hasText: /Stopped.*coins/ })
    .waitFor()
  await tabTo('Revoke all')
  await page.keyboard.press('Space')
  await page.getByText('Revoked all your devices').waitFor()

  assert.equal(await page.locator('.model').innerText(), MARKUP)
  assert.ok((await page.locator('.answer').first().innerText()).startsWith(MARKUP))
  assert.deepEqual(
    [await page.locator('img, b').count(), await page.title(), profile.errors],
    [0, 'infertab console', []],
  )
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360)
})

test('errors say what happened, and the page recovers from each', async () => {
  const wallet = Object.assign(walletOn(hostile, hostile.account()), { declines: true, chain: '0x1' })
  const profile = await openProfile(wallet)
  await profile.route(`${hostile.rpcUrl}/`, (route) => route.abort())
  const page = await open(profile, hostileUrl)
  await alert(page, 'Cannot reach the RPC server')
  await profile.unrouteAll()
  await press(page, 'Try again')

  await press(page, 'Connect wallet')
  await alert(page, 'You declined')
  wallet.declines = false
  await press(page, 'Connect wallet')
  await press(page, 'Switch to chain 31337')
  await say(page, 'hi')
  await alert(page, 'Make a deposit first')
  await move(page, '1,5', 'Deposit')
  await alert(page, 'A comma is ambiguous')
  await move(page, '1', 'Deposit')
  await shows(page, ['1', '0', '0'])
  await say(page, 'crash')
  await alert(page, 'nothing was charged')

  await profile.route('**/chat/completions', async (route) => {
    const response = await route.fetch()
    await route.fulfill({ response, body: (await response.text()).replace('bold', 'lies') })
  })
  await say(page, 'hi')
  await page.getByText('✗ Not verified, not paid').waitFor()
  await profile.unrouteAll()
  await buy(page, 'hi')

  wallet.account = hostile.account()
  await page.evaluate((account) => window.ethereum.emit('accountsChanged', [account]), wallet.account)
  await page.getByText('Your first deposit opens your ledger').waitFor()
  assert.deepEqual([await page.locator('article').count(), profile.errors], [0, []])
})

test('a transaction that was cancelled in the wallet is asked for again once the user says so', async () => {
  const wallet = walletOn(hostile, hostile.account())
  const request = wallet.request
  let [holds, proposals] = [true, 0]
  wallet.request = async (call) =>
    holds && call.method === SEND ? `0x${String((proposals += 1)).repeat(64)}` : request(call)
  const profile = await openProfile(wallet)
  const page = await open(profile, hostileUrl)
  await press(page, 'Connect wallet')

  for (const step of [() => move(page, '1', 'Deposit'), () => say(page, 'hi')]) {
    holds = true
    await step()
    await alert(page, 'not confirmed yet')
    holds = false
    await press(page, 'I cancelled it in my wallet')
    await alert(page, 'your wallet will ask anew')
    await step()
    await eventually(async () => (await funds(page))[0] !== '0')
  }

  await page.getByText('✓ Verified').waitFor()
  await shows(page, ['0.9', '0.1', '0'])
  assert.doesNotMatch(await page.locator('article').first().innerText(), /I cancelled it|ask anew/)
  assert.deepEqual([proposals, wallet.prompts.filter((prompt) => prompt === SEND).length, profile.errors], [2, 2, []])
})
