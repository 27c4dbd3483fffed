// The node and the wallet, as the core calls them.

import type { Host } from '../core/infertab_wasm.js'
import { BrokerError, reasonOf, withoutStack, type ErrorCode } from './errors.js'
import { parsed } from './results.js'
import type { Request, Transaction, TypedData, Wallet } from './signers.js'
import type { TopUp } from './values.js'

const USER_REJECTED = 4001
/** How libraries and wallets say that a request may have arrived, though no reply did. */
const REPLY_LOST =
  /time.?out|timed out|too long|network error|fetch failed|failed to fetch|socket|ECONNRESET|\b50[234]\b/i
const DOMAIN = [
  { name: 'name', type: 'string' },
  { name: 'version', type: 'string' },
  { name: 'chainId', type: 'uint256' },
  { name: 'verifyingContract', type: 'address' },
]

interface Layer {
  code?: unknown
  message?: unknown
  data?: unknown
  error?: unknown
  cause?: unknown
  originalError?: unknown
  info?: unknown
}

/** Libraries and wallets each wrap the node's error in their own. Outermost first. */
function layers(thrown: unknown, depth = 0): Layer[] {
  if (typeof thrown !== 'object' || thrown === null || depth > 8) return []
  const layer: Layer = thrown
  return [
    layer,
    ...[layer.error, layer.info, layer.cause, layer.data, layer.originalError].flatMap((inner) =>
      layers(inner, depth + 1),
    ),
  ]
}

export function isRejection(thrown: unknown): boolean {
  return layers(thrown).some(({ code }) => code === USER_REJECTED || code === 'ACTION_REJECTED')
}

class StatusError extends Error {
  constructor(readonly status: number) {
    super(`HTTP status ${status}`)
  }
}

function explain(thrown: unknown, sending: boolean): object {
  const problem = (code: ErrorCode | 'in_doubt', message: unknown): object => ({
    problem: { code, message: reasonOf(message) },
  })
  if (thrown instanceof StatusError) return { status: thrown.status }
  if (thrown instanceof BrokerError) return problem(thrown.code, thrown.message)
  if (isRejection(thrown)) return problem('rejected', '')
  const all = layers(thrown)
  if (sending && all.some(({ message }) => REPLY_LOST.test(String(message))))
    return problem('in_doubt', "the wallet's reply was lost")
  const refusal = all.findLast((layer) => Number.isInteger(layer.code) && !(layer instanceof DOMException))
  // The outer messages can quote the RPC URL, which often holds an API key.
  if (!refusal) return problem('internal', all.findLast(({ message, code }) => message || code) ?? thrown)
  const data = all.findLast((layer) => typeof layer.data === 'string')?.data
  return { error: { code: refusal.code, message: withoutStack(refusal.message), data } }
}

async function reply(work: () => Promise<unknown>, maySend?: () => boolean): Promise<string> {
  try {
    return JSON.stringify({ result: (await work()) ?? null })
  } catch (thrown) {
    return JSON.stringify(explain(thrown, maySend?.() ?? false))
  }
}

/** With another node to turn to, a silent one is not worth a long wait. */
export function httpRequest(url: URL, _: number, all: URL[]): Request {
  return async (method, params) => {
    const response = await fetch(url, {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify({ jsonrpc: '2.0', id: 1, method, params }),
      signal: AbortSignal.timeout(all.length > 1 ? 10_000 : 30_000),
    })
    const body = Object(await response.json().catch(() => null)) as { result?: unknown; error?: unknown }
    if ('result' in body) return body.result
    if (!layers(body.error).some(({ code }) => Number.isInteger(code))) throw new StatusError(response.status)
    throw new Error('the node refused', { cause: body.error })
  }
}

/** From JSON-RPC's form, in which every number is hex. */
function transactionOf(text: string): Transaction {
  const { to, input, data = input, ...numbers } = JSON.parse(text) as Record<string, string | undefined>
  const big = (name: string): bigint | undefined => (numbers[name] === undefined ? undefined : BigInt(numbers[name]))
  const fees = ['gasPrice', 'maxFeePerGas', 'maxPriorityFeePerGas'].filter((name) => name in numbers)
  return {
    call: { to: String(to), data: data ?? '0x', value: big('value') ?? 0n },
    gas: big('gas') ?? 0n,
    whole: {
      chainId: Number(numbers.chainId),
      nonce: Number(numbers.nonce),
      ...Object.fromEntries(fees.map((name) => [name, big(name)])),
    },
  }
}

/** Keeps a broker from acting for an account, or on a chain, that the wallet has left. */
export class Connection implements Host {
  chainId: number | undefined

  constructor(
    private readonly nodes: Request[],
    private readonly wallet: Wallet | undefined,
    private readonly onTopUp: ((topUp: TopUp) => unknown) | undefined,
  ) {}

  request(call: string, index: number): Promise<string> {
    const { method, params } = JSON.parse(call) as { method: string; params?: unknown[] }
    return reply(async () => {
      // A signer's own node may be a private relay, and `rpcUrl` one that only reads.
      const own = method === 'eth_sendRawTransaction' && index === 0 ? this.wallet?.request : undefined
      const node = own ?? this.nodes[index]
      if (this.wallet?.remote && node === this.wallet.request) await this.checkChain()
      return node?.(method, params ?? [])
    })
  }

  sign(typedData: string): Promise<string> {
    const { domain, fields } = JSON.parse(typedData) as { domain: object; fields: Omit<TypedData, 'domain'> }
    return this.withWallet((wallet) =>
      wallet.sign({ ...fields, domain, types: { ...fields.types, EIP712Domain: DOMAIN } }),
    )
  }

  signTransaction(transaction: string): Promise<string> {
    return reply(async () => this.wallet?.signTransaction?.(transactionOf(transaction)))
  }

  send(transaction: string): Promise<string> {
    let asked = false
    return this.withWallet(
      (wallet) => {
        asked = true
        return wallet.send(transactionOf(transaction))
      },
      () => asked,
    )
  }

  /** The money has moved, so a listener that fails must not stop the request, or unwind through the core. */
  announce(topUp: string): void {
    Promise.resolve(parsed<TopUp>(topUp)).then(this.onTopUp).catch(console.error)
  }

  /** Neither question opens a prompt. */
  async check(): Promise<void> {
    await this.checkChain()
    if (!this.wallet?.remote || !this.wallet.request) return
    const accounts = (await this.wallet.request('eth_accounts', [])) as string[]
    const address = this.wallet.address.toLowerCase()
    if (!accounts.some((account) => account.toLowerCase() === address)) throw changed('account_changed')
  }

  private async checkChain(): Promise<void> {
    if (this.chainId === undefined || !this.wallet?.request) return
    if (Number(await this.wallet.request('eth_chainId', [])) !== this.chainId) throw changed('chain_changed')
  }

  private withWallet(work: (wallet: Wallet) => Promise<unknown>, maySend?: () => boolean): Promise<string> {
    return reply(async () => {
      if (!this.wallet) throw new Error('there is none')
      await this.check()
      return work(this.wallet)
    }, maySend)
  }
}

export function changed(code: 'account_changed' | 'chain_changed'): BrokerError {
  const advice = {
    account_changed: 'the wallet is no longer on the account that was connected. Switch back, or connect again',
    chain_changed: "the wallet is on another chain than the ledger. Switch it to the ledger's chain",
  }
  return new BrokerError(code, advice[code])
}
