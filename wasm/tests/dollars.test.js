// A wallet with 5 USDC and no gas, on Base Sepolia's chain id and USDC's bytecode at its address there.
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { test } from 'node:test'
import { createBroker, formatCoins } from '@infertab/broker'
import { JsonRpcProvider, parseEther, Wallet } from 'ethers'
import { createWalletClient, http } from 'viem'
import { privateKeyToAccount } from 'viem/accounts'
import { buy, open, press, serve, shows } from './console.js'
import { COIN, infertab, MICRO, openProfile, startEngine, startMarket, walletOn } from './market.js'

const engine = await startEngine('test', 'Four.')
const [market, mainnet] = await Promise.all([
  startMarket('--usdc', '--as-chain', '84532', '--engine-url', engine.url),
  startMarket('--usdc', '--as-chain', '8453', '--engine-url', engine.url),
])
const run = ({ env }, ...args) =>
  JSON.parse(execFileSync(infertab, [...args, '--json'], { env: { ...process.env, ...env }, stdio: 'pipe' }))

async function usdcOf({ env, rpc }, address) {
  const data = `0x70a08231${address.slice(2).padStart(64, '0')}`
  return BigInt(await rpc('eth_call', { to: env.INFERTAB_TOKEN, data }, 'latest')) * MICRO
}

test('in Chromium, one signature leads to the first answer and one more to leaving', async () => {
  const [user] = await market.rpc('eth_accounts')
  const wallet = Object.assign(walletOn(market, user), { chain: '0x14a34' })
  const profile = await openProfile(wallet)
  const page = await open(profile, await serve(market))
  await page.getByText('USDC per million tokens').waitFor()
  await press(page, 'Connect wallet')
  await page.getByText('5 USDC in your wallet').waitFor()
  await page.getByText(/moves up to 1 USDC to it, for a fee of about 0\.01\d* USDC/).waitFor()
  assert.equal(await page.getByRole('button', { name: 'Deposit' }).count(), 0)

  const first = await buy(page, 'What is 2+2?')
  assert.deepEqual(wallet.prompts, ['eth_requestAccounts', 'eth_signTypedData_v4'])
  const notice = await page.locator('.top-up').innerText()
  const [, fee] = notice.match(/^Moved 1 USDC to your balance with 0x\S+, for a fee of (\S+) USDC/)
  assert.equal(await usdcOf(market, user), 4n * COIN - parseEther(fee))
  await page.reload()
  const bought = first + (await buy(page, 'What is the capital of France?'))
  assert.equal(bought, 52n * MICRO)
  await shows(page, ['0', '1', '0'])
  await page.getByText(/Leaving costs about 0\.0\d+ USDC/).waitFor()
  await press(page, 'Leave')
  await page.getByText(`Your wallet got ${formatCoins(COIN - bought)} USDC back`).waitFor()
  await shows(page, ['0', '0', '0'])

  assert.deepEqual(wallet.prompts.slice(1), ['eth_signTypedData_v4', 'eth_signTypedData_v4'])
  assert.doesNotMatch(await page.locator('body').innerText(), /coins|not audited/i)
  const { billed, earnings } = run(market, 'provider', 'status')
  const [kept, inLedger] = [await usdcOf(market, user), await usdcOf(market, market.ledger)]
  assert.deepEqual([BigInt(billed), BigInt(earnings), kept + inLedger], [bought, inLedger, 5n * COIN])
  const gas = [
    await market.rpc('eth_getTransactionCount', user, 'latest'),
    await market.rpc('eth_getBalance', user, 'latest'),
  ]
  assert.deepEqual([gas, profile.errors], [['0x0', '0x0'], []])
})

test('the console says that a main network is not audited', async () => {
  const page = await open(await openProfile(), await serve(mainnet))
  await page.getByText('The contracts are not audited').waitFor()
})

test('ethers and viem wallets buy and leave, where the token has another name', async () => {
  const { rpcUrl, ledger, provider, env } = mainnet
  const node = new JsonRpcProvider(rpcUrl)
  const key = env.INFERTAB_PRIVATE_KEY
  const viem = createWalletClient({ account: privateKeyToAccount(key), transport: http(rpcUrl) })
  for (const signer of [new Wallet(key, node), viem]) {
    const thrifty = await createBroker(signer, { ledger, budget: { relayFee: 0.001 } })
    await assert.rejects(thrifty.getInferenceRequestHeaders(provider, 'chat', 'hi'), {
      code: 'over_budget',
      message: /the limit is 0\.001 USDC/,
    })
    const broker = await createBroker(signer, ledger)
    const { token, currency, chainName, isTest } = broker.network
    assert.deepEqual([token, currency.symbol, chainName, isTest], [env.INFERTAB_TOKEN, 'USDC', 'Base', false])
    assert.deepEqual([broker.budget.topUp, broker.budget.relayFee], [COIN, COIN / 10n])
    await assert.rejects(broker.addLedger(1), { code: 'insufficient_funds', message: /takes gas/ })

    const [before, fees] = [await broker.getWalletBalance(), await broker.getRelayFees(provider)]
    const body = JSON.stringify({ model: 'test', messages: [{ role: 'user', content: 'hi' }] })
    assert.equal(
      (await broker.fetch(provider, 'chat')(`${env.INFERTAB_ENDPOINT}/chat/completions`, { method: 'POST', body }))
        .status,
      200,
    )
    await broker.fundFromWallet(provider, 0.5)
    const left = await broker.leave(provider)
    assert.deepEqual([left.relayer, left.refunded, left.unlockAt], [provider, parseEther('1.5') - 26n * MICRO, null])
    const cost = before - (await broker.getWalletBalance())
    assert.ok(left.fee < cost && cost <= 26n * MICRO + fees.open + fees.topUp + fees.leave, String(cost))
  }
  node.destroy()
})

test('`network` finds the known ledger once someone has deployed it, on that chain alone', async () => {
  const options = { network: 'base-sepolia', rpcUrl: market.rpcUrl }
  await assert.rejects(createBroker(null, options), { code: 'not_deployed' })
  await assert.rejects(createBroker(null, { ...options, network: 'base' }), { code: 'wrong_chain' })
  await assert.rejects(createBroker(null, { ...options, network: 'solana' }), { code: 'invalid_options' })
  const { INFERTAB_RPC_URL, INFERTAB_HOME, INFERTAB_PROVIDER_KEY } = market.env
  const env = { INFERTAB_RPC_URL, INFERTAB_HOME, INFERTAB_PRIVATE_KEY: INFERTAB_PROVIDER_KEY }
  const { ledger } = run({ env }, 'deploy', '--network', 'base-sepolia')
  assert.equal((await createBroker(null, options)).network.ledger.toLowerCase(), ledger)
})
