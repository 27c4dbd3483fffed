// Ends the demo: reads every block of the dev chain, and checks that the money adds up.
// The argument is the output of `infertab ledger grants --json`.
import { rpc } from './rpc.js'

/** @typedef {{ from: string, to: string | null, gasUsed: string, effectiveGasPrice: string }} Receipt */

/** @type {[{ user: string, provider: string, accepted: string }]} */
const [{ user, provider, accepted }] = JSON.parse(process.argv[2])
const blocks = Array.from(
  { length: Number(await rpc('eth_blockNumber')) },
  (_, index) => `0x${(index + 1).toString(16)}`,
)
/** @type {Receipt[]} */
const receipts = (await Promise.all(blocks.map((block) => rpc('eth_getBlockReceipts', block)))).flat()

/** @type {(amounts: bigint[]) => bigint} */
const sum = (amounts) => amounts.reduce((total, amount) => total + amount, 0n)
/** @type {(address: string, block?: string) => Promise<bigint>} */
const balance = async (address, block = 'latest') => BigInt(await rpc('eth_getBalance', address, block))
/** @type {(address: string) => bigint} */
const gas = (address) =>
  sum(
    receipts
      .filter(({ from }) => from === address)
      .map((paid) => BigInt(paid.gasUsed) * BigInt(paid.effectiveGasPrice)),
  )
/** @type {(units: bigint) => string} */
const coins = (units) => `${units / 10n ** 18n}.${String(units % 10n ** 18n).padStart(18, '0')}`.padStart(25)

const contracts = [...new Set(receipts.flatMap(({ to }) => to ?? []))]
const [userBefore, providerBefore] = [await balance(user, '0x0'), await balance(provider, '0x0')]
const after = {
  'Customer after': await balance(user),
  'Provider after': await balance(provider),
  'Left in the contracts': sum(await Promise.all(contracts.map((address) => balance(address)))),
  "Customer's gas": gas(user),
  "Provider's gas": gas(provider),
}
const totals = { 'Both wallets before': userBefore + providerBefore, 'Sum of the above': sum(Object.values(after)) }
const fee = {
  'Fee on the receipt': BigInt(accepted),
  'Customer paid': userBefore - after['Customer after'] - gas(user),
  'Provider earned': after['Provider after'] + gas(provider) - providerBefore,
}
for (const group of [after, totals, fee]) {
  for (const [label, units] of Object.entries(group)) console.log(label.padEnd(22) + coins(units))
  console.log()
}

const agree = [totals, fee].every((group) => new Set(Object.values(group)).size === 1)
if (agree && BigInt(accepted) > 0n && after['Left in the contracts'] === 0n) {
  console.log('The balances add up to the last unit.')
} else {
  console.error('The balances do not add up.')
  process.exitCode = 1
}
