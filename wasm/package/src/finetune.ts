import { BrokerError, reasonOf } from './errors.js'
import type {
  AttestationPolicy,
  Attested,
  DatasetFile,
  DatasetOptions,
  DatasetReport,
  FinetuneEvent,
  FinetuneJob,
  FinetuneMetadata,
  FinetuneOptions,
  FinetunePrice,
  FinetuneProgress,
  FinetuneService,
  OnProgress,
  Source,
} from './finetune-values.js'
import { result } from './results.js'
import type { Hex } from './values.js'

type Emit = (facts: string, data: Uint8Array) => void

/** @internal One call of the second module. */
export type Tune = (call: string, bytes: Uint8Array, emit: Emit) => Promise<unknown>

/** @internal */
export interface Disk {
  name(path: string): string
  read(path: string): Promise<Uint8Array>
  write(path: string, bytes: Uint8Array): Promise<void>
  writeFolder(path: string, files: Record<string, Uint8Array>): Promise<void>
}

const DAY = 86_400

/** @internal */
export const policyText = ({ root, ...rest }: AttestationPolicy): object => ({ ...rest, root: root && [...root] })

function terms(file: string, epochs: number | undefined, options: FinetuneOptions): object {
  const parameters = { ...options.parameters, ...(epochs === undefined ? {} : { num_train_epochs: epochs }) }
  return { file, model: options.model, parameters, deadline: options.deadline ?? DAY }
}

/** The broker's calls for fine-tuning and attestation. The first of them loads a second module. */
export class FineTuning {
  readonly #tune: Tune
  readonly #disk: Disk | undefined
  #downloaded: [jobID: string, model: Source] | undefined

  /** @internal */
  constructor(tune: Tune, disk: Disk | undefined) {
    this.#tune = tune
    this.#disk = disk
  }

  /** The services that tune `model`, or all of them. It needs no signer. */
  listFinetuneService(model?: string): Promise<FinetuneService[]> {
    return this.#call({ services: model ?? null })
  }

  /** A service's base URL and models. It needs no signer. */
  async getFinetuneServiceMetadata(provider: string, service: string): Promise<FinetuneMetadata> {
    const listed = await this.#call<FinetuneService>({ service: { provider, service } })
    const models = listed.models.map(({ name }) => name)
    return { endpoint: listed.url, model: models[0] ?? '', models }
  }

  /** Checks a fresh quote of an inference or fine-tuning service, and throws unless it meets `policy`. */
  verifyService(provider: string, service: string, policy: AttestationPolicy = {}): Promise<Attested> {
    return this.#call({ attest: [{ provider, service }, policyText(policy)] })
  }

  /** Checks the provider's quote, if it has one, and accepts its signer. A first job does the latter by itself. */
  acknowledgeProviderSigner(provider: string, service: string): Promise<Hex | null> {
    return this.#call({ trust: { provider, service } })
  }

  /** The `apiKey` with which an OpenAI client uses your files and jobs for a day. It cannot spend. */
  getFinetuneApiKey(provider: string): Promise<string> {
    return this.#call({ apiKey: provider })
  }

  /** Reads JSONL or a JSON array, or throws with the lines and causes of its bad rows. */
  async checkDataset(dataset: Source, options: DatasetOptions = {}): Promise<DatasetReport> {
    return this.#call({ check: reading(options) }, await this.#bytes(dataset))
  }

