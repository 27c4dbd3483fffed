import init, { checksummed, Core, preset, type InitInput } from '../core/infertab_wasm.js'
import { inCoins, type Amount } from './amounts.js'
import { Broker } from './broker.js'
import { BrokerError, fromCore, reasonOf } from './errors.js'
import { policyText, type Disk, type Tune } from './finetune.js'
import type { AttestationPolicy } from './finetune-values.js'
import { Connection, httpRequest, isRejection } from './host.js'
import { walletOf, type Signer } from './signers.js'
import { forCore, secretOf, type Store } from './store.js'
import type { Budget, Hex, Network, TopUp } from './values.js'
import { WalletWatch } from './watch.js'

export interface BrokerOptions {
  /** A network with a known ledger. It stands for `ledger` and `chainId`, and is the last resort for `rpcUrl`. */
  network?: 'base' | 'base-sepolia' | 'arbitrum' | '0g-chain' | undefined
  /** The ledger contract. In Node it defaults to `INFERTAB_LEDGER`. */
  ledger?: string | undefined
  /**
   * A node, or several of which each is asked when the one before it fails. It defaults to the
   * signer's own, and then in Node to `INFERTAB_RPC_URL`.
   */
  rpcUrl?: string | readonly string[] | undefined
  /** The validator's share of the gas price, in gwei. A browser wallet chooses its own. */
  priorityFee?: string | number | undefined
  /** Sends no transaction while a unit of gas costs more than this many gwei. */
  maxFee?: string | number | undefined
  /** Refuses any other chain. */
  chainId?: number | undefined
  budget?: Budget | undefined
  /** How long a new grant lasts, in seconds. Default: 30 days. */
  grantLifetime?: number | undefined
  /** Called after each top-up that the broker makes by itself. If it fails, that is logged and the request goes on. */
  onTopUp?: ((topUp: TopUp) => unknown) | undefined
  /** Defaults to IndexedDB in a browser, and in Node to files in `INFERTAB_HOME` or the data folder. `null` is memory. */
  store?: Store | null | undefined
  /** The bytes of `@infertab/broker/broker.wasm`, for a browser bundler that does not copy that file. */
  wasm?: Uint8Array | ArrayBuffer | undefined
  /** The same for `@infertab/broker/full.wasm`, which fine-tuning and attestation load. */
  fullWasm?: Uint8Array | ArrayBuffer | undefined
  /** Makes no header, order or upload for a provider that has not shown a quote that meets this policy. */
  requireAttestation?: AttestationPolicy | boolean | undefined
}

export type CreateBroker = (signer?: Signer | null, ledgerOrOptions?: string | BrokerOptions) => Promise<Broker>

interface Platform {
  wasm(): Promise<InitInput>
  fullWasm(): Promise<InitInput>
  /** The store for a broker that is given none. */
  store(): Store | undefined
  disk?: Disk
  environment?: Record<string, string | undefined>
}

/** Runs `work` until it has succeeded once. */
function once<Input, Result>(work: (input: Input) => Promise<Result>): (input: Input) => Promise<Result> {
  let done: Promise<Result> | undefined
  return (input) =>
    (done ??= work(input).catch((cause: unknown) => {
      done = undefined
      throw cause
    }))
}

const unloadable =
  (file: string, option: string) =>
  (cause: unknown): never => {
    const advice = `Serve that file, or pass its bytes as \`${option}\``
    throw new BrokerError('internal', `cannot load ${file} (${reasonOf(cause)}). ${advice}`, { cause })
  }

const load = once((source: () => InitInput | Promise<InitInput>) =>
  init({ module_or_path: source() }).catch(unloadable('broker.wasm', 'wasm')),
)

const loadFull = once((source: () => InitInput | Promise<InitInput>) =>
  import('./full.js')
    .then(async (full) => {
      await full.init({ module_or_path: source() })
      return full.Core
    })
    .catch(unloadable('full.wasm', 'fullWasm')),
)

