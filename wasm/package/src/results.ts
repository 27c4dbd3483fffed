import { checksummed } from '../core/infertab_wasm.js'
import { fromCore } from './errors.js'

const BIGINTS = new Set(
  'accepted amount available balance cachedInputPrice cap claimed credit fee inputPrice leave minimumFee open outputPrice pendingRefund pricePerToken refunded signed topUp total updatedAt'.split(
    ' ',
  ),
)
const ADDRESSES = new Set('device provider relayer serving signer user'.split(' '))

function revive(key: string, value: unknown): unknown {
  if (BIGINTS.has(key)) return BigInt(value as string | number)
  return ADDRESSES.has(key) && value !== null ? checksummed(value as string) : value
}

/** The values in the core's JSON. */
export const parsed = <T>(json: string): T => JSON.parse(json, revive) as T

/** Runs a call of the core, and turns its JSON into values and its failure into a `BrokerError`. */
export async function result<T>(call: () => Promise<unknown>): Promise<T> {
  try {
    return parsed(String(await call()))
  } catch (thrown) {
    throw fromCore(thrown)
  }
}
