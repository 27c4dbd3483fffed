// What the small clients share: one relay, a key, and Alby's wallet client.
import './loopback.js'
import { createHash } from 'node:crypto'

const { finalizeEvent, generateSecretKey, getPublicKey, Relay } = await import('nostr-tools')
const { NWCClient } = await import('@getalby/sdk/nwc')

export const url = process.env.INFERTAB_RELAYS
export const relay = await Relay.connect(url)
export const wallet = new NWCClient({ nostrWalletConnectUrl: process.env.INFERTAB_NWC })
const secret = generateSecretKey()
export const me = getPublicKey(secret)

export const sha256 = (text) => createHash('sha256').update(text).digest('hex')
export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms))
export const tag = (event, name) => event.tags.find(([first]) => first === name)?.slice(1)

export function sign(kind, content, tags) {
  const text = typeof content === 'string' ? content : JSON.stringify(content)
  const created_at = Math.floor(Date.now() / 1000)
  return finalizeEvent({ kind, content: text, tags, created_at }, secret)
}

export const stored = (filter) =>
  new Promise((resolve) => {
    const events = []
    const subscription = relay.subscribe([filter], {
      onevent: (event) => events.push(event),
      oneose: () => (subscription.close(), resolve(events)),
    })
  })

/** Gives a function that waits for the next event that matches. */
export function follow(filter) {
  const events = []
  relay.subscribe([filter], { onevent: (event) => events.push(event) })
  return async () => {
    for (let tries = 0; tries < 3000; tries++) {
      if (events.length) return events.shift()
      await sleep(10)
    }
    throw new Error(`nothing matched ${JSON.stringify(filter)}`)
  }
}

/** Publishes an event, and follows those that answer it. */
export async function send(event) {
  const next = follow({ '#e': [event.id] })
  await relay.publish(event)
  return next
}

export function finish(report) {
  process.stdout.write(JSON.stringify(report), () => process.exit(0))
}
