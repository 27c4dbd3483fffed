import { changed } from './host.js'

type Listen = (event: string, listener: (value: unknown) => void) => void

/**
 * Follows the events of a wallet that has them. A warm request asks the wallet nothing, and would
 * otherwise go on spending from an account that the user has switched away from.
 */
export class WalletWatch {
  private otherAccount = false
  private otherChain = false
  private readonly source: { on?: Listen; removeListener?: Listen }
  private readonly listeners: Record<string, (value: unknown) => void>

  constructor(signer: unknown, address: string | undefined, chainId: number) {
    this.source = Object(signer) as object
    this.listeners = {
      accountsChanged: (accounts) => {
        this.otherAccount = (accounts as string[])[0]?.toLowerCase() !== address?.toLowerCase()
      },
      chainChanged: (chain) => {
        this.otherChain = Number(chain) !== chainId
      },
    }
    for (const [event, listener] of Object.entries(this.listeners)) this.source.on?.(event, listener)
  }

  check(): void {
    if (this.otherAccount) throw changed('account_changed')
    if (this.otherChain) throw changed('chain_changed')
  }

  close(): void {
    for (const [event, listener] of Object.entries(this.listeners)) this.source.removeListener?.(event, listener)
  }
}
