// A process for store.test.js. It buys COUNT answers at once, each with a new broker, and prints how each ended.
// With HOLD set, its wallet waits for a line on stdin before it signs the grant, and so keeps the tab locked.
import { once } from 'node:events'
import { createBroker } from '@infertab/broker'
import { JsonRpcProvider, Wallet } from 'ethers'

const { KEY, COUNT = 1, HOLD, INFERTAB_RPC_URL, INFERTAB_PROVIDER } = process.env
const wallet = new Wallet(KEY, new JsonRpcProvider(INFERTAB_RPC_URL))
if (HOLD) {
  wallet.signTypedData = async (...data) => {
    console.log('holding')
    await once(process.stdin, 'data')
    return new Wallet(KEY).signTypedData(...data)
  }
}

async function buy() {
  const broker = await createBroker(wallet)
  const body = JSON.stringify({ model: 'test', messages: [{ role: 'user', content: 'hi' }] })
  const response = await broker.fetch(INFERTAB_PROVIDER, 'chat')('http://unused/chat/completions', {
    method: 'POST',
    body,
  })
  return (await response.json()).error ?? (await broker.listGrants())[0].id
}

console.log(JSON.stringify(await Promise.all(Array.from({ length: Number(COUNT) }, buy))))
