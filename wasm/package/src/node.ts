import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { creator, type CreateBroker } from './connect.js'
import { disk } from './disk.js'

export * from './api.js'

export const createBroker: CreateBroker = creator({
  wasm: () => readFile(join(__dirname, 'broker.wasm')),
  fullWasm: () => readFile(join(__dirname, 'full.wasm')),
  disk,
  environment: process.env,
})

export const createZGServingNetworkBroker: CreateBroker = createBroker
