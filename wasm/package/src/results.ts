import { checksummed } from '../core/infertab_wasm.js'
import { fromCore } from './errors.js'

const BIGINTS = new Set(
  'accepted available balance cachedInputPrice cap claimed credit fee inputPrice leave minimumFee open outputPrice pendingRefund pricePerToken refunded signed topUp total updatedAt'.split(
    ' ',
  ),
)
const ADDRESSES = new Set('device provider relayer serving signer user'.split(' '))

function revive(key: string, value: unknown): unknown {
  if (BIGINTS.has(key)) return BigInt(value as string | number)
  return ADDRESSES.has(key) && value !== null ? checksummed(value as string) : value
}

/** Runs a call of the core, and turns its JSON into values and its failure into a `BrokerError`. */
export async function result<T>(call: () => Promise<unknown>): Promise<T> {
  try {
    return JSON.parse(String(await call()), revive) as T
  } catch (thrown) {
    throw fromCore(thrown)
  }
}
