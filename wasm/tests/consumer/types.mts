import { BrokerError, createBroker, type Service } from '@infertab/broker'
import { BrowserProvider, Wallet } from 'ethers'
import OpenAI from 'openai'
import { createWalletClient, custom, http, type EIP1193Provider } from 'viem'
import { privateKeyToAccount } from 'viem/accounts'
import { foundry } from 'viem/chains'

declare const ethereum: EIP1193Provider
await createBroker(await new BrowserProvider(ethereum).getSigner(), '0x')
await createBroker(createWalletClient({ transport: custom(ethereum) }))
await createBroker(createWalletClient({ account: privateKeyToAccount('0x'), chain: foundry, transport: http() }))
await createBroker(ethereum, { budget: { perProvider: '5' } })
await createBroker(null, { rpcUrl: '' })
const broker = await createBroker(new Wallet(''))

const services: Service[] = await broker.listInferenceService()
export const price: bigint | undefined = services[0]?.inputPrice
const completion = await new OpenAI({ fetch: broker.fetch('', '') }).chat.completions.create({
  model: '',
  messages: [],
})
export const valid: boolean = await broker.processInferenceResponse(
  '',
  '',
  completion.choices[0]?.message.content,
  completion.id,
)
await broker.settleFee('', '', BrokerError.from(null).owed ?? 0)

// @ts-expect-error A key is no signer.
await createBroker('0x1234')
// @ts-expect-error There is no such code.
export const typo = BrokerError.from(null).code === 'reject'
