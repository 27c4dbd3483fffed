/** Why a call failed. Later versions may add codes. */
export type ErrorCode =
  // The arguments
  | 'invalid_address'
  | 'invalid_amount'
  | 'invalid_options'
  | 'invalid_request'
  // The wallet
  | 'account_changed'
  | 'chain_changed'
  | 'insufficient_funds'
  | 'no_wallet'
  | 'rejected'
  | 'unsuitable_wallet'
  // The chain
  | 'chain'
  | 'no_ledger'
  | 'not_deployed'
  | 'reverted'
  | 'rpc_unreachable'
  | 'still_locked'
  | 'wrong_chain'
  // The broker
  | 'file'
  | 'internal'
  | 'invalid_dataset'
  | 'no_grant'
  | 'no_job'
  | 'not_attested'
  | 'not_relayed'
  | 'over_budget'
  | 'payment_undelivered'
  | 'price_raised'
  | 'provider_unreachable'
  | 'randomness'
  | 'signer_changed'
  | 'store'
  | 'verification_failed'
  | 'wrong_stage'
  // The provider, with `status` set
  | 'conflict'
  | 'engine_error'
  | 'grant_ended'
  | 'header_expired'
  | 'header_invalid'
  | 'header_missing'
  | 'header_used'
  | 'insufficient_balance'
  | 'invalid_api_key'
  | 'model_not_found'
  | 'not_found'
  | 'other'
  | 'payment_required'
  | 'price_changed'
  | 'receipt_not_found'
  | 'receipt_pending'
  | 'signer_not_acknowledged'
  | 'too_large'
  | 'too_many_requests'
  | 'too_slow'
  | 'unavailable'

interface Details {
  status?: number | undefined
  owed?: string | undefined
  needed?: string | undefined
  unconfirmed?: true | undefined
  cause?: unknown
}

const units = (text: string | undefined): bigint | undefined =>
  /^\d+$/.test(text ?? '') ? BigInt(text ?? '') : undefined

/** @internal Cuts text at a stack's first frame, as V8 or another engine writes it, also inside quoted JSON. */
export const withoutStack = (text: unknown): string =>
  String(text).replace(/(\r?\n|\\n)([ \t]+at |[^\s@]{0,99}@\S{1,999}:\d)[^]*/, '')

/** @internal What was thrown, in one line. Some libraries put a whole request below it. */
export function reasonOf(thrown: unknown): string {
  const { message = thrown, code } = Object(thrown) as { message?: unknown; code?: unknown }
  // An `AggregateError` has a code and no message.
  const text = [message, code].find((it) => typeof it === 'string' && it.trim()) as string | undefined
  return withoutStack(text?.trim().split(/\r?\n/)[0] ?? 'no reason was given')
}

/** Every failure of the broker. Its message says what happened and what to do next. */
export class BrokerError extends Error {
  override readonly name = 'BrokerError'
  readonly code: ErrorCode
  /** The HTTP status, when a provider refused. */
  readonly status: number | undefined
  /** On a 402: the fees that are not paid yet, in the smallest unit. `settleFee` takes it. */
  readonly owed: bigint | undefined
  /** On a 402: how much more would have admitted the request. */
  readonly needed: bigint | undefined
  /** Set when a transaction may still be mined. Repeating the call waits for it, and sends no second one. */
  readonly unconfirmed?: true | undefined

  /** @internal */
  constructor(code: ErrorCode, message: string, { status, owed, needed, unconfirmed, cause }: Details = {}) {
    super(message, cause === undefined ? {} : { cause })
    this.code = code
    this.status = status
    this.owed = units(owed)
    this.needed = units(needed)
    this.unconfirmed = unconfirmed
  }

  /** Reads an error of the `openai` package, or the parsed body of a provider's error response. */
  static from(thrown: unknown): BrokerError {
    if (thrown instanceof BrokerError) return thrown
    const { error, status } = Object(thrown) as {
      error?: Details & { code?: unknown; message?: unknown }
      status?: number
    }
    if (typeof error?.code !== 'string') {
      return new BrokerError('internal', reasonOf(thrown), { cause: thrown })
    }
    return new BrokerError(error.code as ErrorCode, withoutStack(error.message), { status, ...error })
  }
}

/** @internal The core fails with the JSON of an error. A signer can throw a string too. */
export function fromCore(thrown: unknown): BrokerError {
  try {
    return BrokerError.from(typeof thrown === 'string' ? { error: JSON.parse(thrown) as unknown } : thrown)
  } catch {
    return BrokerError.from(thrown)
  }
}
