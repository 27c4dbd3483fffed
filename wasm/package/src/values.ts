// Amounts are bigints with 18 decimals, whatever a token's own are. Addresses carry their checksum.

import type { Amount } from './amounts.js'

export type Hex = `0x${string}`

/** The deployment that a broker uses. */
export interface Network {
  chainId: number
  /** What people call the chain, if it is known here. */
  chainName: string | null
  /** Whether its money is known to be worth nothing. Where it is not, tell your users that the contracts are not audited. */
  isTest: boolean
  ledger: Hex
  /** The ERC-20 that the ledger holds, unless it holds the chain's own coin. */
  token: Hex | null
  currency: Currency
  /** The `serving` of sub-accounts that are for fine-tuning. */
  fineTuning: Hex
  /** The seconds that a refund from a sub-account waits, in which the provider can claim. */
  lockTime: number
}

/** What amounts are in. */
export interface Currency {
  /** CAIP-2 for a chain's own coin, and CAIP-19 for a token. */
  id: string
  /** Such as `USDC` or `ETH`. It is `coins` where no name is known. */
  symbol: string
}

/** What a provider asks for sending the transactions of a wallet that has no gas. */
export interface RelayFees {
  /** For the first top-up with it, and for any that comes with a new grant. */
  open: bigint
  /** For any other top-up. */
  topUp: bigint
  /** For each step of leaving. */
  leave: bigint
}

/** How far leaving a provider has got. */
export interface Departure {
  provider: Hex
  /** Who sent the transaction, if the call needed one. */
  relayer: Hex | null
  /** What the wallet paid for that. */
  fee: bigint
  /** What the wallet got back, before the fee. */
  refunded: bigint
  /** Set when the provider has not helped. The next call from this Unix second on gets the rest. */
  unlockAt: number | null
}

/** The limits on what a broker signs and moves by itself. Each default is that for USDC, then for any other currency. */
export interface Budget {
  /** The most that this device signs for with one provider. Default: 100, or 1, and 100,000 in a local chain's coin. */
  perProvider?: Amount
  /** The most that one request may cost. Default: 5, or 0.1, and 10 in a local chain's coin. */
  perRequest?: Amount
  /** How much moves to a sub-account that runs low. Each move is a transaction. Default: 1, or 0.1. */
  topUp?: Amount
  /**
   * What responses that are lost in a row may cost before paying for more waits five minutes.
   * Default: 0.5, or 0.01, and 10 in a local chain's coin.
   */
  lostResponses?: Amount
  /** The most that one fine-tuning job may cost. Default: 20, or 1. */
  perJob?: Amount
  /** On a token ledger, the most that a provider gets for sending one transaction. Default: 0.1, or 0.01. */
  relayFee?: Amount
}

/** Money that the broker has moved by itself, because a request or a job needed it. */
export interface TopUp {
  /** Whose sub-account it went to. */
  provider: Hex
  /** What was moved. It stays the user's until it is spent. */
  amount: bigint
  /** What the provider took beside it for sending the transaction. It is zero when the wallet paid for gas. */
  fee: bigint
}

/** Prices per token. */
export interface Prices {
  inputPrice: bigint
  cachedInputPrice: bigint
  outputPrice: bigint
}

/** A service as the chain lists it. Its strings are a stranger's text. */
export interface Service extends Prices {
  provider: Hex
  name: string
  serviceType: string
  /** The OpenAI base URL. */
  url: string
  model: string
  /** Unix seconds. */
  updatedAt: bigint
  signer: Hex
  /** `signed`, or `attested` when the provider says that it gives quotes. */
  verifiability: string
  /** How far a bill may run ahead of its payment. */
  credit: bigint
  defaultMaxTokens: number
}

/** What an OpenAI client needs to call a service. */
export interface ServiceMetadata {
  endpoint: string
  model: string
}

/** A user's money. `available`, `withProviders` and `unlocking` add up to `total`. */
export interface Ledger {
  user: Hex
  /** Can be refunded at once. */
  available: bigint
  /** Set aside for requests. Fees that are not claimed yet are still in it. */
  withProviders: bigint
  /** Asked back from providers. */
  unlocking: bigint
  total: bigint
  subAccounts: SubAccount[]
}

/** A user's money with one provider. */
export interface SubAccount {
  provider: Hex
  /** The contract that holds it. */
  serving: Hex
  /** All of it, the pending refund included. */
  balance: bigint
  pendingRefund: bigint
  /** When the pending refund can be collected, in Unix seconds. */
  unlockAt: number | null
}

/** This device's permission to spend with one provider. */
export interface Grant {
  id: Hex
  user: Hex
  provider: Hex
  device: Hex
  /** The most that can ever be claimed on it. */
  cap: bigint
  /** Unix seconds. */
  expiry: number
  epoch: number
  /** The most that the provider can claim so far. */
  signed: bigint
  /** The fees accepted. The rest of `signed` is an advance. */
  accepted: bigint
  claimed: bigint
  revokedAt: number | null
  registered: boolean
}

/** A provider's signed statement of what it answered and charged. */
export interface Receipt extends Prices {
  model: string
  inputTokens: number
  cachedTokens: number
  outputTokens: number
  fee: bigint
  /** `cancelled` when the stream was dropped, so that its text was not checked. */
  outcome: 'completed' | 'cancelled'
  /** Hashes that bind it to the request and the answer. */
  voucher: Hex
  request: Hex
  response: Hex
  answer: Hex
  extras: Hex
}

/** A valid answer is paid for. An invalid one is not. */
export type Verdict = { valid: true; receipt: Receipt } | { valid: false; reason: string }

/** More about a request that you send yourself. */
export interface HeaderOptions {
  /** The request's output limit times its `n`, when it sets them. */
  maxTokens?: number
  /** Signs for the request's whole cost ahead, and leans on no credit. */
  prepay?: boolean
}
