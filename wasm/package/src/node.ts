import { promisify } from 'node:util'
import { gunzip } from 'node:zlib'
import type { CreateBroker } from './connect.js'
import { disk } from './disk.js'
import { creator, packed } from './node-shared.js'
import { nodeStore } from './node-store.js'

export type * from './api.js'
export { BrokerError, formatCoins } from './node-shared.js'

const unpack = (text: string): Promise<Uint8Array> => promisify(gunzip)(Buffer.from(text, 'base64'))

export const createBroker: CreateBroker = creator({
  wasm: () => unpack(packed.broker),
  fullWasm: () => unpack(packed.full),
  store: nodeStore,
  disk,
  environment: process.env,
})

export const createZGServingNetworkBroker: CreateBroker = createBroker
