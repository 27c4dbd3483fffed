import { browserStore } from './browser-store.js'
import { creator, type CreateBroker } from './connect.js'

export * from './api.js'

/** Connects a signer, or `null` for listing only, to the ledger at an address or in the options. */
export const createBroker: CreateBroker = creator({
  // Bundlers know this form, and copy the file.
  wasm: () => fetch(new URL('./broker.wasm', import.meta.url)),
  fullWasm: () => fetch(new URL('./full.wasm', import.meta.url)),
  store: browserStore,
})

/** The name that 0G's SDK gives {@link createBroker}. */
export const createZGServingNetworkBroker: CreateBroker = createBroker
