import type { Core } from '../core/infertab_wasm.js'
import { inCoins, type Amount } from './amounts.js'
import { BrokerError } from './errors.js'
import { payingFetch, type Fetch, type FetchOptions } from './fetch.js'
import { FineTuning, type Disk, type Tune } from './finetune.js'
import { result } from './results.js'
import type {
  Budget,
  Departure,
  Grant,
  HeaderOptions,
  Hex,
  Ledger,
  Network,
  RelayFees,
  Service,
  ServiceMetadata,
  Verdict,
} from './values.js'
import type { WalletWatch } from './watch.js'

/** The core reads a string's memory without looking at its type. */
function text(value: unknown, name: string): string {
  if (typeof value === 'string') return value
  throw new BrokerError('invalid_request', `\`${name}\` must be a string`)
}

const whom = (provider: string): string => text(provider, 'provider')
const which = (provider: string, service: string): [string, string] => [whom(provider), text(service, 'service')]

/**
 * One user on one device. Every failure is a `BrokerError`. A call that returns a hash has waited
 * until that transaction was mined.
 */
export class Broker extends FineTuning {
  readonly network: Network
  /** The wallet's address, unless the broker only lists. */
  readonly user: Hex | undefined
  /** The limits in force. */
  readonly budget: Readonly<Record<keyof Budget, bigint>>
  readonly #core: Core
  readonly #watch: WalletWatch

  /** @internal */
  constructor(
    core: Core,
    network: Network,
    user: Hex | undefined,
    watch: WalletWatch,
    tune: Tune,
    disk: Disk | undefined,
  ) {
    super(tune, disk)
    this.network = network
    this.user = user
    this.budget = JSON.parse(core.budget(), (key, units: string) => (key ? BigInt(units) : units)) as Broker['budget']
    this.#core = core
    this.#watch = watch
  }

  /** Opens the ledger with money from the wallet. On a token ledger, inference needs no such call. */
  addLedger(balance: Amount): Promise<Hex> {
    return this.#call((core) => core.add(inCoins(balance)))
  }

  /** Adds coins from the wallet to the ledger, or to that of `user`. */
  depositFund(amount: Amount, user?: string): Promise<Hex> {
    return this.#call((core) => core.deposit(inCoins(amount), user === undefined ? undefined : text(user, 'user')))
  }

  /** Pays available coins back to the wallet. */
  refund(amount: Amount): Promise<Hex> {
    return this.#call((core) => core.refund(inCoins(amount)))
  }

  /** The user's money, or `null` before `addLedger`. */
  async getLedger(): Promise<Ledger | null> {
    const ledger = await this.#call<Omit<Ledger, 'withProviders' | 'unlocking'> | null>((core) => core.statement())
    if (!ledger) return null
    const unlocking = ledger.subAccounts.reduce((sum, account) => sum + account.pendingRefund, 0n)
    return { ...ledger, unlocking, withProviders: ledger.total - ledger.available - unlocking }
  }

  /** What the wallet itself holds of the ledger's currency. */
  async getWalletBalance(): Promise<bigint> {
    return BigInt(await this.#call<string>((core) => core.wallet_balance()))
  }

  /** Moves coins to a provider's sub-account. Requests do this by themselves. */
  transferFund(provider: string, amount: Amount): Promise<Hex> {
    return this.#call((core) => core.transfer(whom(provider), inCoins(amount)))
  }

  /** Asks for `amount`, or for everything, back from a sub-account. Zero cancels. */
  requestRetrieval(provider: string, amount?: Amount): Promise<Hex> {
    return this.#call((core) =>
      core.request_retrieval(whom(provider), amount === undefined ? undefined : inCoins(amount)),
    )
  }

  /** Makes what was asked back available, once the lock time has passed. */
  retrieveFund(provider: string): Promise<Hex> {
    return this.#call((core) => core.retrieve(whom(provider)))
  }

  /** On a token ledger, what a provider asks for sending a wallet's transactions. It needs no signer. */
  getRelayFees(provider: string): Promise<RelayFees> {
    return this.#call((core) => core.relay_fees(whom(provider)))
  }

  /** On a token ledger, `transferFund` straight from the wallet, for one signature and a fee. */
  async fundFromWallet(provider: string, amount: Amount): Promise<void> {
    await this.#call((core) => core.fund_from_wallet(whom(provider), inCoins(amount)))
  }

