// Amounts are bigints of the coin's smallest unit. Addresses carry their checksum.

export type Hex = `0x${string}`

/** The deployment that a broker uses. */
export interface Network {
  chainId: number
  ledger: Hex
  /** The `serving` of sub-accounts that are for fine-tuning. */
  fineTuning: Hex
  /** The seconds that a refund from a sub-account waits, in which the provider can claim. */
  lockTime: number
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