/** A comma that no scheme follows is part of a URL. */
function parseUrls(given: string | readonly string[]): URL[] {
  const texts = typeof given === 'string' ? given.split(/,\s*(?=\w+:\/\/)/) : given
  const isUrl = (text: unknown): boolean =>
    typeof text === 'string' && /^\s*https?:\/\//.test(text) && URL.canParse(text)
  if (Array.isArray(texts) && texts.length > 0 && texts.every(isUrl)) return texts.map((text: string) => new URL(text))
  throw new BrokerError(
    'invalid_options',
    '`rpcUrl` must be a URL that starts with http:// or https://, or a list of them',
  )
}

async function connect(signer: Signer | null | undefined, options: BrokerOptions, platform: Platform): Promise<Broker> {
  const { environment } = platform
  const policy = options.requireAttestation === true ? {} : options.requireAttestation
  const known =
    options.network === undefined
      ? undefined
      : (JSON.parse(preset(String(options.network))) as { ledger: string; chainId: number; rpcUrl: string })
  const ledger = options.ledger ?? known?.ledger ?? environment?.INFERTAB_LEDGER
  if (!ledger) {
    throw new BrokerError(
      'invalid_options',
      "give the ledger contract's address as the second argument, or a `network`",
    )
  }
  if (options.onTopUp && typeof options.onTopUp !== 'function')
    throw new BrokerError('invalid_options', '`onTopUp` must be a function')
  const wallet = signer ? await walletOf(signer) : undefined
  const rpcUrl = options.rpcUrl ?? (wallet?.request ? undefined : (environment?.INFERTAB_RPC_URL ?? known?.rpcUrl))
  const urls = rpcUrl === undefined ? undefined : parseUrls(rpcUrl)
  const nodes = urls?.map(httpRequest) ?? (wallet?.request && [wallet.request])
  if (!nodes) throw new BrokerError('invalid_options', 'give `rpcUrl`, or a signer that is connected to a node')

  const store = wallet && options.store !== null ? (options.store ?? platform.store()) : undefined
  const budget = Object.entries(options.budget ?? {}).filter(([, amount]) => amount !== undefined) as [string, Amount][]
  const settings = {
    ...Object.fromEntries(budget.map(([name, amount]) => [name, inCoins(amount)])),
    ledger,
    origins: urls?.map((url) => url.origin) ?? ["the signer's provider"],
    priorityFee: options.priorityFee?.toString(),
    maxFee: options.maxFee?.toString(),
    chainId: options.chainId ?? known?.chainId,
    user: wallet?.address,
    hasKey: wallet?.signTransaction !== undefined,
    secret: await secretOf(store),
    grantLifetime: options.grantLifetime,
    attestation: policy ? policyText(policy) : undefined,
  }
  const [connection, tabs] = [new Connection(nodes, wallet, options.onTopUp), store && forCore(store)]
  const full = once<void, Core & { tune: Tune }>(async () => {
    const FullCore = await loadFull(() => options.fullWasm ?? platform.fullWasm())
    return FullCore.connect(JSON.stringify(settings), connection, tabs)
  })
  // Only the second module can check quotes.
  const core = await (policy ? full() : Core.connect(JSON.stringify(settings), connection, tabs))
  const network = JSON.parse(core.network()) as Network
  connection.chainId = network.chainId
  await connection.check()
  const user = wallet && (checksummed(wallet.address) as Hex)
  const watch = new WalletWatch(signer, user, network.chainId)
  const tune: Tune = async (...call) => {
    watch.check()
    return (await full()).tune(...call)
  }
  return new Broker(core, network, user, watch, tune, platform.disk)
}

/** @internal */
export function creator(platform: Platform): CreateBroker {
  return async (signer, ledgerOrOptions = {}) => {
    const options = typeof ledgerOrOptions === 'string' ? { ledger: ledgerOrOptions } : ledgerOrOptions
    await load(() => options.wasm ?? platform.wasm())
    try {
      return await connect(signer, options, platform)
    } catch (thrown) {
      throw isRejection(thrown)
        ? new BrokerError('rejected', 'the connection was rejected in the wallet')
        : fromCore(thrown)
    }
  }
}
