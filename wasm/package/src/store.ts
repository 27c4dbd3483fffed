import type { HostStore } from '../core/infertab_wasm.js'
import { BrokerError, reasonOf } from './errors.js'

/** Where a broker keeps its grants, running totals and the budget spent. No value holds a key. */
export interface Store {
  /** Waits until nobody else holds `key`, in any tab or process. Resolves to its release. */
  lock(key: string): Promise<() => void>
  get(key: string): Promise<string | undefined>
  /** Resolves once the value would survive a crash. */
  set(key: string, value: string): Promise<void>
  /**
   * The same 32 secret bytes every time, from which device keys are derived. Without it, each new
   * broker asks the wallet for one signature instead.
   */
  secret?(): Promise<Uint8Array>
}

const unusable = (cause: unknown): string =>
  `cannot use the broker's store (${reasonOf(cause)}). Check that storage is allowed and not full`

/** @internal The core takes a failure as text. */
export function forCore(store: Store): HostStore {
  async function worded<T>(call: () => Promise<T>): Promise<T> {
    try {
      return await call()
    } catch (cause) {
      // eslint-disable-next-line @typescript-eslint/only-throw-error
      throw unusable(cause)
    }
  }
  return {
    lock: (key) => worded(() => store.lock(key)),
    get: (key) => worded(() => store.get(key)),
    set: (key, value) => worded(() => store.set(key, value)),
  }
}

/** @internal In hex. */
export async function secretOf(store: Store | undefined): Promise<string | undefined> {
  try {
    const bytes = await store?.secret?.()
    return bytes && `0x${Array.from(bytes, (byte) => byte.toString(16).padStart(2, '0')).join('')}`
  } catch (cause) {
    throw new BrokerError('store', `${unusable(cause)}, or pass \`store: null\``, { cause })
  }
}
