import type { Hex } from './values.js'

/** The hardware that a job gets, on the provider's word. */
export interface Quota {
  cpuCount: number
  memoryGb: number
  gpuCount: number
  storageGb: number
  gpuType: string
}

/** A fine-tuning service as the chain lists it. Its strings are a stranger's text. */
export interface FinetuneService {
  provider: Hex
  name: string
  /** The OpenAI base URL. */
  url: string
  quota: Quota
  /** For each token of the dataset, in each epoch. */
  pricePerToken: bigint
  minimumFee: bigint
  /** Whether a new job would have to wait. */
  occupied: boolean
  models: { name: string; root: Hex }[]
  signer: Hex
  /** `signed` or `attested`. */
  verifiability: string
  /** What the provider keeps of a model that is never acknowledged, in hundredths of a percent. */
  share: number
  /** The seconds that you have to acknowledge a delivery. */
  collectTime: number
  updatedAt: bigint
}

/** What an OpenAI client needs to use a fine-tuning service. */
export interface FinetuneMetadata {
  endpoint: string
  /** The first of `models`. */
  model: string
  models: string[]
}

/** A dataset at a provider, in OpenAI's words. */
export interface DatasetFile {
  id: string
  filename: string
  bytes: number
  created_at: number
  /** Its storage root. */
  root: Hex
  examples: number
}

/** How to read a dataset. */
export interface DatasetOptions {
  /** For a key such as `instruction`, the key of the rows to read it from. */
  columns?: Record<string, string>
  /** Keys to leave out, even those that would have a row refused. */
  ignore?: string[]
  /** Leave bad rows out, and report them. */
  skipBadRows?: boolean
}

/** A message as a trainer gets it. */
export interface DatasetMessage {
  role: 'system' | 'user' | 'assistant' | 'tool'
  content: string
  /** Whether the model learns it. */
  learn: boolean
  tool_calls?: { id?: string; name: string; arguments: string }[]
  tool_call_id?: string
  name?: string
}

/** What was found in a dataset. */
export interface DatasetReport {
  examples: number
  /** The first 50 keys that hold something and play no part in training. */
  ignored: string[]
  /** The rows that `skipBadRows` has left out: up to 20 causes, each with up to 20 lines. */
  skipped: { count: number; flaws: { cause: string; count: number; places: { line: number }[] }[] }
  usesTools: boolean
  /** The first example. `tools` is JSON. */
  example: { messages: DatasetMessage[]; tools?: string } | { prompt: string; completion: string } | { text: string }
}

/** More about a job. */
export interface FinetuneOptions {
  /** The base model. It may be left out when the service has only one. */
  model?: string
  /** Training parameters under the names that transformers uses, such as `learning_rate`. */
  parameters?: Record<string, unknown>
  /** Everything is refunded unless the model is delivered within this many seconds. Default: a day. */
  deadline?: number
}

/** The exact price of a job. */
export interface FinetunePrice {
  fee: bigint
  /** Of one epoch. */
  tokens: number
  /** The examples that are cut off at `max_length`. */
  truncated: number
  /** Whether the provider says that it can serve the adapter afterwards. */
  deployable: boolean
}

/** A job as the chain holds it. */
export interface FinetuneJob {
  id: string
  stage: 'running' | 'delivered' | 'acknowledged' | 'paid' | 'refunded' | 'abandoned' | 'withdrawn'
  user: Hex
  provider: Hex
  service: string
  fee: bigint
  share: number
  /** When an open stage runs out, in Unix seconds. */
  due: number
  /** The encrypted model. */
  deliverable: { root: Hex; size: number } | null
  encryptedSecret: Hex | null
}

export interface FinetuneStep {
  step: number
  steps: number
  loss: number
}

/** A line of a job's log. */
export interface FinetuneEvent {
  number: number
  createdAt: number
  message: string
  metrics: FinetuneStep | null
}

/** A job as its provider sees it. */
export interface FinetuneProgress {
  id: string
  status: 'queued' | 'running' | 'succeeded' | 'failed' | 'cancelled'
  error: string | null
  latest: FinetuneStep | null
  /** The inference service that serves its adapter. */
  deployedOn: string | null
  events: FinetuneEvent[]
}

/** A file's bytes or, in Node, its path. */
export type Source = Uint8Array | Blob | string

/** Gets the bytes that have been moved, and all the bytes. */
export type OnProgress = (done: number, total: number) => void

/** What a quote must show. By default: Intel's root, a machine that is up to date, and whichever code. */
export interface AttestationPolicy {
  /** Such as `rtmr3=HEX`. Several values for one register allow each of them. */
  measurements?: string[]
  /** TCB statuses to accept beside `UpToDate`. */
  allowTcb?: string[]
  /** A root certificate in DER, to trust in place of Intel's. */
  root?: Uint8Array
}

/** What a genuine quote says. */
export interface Attested {
  tee: 'tdx' | 'sgx'
  tcbStatus: string
  advisories: string[]
  measurements: Record<string, Hex>
  reportData: Hex
}
