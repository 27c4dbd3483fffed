// Ends the demo in USDC: reads the token's balances, and checks that the money adds up.
// The argument is the output of `infertab usage --by model --json`.
import { rpc } from './rpc.js'

const { INFERTAB_TOKEN: token, INFERTAB_LEDGER: ledger = '', INFERTAB_PROVIDER: provider = '' } = process.env
/** @type {string[]} */
const [user] = await rpc('eth_accounts')
/** @type {{ rows: { fee: string }[] }} */
const { rows } = JSON.parse(process.argv[2])

/** @type {(address: string) => Promise<bigint>} */
const balanceOf = async (address) =>
  BigInt(await rpc('eth_call', { to: token, data: `0x70a08231${address.slice(2).padStart(64, '0')}` }, 'latest'))
const [supply, sent] = [
  BigInt(await rpc('eth_call', { to: token, data: '0x18160ddd' }, 'latest')),
  Number(await rpc('eth_getTransactionCount', user, 'latest')),
]
const [kept, earned, left] = await Promise.all([user, provider, ledger].map(balanceOf))
const spent = rows.reduce((sum, { fee }) => sum + BigInt(fee), 0n) / 10n ** 12n

const figures = {
  'Customer before': supply,
  'Customer after': kept,
  'Provider after': earned,
  'Left in the ledger': left,
  'Answer and relay fees': spent,
}
for (const [label, units] of Object.entries(figures)) {
  console.log(`${label.padEnd(22)} ${units / 10n ** 6n}.${String(units % 10n ** 6n).padStart(6, '0')} USDC`)
}
console.log(`The customer sent ${sent} transactions.\n`)

if (spent > 0n && earned === spent && kept + earned === supply && left === 0n && sent === 0) {
  console.log('The balances add up to the last unit.')
} else {
  console.error('The balances do not add up.')
  process.exitCode = 1
}
