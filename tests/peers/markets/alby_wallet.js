// Alby's NIP-47 wallet service, in front of a simulated account. Prints its connection URI.
import { url, wallet } from './nostr.js'

const { generateSecretKey, getPublicKey } = await import('nostr-tools')
const { NWCWalletService, NWCWalletServiceKeyPair } = await import('@getalby/sdk/nwc')

console.info = () => {}
const [own, client] = [generateSecretKey(), generateSecretKey()]
const hex = (bytes) => Buffer.from(bytes).toString('hex')
const service = new NWCWalletService({ relayUrl: url })
const methods = ['get_info', 'get_balance', 'make_invoice', 'pay_invoice', 'lookup_invoice']
await service.publishWalletServiceInfoEvent(hex(own), methods, [])
const forward = (name) => (request) =>
  wallet[name](request).then(
    (result) => ({ result }),
    ({ code, message }) => ({ error: { code, message } }),
  )
const names = ['getInfo', 'getBalance', 'makeInvoice', 'payInvoice', 'lookupInvoice']
const handler = Object.fromEntries(names.map((name) => [name, forward(name)]))
await service.subscribe(new NWCWalletServiceKeyPair(hex(own), getPublicKey(client)), handler)
console.log(`nostr+walletconnect://${getPublicKey(own)}?relay=${url}&secret=${hex(client)}`)
