// A server's handler, which makes a broker for each request. It uses both wasm modules.
import { BrokerError, createBroker } from '@infertab/broker'
import { JsonRpcProvider, Wallet } from 'ethers'

export async function POST() {
  const node = new JsonRpcProvider(process.env.INFERTAB_RPC_URL)
  const broker = await createBroker(new Wallet(process.env.KEY, node))
  if (!(await broker.getLedger())) await broker.addLedger(1)
  const [{ provider, name, url, model }] = await broker.listInferenceService()
  const body = JSON.stringify({ model, messages: [{ role: 'user', content: 'What is 2+2?' }], max_tokens: 4 })
  let fee
  const pay = broker.fetch(provider, name, { onReceipt: (receipt) => (fee = receipt.fee) })
  const { status } = await pay(`${url}/chat/completions`, { method: 'POST', body })
  const [grant] = await broker.listGrants()
  const { examples } = await broker.checkDataset(new Blob(['{"text": "a"}\n{"text": "b"}']))
  const refused = await broker.refund(-1).catch((error) => error instanceof BrokerError)
  node.destroy()
  return Response.json({ status, examples, refused, grant: grant.id, fee: String(fee), paid: String(grant.accepted) })
}
