/**
 * A number or a string is in the ledger's currency: `0.1`, `'0.1'`, `'1e-3'`. A bigint has 18 decimals,
 * also for USDC, like every amount that the broker returns, so those can be passed back as they are.
 */
export type Amount = number | string | bigint

const DECIMALS = 18

/** @internal A number's shortest text is the decimal that was written. The core parses it exactly. */
export function inCoins(amount: Amount): string {
  return typeof amount === 'bigint' ? formatCoins(amount) : String(amount)
}

/** An amount in the smallest unit as exact text in coins: `1500000000000000000n` is `'1.5'`. */
export function formatCoins(units: bigint): string {
  if (units < 0n) return `-${formatCoins(-units)}`
  const digits = units.toString().padStart(DECIMALS + 1, '0')
  return `${digits.slice(0, -DECIMALS)}.${digits.slice(-DECIMALS)}`.replace(/\.?0*$/, '')
}
