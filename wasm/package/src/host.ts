// The node and the wallet, as the core calls them.

import type { Host } from '../core/infertab_wasm.js'
import { BrokerError, type ErrorCode } from './errors.js'
import type { Request, TypedData, Wallet } from './signers.js'

const USER_REJECTED = 4001
const RPC_WAIT_MS = 30_000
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

function explain(thrown: unknown): object {
  const problem = (code: ErrorCode, message: unknown): object => ({ problem: { code, message: String(message) } })
  if (thrown instanceof BrokerError) return problem(thrown.code, thrown.message)
  if (isRejection(thrown)) return problem('rejected', '')
  const all = layers(thrown)
  const refusal = all.findLast((layer) => Number.isInteger(layer.code) && !(layer instanceof DOMException))
  // The outer messages can quote the RPC URL, which often holds an API key.
  if (!refusal) return problem('internal', all.findLast(({ message }) => message)?.message ?? thrown)
  const data = all.findLast((layer) => typeof layer.data === 'string')?.data
  return { error: { code: refusal.code, message: String(refusal.message), data } }
}

async function reply(work: () => Promise<unknown>): Promise<string> {
  try {
    return JSON.stringify({ result: (await work()) ?? null })
  } catch (thrown) {
    return JSON.stringify(explain(thrown))
  }
}

export function httpRequest(url: URL): Request {
  return async (method, params) => {
    const response = await fetch(url, {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify({ jsonrpc: '2.0', id: 1, method, params }),
      signal: AbortSignal.timeout(RPC_WAIT_MS),
    })
    const body = Object(await response.json().catch(() => null)) as { result?: unknown; error?: unknown }
    if ('result' in body) return body.result
    throw new Error(`HTTP status ${response.status}`, { cause: body.error })
  }
}

/** Keeps a broker from acting for an account, or on a chain, that the wallet has left. */
export class Connection implements Host {
  chainId: number | undefined

  constructor(
    private readonly node: Request,
    private readonly wallet: Wallet | undefined,
  ) {}

  request(call: string): Promise<string> {
    const { method, params } = JSON.parse(call) as { method: string; params?: unknown[] }
    return reply(async () => {
      if (this.node === this.wallet?.request && this.wallet.remote) await this.checkChain()
      return this.node(method, params ?? [])
    })
  }

  sign(typedData: string): Promise<string> {
    const { domain, fields } = JSON.parse(typedData) as { domain: object; fields: Omit<TypedData, 'domain'> }
    return this.withWallet((wallet) =>
      wallet.sign({ ...fields, domain, types: { ...fields.types, EIP712Domain: DOMAIN } }),
    )
  }

  send(transaction: string): Promise<string> {
    const { to, data, value, gas } = JSON.parse(transaction) as Record<'to' | 'data' | 'value' | 'gas', string>
    return this.withWallet((wallet) => {
      const nonce = async (): Promise<number> =>
        Number(await this.node('eth_getTransactionCount', [wallet.address, 'pending']))
      return wallet.send({ to, data, value: BigInt(value), gas: BigInt(gas) }, nonce)
    })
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

  private withWallet(work: (wallet: Wallet) => Promise<unknown>): Promise<string> {
    return reply(async () => {
      if (!this.wallet) throw new Error('there is none')
      await this.check()
      return work(this.wallet)
    })
  }
}

export function changed(code: 'account_changed' | 'chain_changed'): BrokerError {
  const advice = {
    account_changed: 'the wallet is no longer on the account that was connected. Switch back, or connect again',
    chain_changed: "the wallet is on another chain than the ledger. Switch it to the ledger's chain",
  }
  return new BrokerError(code, advice[code])
}
