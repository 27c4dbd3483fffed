import type { Broker, Grant, Ledger } from '@infertab/broker'

export interface Money {
  ledger: Ledger | null
  wallet: bigint
  grants: Grant[]
  /** When the reading began, on the page's own clock. */
  readAt: number
}

export async function loadMoney(broker: Broker): Promise<Money> {
  const readAt = performance.now()
  const [ledger, wallet] = await Promise.all([broker.getLedger(), broker.getWalletBalance()])
  return { ledger, wallet, readAt, grants: ledger ? await broker.listGrants() : [] }
}
