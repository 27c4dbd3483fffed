import type { Broker, Grant, Ledger } from '@infertab/broker'

export interface Money {
  ledger: Ledger | null
  wallet: bigint
  grants: Grant[]
}

export async function loadMoney(broker: Broker): Promise<Money> {
  const [ledger, wallet] = await Promise.all([broker.getLedger(), broker.getWalletBalance()])
  return { ledger, wallet, grants: ledger ? await broker.listGrants() : [] }
}
