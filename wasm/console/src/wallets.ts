export interface Wallet {
  request(call: { method: string; params?: unknown[] }): Promise<unknown>
  on?(event: string, listener: () => void): void
  removeListener?(event: string, listener: () => void): void
}

export type WalletKind = 'browser' | 'dev'

export const DEV_CHAIN = 31337
const REMEMBERED = 'infertab wallet'

export function browserWallet(): Wallet | undefined {
  return (window as { ethereum?: Wallet }).ethereum
}

/** anvil holds its test accounts unlocked, so it is a wallet itself. */
export function devWallet(rpcUrl: string): Wallet {
  return {
    async request({ method, params = [] }) {
      const body = JSON.stringify({ jsonrpc: '2.0', id: 1, method, params })
      const response = await fetch(rpcUrl, { method: 'POST', headers: { 'content-type': 'application/json' }, body })
      const reply = (await response.json()) as { result?: unknown; error?: unknown }
      if (reply.error) throw new Error('the node refused', { cause: reply.error })
      return reply.result
    },
  }
}

export function rememberedWallet(): WalletKind | undefined {
  const kind = localStorage.getItem(REMEMBERED)
  return kind === 'browser' || kind === 'dev' ? kind : undefined
}

export function rememberWallet(kind: WalletKind | undefined): void {
  if (kind) localStorage.setItem(REMEMBERED, kind)
  else localStorage.removeItem(REMEMBERED)
}
