// The unmodified askexperts package: node askexperts.js client|expert
import { finish, sha256, sleep, url, wallet } from './nostr.js'

const { SimplePool, generateSecretKey } = await import('nostr-tools')
const source = (path) => import(`./node_modules/askexperts/dist/${path}.js`)
// The expert would otherwise send its profile to a public relay.
;(await source('common/constants')).SEARCH_RELAYS.length = 0
const options = { pool: new SimplePool(), discoveryRelays: [url] }

async function client() {
  const { AskExpertsClient } = await source('client/AskExpertsClient')
  let sats = 0
  const client = new AskExpertsClient({
    ...options,
    onQuote: async () => true,
    onPay: async ({ invoices }) => {
      const { invoice, amount } = invoices.find(({ method }) => method === 'lightning')
      sats += amount
      return { method: 'lightning', preimage: (await wallet.payInvoice({ invoice })).preimage }
    },
  })
  const [bid] = await client.findExperts({ summary: 'Sums', hashtags: ['llm'], formats: ['openai'], stream: true })
  const [expert] = await client.fetchExperts({ pubkeys: [bid.pubkey] })
  const ask = async (parameters) => {
    let text = ''
    for await (const { content } of await client.askExpert(parameters)) {
      text +=
        typeof content === 'string'
          ? content
          : content instanceof Uint8Array
            ? Buffer.from(content)
            : JSON.stringify(content)
    }
    return text
  }
  const chat = (content, stream) => ({ model: bid.pubkey, messages: [{ role: 'user', content }], stream })
  // The package cannot send 100 KB that do not compress well.
  const large = Array.from({ length: 5000 }, (_, index) => `This is sentence ${index}.`).join(' ')
  const lines = (await ask({ expert, format: 'openai', content: chat(large, true) })).trim().split('\n')
  finish({
    streamed: lines.map((line) => JSON.parse(line).choices[0].delta.content),
    whole: JSON.parse(await ask({ bid, format: 'openai', content: chat('hi', false) })).choices[0].message.content,
    text: await ask({ expert, format: 'text', content: 'hi' }),
    large,
    sats,
  })
}

async function expert() {
  const { AskExpertsServerBase } = await source('server/AskExpertsServerBase')
  const expert = new AskExpertsServerBase({
    ...options,
    privkey: generateSecretKey(),
    promptRelays: [url],
    hashtags: ['sizes'],
    formats: [process.argv[3]],
    nickname: 'measurer',
    onAsk: async () => ({ offer: 'I measure prompts' }),
    onPrompt: async () => {
      const { invoice } = await wallet.makeInvoice({ amount: 7000 })
      return { invoices: [{ method: 'lightning', unit: 'sat', amount: 7, invoice }] }
    },
    onProof: async ({ content, format }, _, { preimage }) => {
      const { state } = await wallet.lookupInvoice({ payment_hash: sha256(Buffer.from(preimage, 'hex')) })
      if (state !== 'settled') throw new Error('unpaid')
      if (format === 'text') return { content: `${content.length} characters` }
      const request = typeof content === 'string' ? JSON.parse(content) : content
      return (async function* () {
        for (const piece of [`${request.messages[0].content.length}`, ' char', 'acters']) {
          yield { content: `${JSON.stringify({ choices: [{ index: 0, delta: { content: piece } }] })}\n` }
          await sleep(100)
        }
      })()
    },
  })
  await expert.start()
  console.log(expert.pubkey)
}

await { client, expert }[process.argv[2]]()