  /** Checks a dataset, converts it if a provider might misread it, and uploads what the provider lacks of it. */
  async uploadDataset(
    provider: string,
    service: string,
    dataset: Source,
    onProgress?: OnProgress,
    options: DatasetOptions = {},
  ): Promise<DatasetFile> {
    const bytes = await this.#bytes(dataset)
    const name = typeof dataset === 'string' ? this.#disk?.name(dataset) : (dataset as { name?: string }).name
    return this.#call({ upload: [{ provider, service }, name ?? 'dataset.jsonl', reading(options)] }, bytes, (counts) =>
      onProgress?.(...(JSON.parse(counts) as [number, number])),
    )
  }

  /** The exact price of a job on an uploaded dataset. It moves no money. */
  getFinetunePrice(
    provider: string,
    service: string,
    datasetID: string,
    epochs?: number,
    options: FinetuneOptions = {},
  ): Promise<FinetunePrice> {
    return this.#call({ price: [{ provider, service }, terms(datasetID, epochs, options)] })
  }

  /** Signs for a job and sets its fee aside. An OpenAI client creates the job with these headers. */
  getFinetuneRequestHeaders(
    provider: string,
    service: string,
    datasetID: string,
    epochs?: number,
    options: FinetuneOptions = {},
  ): Promise<Record<string, string>> {
    return this.#call({ headers: [{ provider, service }, terms(datasetID, epochs, options)] })
  }

  /** Signs for a job and creates it. If the provider refuses, the fee comes back. */
  sendFinetuneRequest(
    provider: string,
    service: string,
    datasetID: string,
    epochs?: number,
    options: FinetuneOptions = {},
  ): Promise<FinetuneJob> {
    return this.#call({ send: [{ provider, service }, terms(datasetID, epochs, options)] })
  }

  /** All your jobs, from the chain. */
  listFinetuneJobs(): Promise<FinetuneJob[]> {
    return this.#call('jobs')
  }

  /** One of them. */
  getFinetuneJob(jobID: string): Promise<FinetuneJob> {
    return this.#call({ job: [jobID, 'read'] })
  }

  /** What the provider says of a job, with the events that follow number `after`. */
  getFinetuneProgress(jobID: string, after = 0): Promise<FinetuneProgress> {
    return this.#call({ job: [jobID, { progress: after }] })
  }

  /** Waits until a job has stopped running. A late one is closed, which refunds it. */
  followFinetuneJob(jobID: string, onEvent?: (event: FinetuneEvent) => void): Promise<FinetuneJob> {
    return this.#call({ job: [jobID, 'follow'] }, undefined, (event) => onEvent?.(JSON.parse(event) as FinetuneEvent))
  }

  /** Waits for a job, and says whether that service has delivered its model. `content` is not used. */
  async retrieveFinetuneModel(provider: string, service: string, content: unknown, jobID: string): Promise<boolean> {
    const job = await this.followFinetuneJob(jobID)
    const theirs = job.provider.toLowerCase() === String(provider).toLowerCase() && job.service === service
    return theirs && ['delivered', 'acknowledged', 'paid'].includes(job.stage)
  }

  /** The name that 0G's SDK gives {@link retrieveFinetuneModel}. */
  retriveFunetuneModel(provider: string, service: string, content: unknown, jobID: string): Promise<boolean> {
    return this.retrieveFinetuneModel(provider, service, content, jobID)
  }

  /** The encrypted model, checked against the chain. In Node, it is also saved at `path`. */
  async downloadFinetuneModel(jobID: string, path?: string, onProgress?: OnProgress): Promise<Uint8Array> {
    const { size } = await this.#call<{ size: number }>({ job: [jobID, 'deliverable'] })
    const model = new Uint8Array(size)
    let held = 0
    await this.#call({ job: [jobID, 'download'] }, undefined, (_, piece) => {
      model.set(piece, held)
      held += piece.length
      onProgress?.(held, size)
    })
    if (path !== undefined) await this.#onDisk(path, (disk) => disk.write(path, model))
    this.#downloaded = [jobID, path ?? model]
    return model
  }

  /**
   * Confirms that you hold the encrypted model, which is checked again first. The provider is paid
   * when it releases the secret. Both arguments default to the last download.
   */
  async ackFinetuneModel(jobID = this.#downloaded?.[0], model?: Source): Promise<void> {
    await this.#call({ job: [jobID, 'acknowledge'] }, await this.#model(jobID, model))
  }

  /** Waits for the secret, and returns the adapter's files. In Node, they are also saved in a new `folder`. */
  async decryptFinetuneModel(jobID: string, model?: Source, folder?: string): Promise<Record<string, Uint8Array>> {
    const files: Record<string, Uint8Array> = {}
    await this.#call({ job: [jobID, 'decrypt'] }, await this.#model(jobID, model), (name, content) => {
      files[JSON.parse(name) as string] = content
    })
    if (folder !== undefined) await this.#onDisk(folder, (disk) => disk.writeFolder(folder, files))
    return files
  }

  /** Stops a job that is not delivered. Its provider refunds everything. */
  async cancelFinetuneJob(jobID: string): Promise<void> {
    await this.#call({ job: [jobID, 'cancel'] })
  }

  /** Closes a job that is overdue, without its provider. */
  refundFinetuneJob(jobID: string): Promise<Hex> {
    return this.#call({ job: [jobID, 'expire'] })
  }

  /** Moves what no job has locked back to the ledger at once, such as the fee of unused headers. */
  async reclaimFinetuneFund(provider: string): Promise<bigint> {
    return BigInt(await this.#call<string>({ reclaim: provider }))
  }

  /** Has the provider serve a paid job's adapter to you: ask its inference `service` for `model`. */
  deployFinetuneModel(jobID: string): Promise<{ service: string; model: string }> {
    return this.#call({ job: [jobID, 'deploy'] })
  }

  /** Stops that. */
  async undeployFinetuneModel(jobID: string): Promise<void> {
    await this.#call({ job: [jobID, 'undeploy'] })
  }

  #call<T>(call: unknown, bytes: Uint8Array = new Uint8Array(), emit: Emit = () => undefined): Promise<T> {
    return result(() => this.#tune(JSON.stringify(call), bytes, emit))
  }

  async #model(jobID: string | undefined, given: Source | undefined): Promise<Uint8Array> {
    const model = given ?? (this.#downloaded?.[0] === jobID ? this.#downloaded?.[1] : undefined)
    if (model === undefined) throw new BrokerError('invalid_request', 'download the model first, or pass it in')
    return this.#bytes(model)
  }

  async #bytes(source: Source): Promise<Uint8Array> {
    if (typeof source === 'string') return this.#onDisk(source, (disk) => disk.read(source))
    if (source instanceof Uint8Array) return source
    if (source instanceof Blob) return new Uint8Array(await source.arrayBuffer())
    throw new BrokerError('invalid_request', 'give a Uint8Array, a Blob or, in Node, a path')
  }

  async #onDisk<T>(path: string, work: (disk: Disk) => Promise<T>): Promise<T> {
    if (!this.#disk) throw new BrokerError('file', 'a browser has no paths. Use bytes')
    return work(this.#disk).catch((cause: unknown) => {
      throw new BrokerError('file', `cannot use ${path} (${reasonOf(cause)})`, { cause })
    })
  }
}

function reading({ columns = {}, ...rest }: DatasetOptions): object {
  return { columns: Object.entries(columns), ...rest }
}
