// Each kind of signer is known by its shape, so that no wallet library is a dependency. The
// parameters that libraries type differently are `never` here, which every library's type fits.

import { BrokerError } from './errors.js'

/** A wallet such as `window.ethereum`. */
export interface Eip1193Provider {
  request(call: never): Promise<unknown>
}

/** An ethers v6 `Wallet` or `JsonRpcSigner`. */
export interface EthersSigner {
  readonly provider: object | null
  getAddress(): Promise<string>
  signTypedData(domain: never, types: never, value: never): Promise<string>
  sendTransaction(transaction: never): Promise<{ hash: string }>
}

/** A viem `WalletClient`. */
export interface ViemWalletClient extends Eip1193Provider {
  readonly account: { address: string; type: string } | undefined
  signTypedData(data: never): Promise<string>
  sendTransaction(transaction: never): Promise<string>
}

export type Signer = EthersSigner | ViemWalletClient | Eip1193Provider

/** @internal */
export type Request = (method: string, params: unknown[]) => Promise<unknown>

/** @internal */
export interface TypedData {
  domain: object
  types: Record<string, object[]>
  primaryType: string
  message: object
}

/** @internal */
export interface Transaction {
  to: string
  data: string
  value: bigint
  gas: bigint
}

/** @internal One form for all signers. */
export interface Wallet {
  address: string
  /** The signer's own way to the chain. */
  request: Request | undefined
  /** Whether a person can move it to another account or chain. */
  remote: boolean
  sign(data: TypedData): Promise<unknown>
  /** `nonce` is for a signer that would take a stale one from its cache. */
  send(transaction: Transaction, nonce: () => Promise<number>): Promise<unknown>
}

const has = (value: unknown, method: string): boolean =>
  typeof (Object(value) as Record<string, unknown>)[method] === 'function'
const hex = (number: bigint): string => `0x${number.toString(16)}`
const requestOf =
  (provider: Eip1193Provider): Request =>
  (method, params) =>
    provider.request({ method, params } as never)

async function firstAccount(request: Request): Promise<string> {
  const [known] = (await request('eth_accounts', [])) as string[]
  const [address] = known ? [known] : ((await request('eth_requestAccounts', [])) as string[])
  if (!address) throw new BrokerError('no_wallet', 'the wallet offers no account. Unlock it, and connect again')
  return address
}

async function ethers(signer: EthersSigner): Promise<Wallet> {
  const provider = signer.provider as { send: Request }
  const local = 'signingKey' in signer
  return {
    address: await signer.getAddress(),
    request: has(provider, 'send') ? (method, params) => provider.send(method, params) : undefined,
    remote: has(signer, 'sendUncheckedTransaction'),
    sign: ({ domain, types, primaryType, message }) =>
      signer.signTypedData(domain as never, { [primaryType]: types[primaryType] } as never, message as never),
    async send({ gas, ...transaction }, nonce) {
      if (!signer.provider) throw new Error('it has no provider. Connect it to one')
      return (
        await signer.sendTransaction({ ...transaction, gasLimit: gas, nonce: local ? await nonce() : null } as never)
      ).hash
    },
  }
}

async function viem(client: ViemWalletClient): Promise<Wallet> {
  const request = requestOf(client)
  const address = client.account?.address ?? (await firstAccount(request))
  const account = client.account ?? address
  return {
    address,
    request,
    remote: client.account?.type !== 'local',
    sign: (data) => client.signTypedData({ ...data, account } as never),
    // The broker has checked the chain, and a client need not name one.
    send: (transaction) => client.sendTransaction({ ...transaction, account, chain: null } as never),
  }
}

async function eip1193(provider: Eip1193Provider): Promise<Wallet> {
  const request = requestOf(provider)
  const address = await firstAccount(request)
  return {
    address,
    request,
    remote: true,
    sign: (data) => request('eth_signTypedData_v4', [address, JSON.stringify(data)]),
    send: ({ to, data, value, gas }) =>
      request('eth_sendTransaction', [{ from: address, to, data, value: hex(value), gas: hex(gas) }]),
  }
}

/** @internal */
export function walletOf(signer: Signer): Promise<Wallet> {
  if (has(signer, 'getAddress') && has(signer, 'signTypedData')) return ethers(signer as EthersSigner)
  if (has(signer, 'request'))
    return has(signer, 'signTypedData') ? viem(signer as ViemWalletClient) : eip1193(signer as Eip1193Provider)
  throw new BrokerError(
    'invalid_options',
    'the signer must be an ethers v6 signer, a viem WalletClient, an EIP-1193 provider or null',
  )
}
