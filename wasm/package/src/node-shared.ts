// What `import` and `require` share in Node, so that both see the same BrokerError. It is CommonJS, and so must
// use none of Node's modules: a bundler that writes an ES module has no `require` to load them with.

export { BrokerError, formatCoins } from './api.js'
/** @internal */
export { creator } from './connect.js'

/** Filled in by scripts/lib/bundle.js. */
declare const PACKED_WASM: Record<'broker' | 'full', string>

/** @internal Both modules, gzipped and in base64. A server's bundler moves code, and leaves the files beside it. */
export const packed = PACKED_WASM