  /**
   * On a token ledger, ends every grant with a provider and pays the sub-account back to the wallet, for one
   * signature and no gas. If the provider does not help, another starts the lock time: call again at `unlockAt`.
   * That is the cheapest one, or `relayer`.
   */
  leave(provider: string, relayer?: string): Promise<Departure> {
    return this.#call((core) =>
      core.leave(whom(provider), relayer === undefined ? undefined : text(relayer, 'relayer')),
    )
  }

  /** Closes the ledger and pays it out. Every sub-account must be empty. */
  deleteLedger(): Promise<Hex> {
    return this.#call((core) => core.delete())
  }

  /**
   * Stops waiting for the transactions that the wallet was asked to send by itself, and returns
   * their hashes. Call it once they are declined or cancelled there, so that it is asked again.
   */
  forgetUnconfirmed(): Promise<Hex[]> {
    return this.#call((core) => core.forget_unconfirmed())
  }

  /** Every service on the chain. It needs no signer. */
  listInferenceService(): Promise<Service[]> {
    return this.#call((core) => core.services())
  }

  /** A service's base URL and model. It needs no signer. */
  getInferenceServiceMetadata(provider: string, service: string): Promise<ServiceMetadata> {
    return this.#call((core) => core.service_metadata(...which(provider, service)))
  }

  /**
   * Whether a service says, within ten seconds, that it can answer now. It needs no signer and costs nothing.
   * It throws only for what is not the provider's doing, such as a node that is down or a name that is not listed.
   */
  isUp(provider: string, service: string): Promise<boolean> {
    return this.#call((core) => core.probe(...which(provider, service)))
  }

  /**
   * Headers that pay for one request. `content` is its body as an object, which pictures and tools
   * need, or all the text of its prompt. The first call for a provider asks the wallet for one
   * signature, and for one transaction unless the ledger holds a token.
   */
  getInferenceRequestHeaders(
    provider: string,
    service: string,
    content: string | object,
    options: HeaderOptions = {},
  ): Promise<Record<string, string>> {
    const { maxTokens, prepay = false } = options
    return this.#call((core) => {
      if (maxTokens !== undefined && !(Number.isInteger(maxTokens) && maxTokens >= 0 && maxTokens < 2 ** 31)) {
        throw new BrokerError('invalid_request', '`maxTokens` must be a whole number of tokens')
      }
      const isBody = typeof content === 'object'
      const prompt = isBody ? JSON.stringify(content) : text(content, 'content')
      return core.request_headers(...which(provider, service), prompt, isBody, maxTokens, prepay)
    })
  }

  /** Checks an answer's text against its receipt, and pays if it is valid. `chatID` is the response's `id`. */
  async processInferenceResponse(
    provider: string,
    service: string,
    content: string | null | undefined,
    chatID: string,
  ): Promise<boolean> {
    return (await this.verifyInferenceResponse(provider, service, content ?? '', chatID)).valid
  }

  /**
   * Like `processInferenceResponse`, with the receipt or the reason. `answer` may also be the
   * response or the list of its chunks, which tool calls and reasoning need. `request` is the
   * request's body, for headers that were made from its text alone.
   */
  verifyInferenceResponse(
    provider: string,
    service: string,
    answer: string | object,
    chatID: string,
    request?: object,
  ): Promise<Verdict> {
    return this.#call(async (core) => {
      const [target, id] = [which(provider, service), text(chatID, 'chatID')]
      if (request !== undefined) await core.describe_request(target[0], id, JSON.stringify(request))
      return typeof answer === 'string'
        ? core.verify_text(...target, answer, id)
        : core.verify_response(...target, JSON.stringify(answer ?? null), id)
    })
  }

  /** Pays a fee without a receipt, such as the `owed` of a 402. */
  async settleFee(provider: string, service: string, fee: Amount): Promise<void> {
    await this.#call((core) => core.settle_fee(...which(provider, service), inCoins(fee)))
  }

  /** A `fetch` for `new OpenAI({ fetch })` that signs, verifies and pays for each request. */
  fetch(provider: string, service: string, options: FetchOptions = {}): Fetch {
    return payingFetch(
      {
        send: (path, body, listener) =>
          this.#call((core) => core.send(...which(provider, service), path, body, listener)),
        model: async () => (await this.getInferenceServiceMetadata(provider, service)).model,
      },
      options,
    )
  }

  /** This device's grants. */
  listGrants(): Promise<Grant[]> {
    return this.#call((core) => core.grants())
  }

  /** Ends this device's grant with a provider. */
  revokeGrant(provider: string): Promise<Hex> {
    return this.#call((core) => core.revoke(whom(provider)))
  }

  /** Ends the grants of all the user's devices with a provider, lost ones included. */
  revokeAllGrants(provider: string): Promise<Hex> {
    return this.#call((core) => core.revoke_all(whom(provider)))
  }

  /** Accepts a provider's changed signer or raised prices, and returns its services. */
  acknowledgeProvider(provider: string): Promise<Service[]> {
    return this.#call((core) => core.acknowledge(whom(provider)))
  }

  /** Makes the next request to a provider read the chain again. */
  async refreshProvider(provider: string): Promise<void> {
    await this.#call((core) => core.refresh(whom(provider)))
  }

  /** Stops listening to the wallet's events. */
  close(): void {
    this.#watch.close()
  }

  #call<T>(call: (core: Core) => Promise<unknown>): Promise<T> {
    return result(() => {
      this.#watch.check()
      return call(this.#core)
    })
  }
}
