// 0G's unmodified SDK and real bytecode: node zerog.js COMMAND ARGUMENT...
import './loopback.js'
import { readFileSync } from 'node:fs'
import { createRequire } from 'node:module'

const require = createRequire(import.meta.url)
export const { ethers } = require('ethers')
const sdk = require('@0gfoundation/0g-compute-ts-sdk')
export const inside = (path) => require(`./node_modules/@0gfoundation/0g-compute-ts-sdk/lib.commonjs/${path}.js`)
const factory = (folder, name) => inside(`${folder}/contract/typechain/factories/index`)[`${name}__factory`]
export const contracts = [
  factory('ledger', 'LedgerManager'),
  factory('inference', 'InferenceServing'),
  factory('fine-tuning', 'FineTuningServing'),
]
export const addresses = process.env.INFERTAB_NETWORK?.split(',')
export const node = new ethers.JsonRpcProvider(process.env.INFERTAB_NETWORK_RPC_URL, undefined, {
  cacheTimeout: -1,
  pollingInterval: 20,
  batchMaxCount: 1,
})
export const owner = new ethers.Wallet(ethers.id('owner'), node)
export const mined = async (sent) => (await sent).wait()

const user = () => new ethers.Wallet(process.env.INFERTAB_PRIVATE_KEY, node)
// With a gas price, the SDK does not sleep between transactions.
export const broker = () => sdk.createZGComputeNetworkBroker(user(), ...addresses, 5e9)

async function deploy() {
  await node.send('anvil_setBalance', [owner.address, ethers.toQuantity(10n ** 21n)])
  const create = async ({ abi, bytecode }, ...parameters) =>
    (await (await new ethers.ContractFactory(abi, bytecode, owner).deploy(...parameters)).waitForDeployment()).target
  const built = (name) =>
    JSON.parse(
      readFileSync(
        new URL(`../../../node_modules/@openzeppelin/contracts/build/contracts/${name}.json`, import.meta.url),
      ),
    )
  const deployed = []
  for (const contract of contracts) {
    const beacon = await create(built('UpgradeableBeacon'), await create(contract), owner.address)
    deployed.push(contract.connect(await create(built('BeaconProxy'), beacon, '0x'), owner))
  }
  const [ledger, inference, tuning] = deployed
  await mined(ledger.initialize(owner))
  await mined(inference.initialize(3600, ledger, owner))
  await mined(tuning.initialize(3600, ledger, owner, 30))
  for (const [type, service] of [
    ['inference', inference],
    ['fine-tuning', tuning],
  ]) {
    await mined(ledger.registerService(type, 'v1.0', service, ''))
    await mined(ledger.setRecommendedService(type, 'v1.0'))
  }
  return deployed.map(({ target }) => target).join()
}

const acknowledge = (provider) =>
  mined(contracts[1].connect(addresses[1], owner).acknowledgeTEESignerByOwner(provider)).then(() => true)

async function balances(provider) {
  const { ledger, inference } = await broker()
  const [{ totalBalance, availableBalance }, account] = [await ledger.getLedger(), await inference.getAccount(provider)]
  return {
    total: totalBalance,
    available: availableBalance,
    balance: account.balance,
    pendingRefund: account.pendingRefund,
  }
}

async function buy() {
  const { ledger, inference } = await broker()
  const [{ provider }] = await inference.listService()
  await ledger.addLedger(3)
  await inference.acknowledgeProviderSigner(provider)
  const { endpoint, model } = await inference.getServiceMetadata(provider)
  const messages = [{ role: 'user', content: 'What is 2+2?' }]
  const post = (headers, more) =>
    fetch(`${endpoint}/chat/completions`, {
      method: 'POST',
      headers,
      body: JSON.stringify({ model, messages, temperature: 0, max_tokens: 24, ...more }),
    })
  const verify = (response) => inference.processResponse(provider, response.headers.get('ZG-Res-Key'))

  const whole = await post(await inference.getRequestHeaders(provider))
  const { choices, usage } = await whole.json()
  const { rawToken, tokenId } = await inference.requestProcessor.createApiKey(provider)
  const keyed = { Authorization: `Bearer ${rawToken}` }
  const streamed = await post(keyed, { stream: true })
  const last = (await streamed.text()).split('\n').findLast((line) => line.includes('"usage"'))
  await inference.revokeApiKey(provider, tokenId)
  const revoked = await post(keyed)
  return {
    answer: choices[0].message.content,
    verified: [await verify(whole), await verify(streamed)],
    usages: [usage, JSON.parse(last.slice(5)).usage],
    revoked: [revoked.status, (await revoked.json()).error],
  }
}

const decrypt = async (...parameters) => (await broker()).fineTuning.decryptModel(...parameters).then(() => true)

const presets = () => {
  const { CONTRACT_ADDRESSES, MAINNET_CHAIN_ID, TESTNET_CHAIN_ID } = inside('constants')
  return {
    mainnet: { ...CONTRACT_ADDRESSES.mainnet, id: MAINNET_CHAIN_ID },
    testnet: { ...CONTRACT_ADDRESSES.testnet, id: TESTNET_CHAIN_ID },
  }
}

/** Runs the command that the arguments name, and prints its result. */
export async function print(commands) {
  console.log = console.error
  const result = await commands[process.argv[2]](...process.argv.slice(3))
  const text = JSON.stringify(result, (_, value) => (typeof value === 'bigint' ? `${value}` : value))
  // The SDK leaves timers running.
  process.stdout.write(text, () => process.exit(0))
}

if (process.argv[1].endsWith('zerog.js')) await print({ acknowledge, balances, buy, decrypt, deploy, presets })
