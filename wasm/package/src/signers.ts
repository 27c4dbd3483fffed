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
  call: { to: string; data: string; value: bigint }
  gas: bigint
  /** What a wallet that sends by itself chooses: chain, nonce and fees. */
  whole: { chainId: number; nonce: number; gasPrice?: bigint }
}

/** @internal One form for all signers. */
export interface Wallet {
  address: string
  /** The signer's own way to the chain. */
  request: Request | undefined
  /** Whether a person can move it to another account or chain. */
  remote: boolean
  sign(data: TypedData): Promise<unknown>
  send(transaction: Transaction): Promise<unknown>
  /** Of a signer with the key at hand. The broker then sends the bytes, and again if they are lost. */
  signTransaction?: ((transaction: Transaction) => Promise<unknown>) | undefined
}

type Call = (argument: object) => Promise<unknown>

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
  const extras = signer as unknown as Record<'signTransaction' | 'sendUncheckedTransaction', Call>
  const remote = has(signer, 'sendUncheckedTransaction')
  return {
    address: await signer.getAddress(),
    request: has(provider, 'send') ? (method, params) => provider.send(method, params) : undefined,
    remote,
    sign: ({ domain, types, primaryType, message }) =>
      signer.signTypedData(domain as never, { [primaryType]: types[primaryType] } as never, message as never),
    async send({ call, gas }) {
      if (!signer.provider) throw new Error('it has no provider. Connect it to one')
      // The checked way waits for a node to show the hash, and a Safe's is never shown.
      if (remote) return extras.sendUncheckedTransaction({ ...call, gasLimit: gas })
      return (await signer.sendTransaction({ ...call, gasLimit: gas } as never)).hash
    },
    signTransaction:
      'signingKey' in signer
        ? ({ call, gas, whole }) =>
            extras.signTransaction({ ...call, ...whole, gasLimit: gas, type: 'gasPrice' in whole ? 0 : 2 })
        : undefined,
  }
}

async function viem(client: ViemWalletClient): Promise<Wallet> {
  const request = requestOf(client)
  const address = client.account?.address ?? (await firstAccount(request))
  const account = client.account ?? address
  const local = client.account?.type === 'local' ? (client.account as unknown as { signTransaction: Call }) : undefined
  return {
    address,
    request,
    remote: !local,
    sign: (data) => client.signTypedData({ ...data, account } as never),
    // The broker has checked the chain, and a client need not name one.
    send: ({ call, gas }) => client.sendTransaction({ ...call, gas, account, chain: null } as never),
    signTransaction: local && (({ call, gas, whole }) => local.signTransaction({ ...call, ...whole, gas })),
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
    send: ({ call: { to, data, value }, gas }) =>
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
