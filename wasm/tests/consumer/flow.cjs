// The seven steps as a developer writes them. Node and the browser both run this.
module.exports = async function flow({ createZGServingNetworkBroker }, OpenAI, signer, ledger) {
  const broker = await createZGServingNetworkBroker(signer, ledger)
  await broker.addLedger(0.5)
  await broker.depositFund(0.3)
  await broker.refund('0.1')
  const [{ provider, name }] = await broker.listInferenceService()
  const { endpoint, model } = await broker.getInferenceServiceMetadata(provider, name)
  const content = 'What is 2+2?'
  const request = { messages: [{ role: 'user', content }], model, temperature: 0, max_tokens: 24 }

  const openai = new OpenAI({ baseURL: endpoint, apiKey: 'unused', dangerouslyAllowBrowser: true })
  const headers = await broker.getInferenceRequestHeaders(provider, name, content)
  const completion = await openai.chat.completions.create(request, { headers: { ...headers } })
  const answer = completion.choices[0].message.content
  const altered = await broker.processInferenceResponse(provider, name, `${answer}!`, completion.id)
  const valid = await broker.processInferenceResponse(provider, name, answer, completion.id)

  const again = await broker.getInferenceRequestHeaders(provider, name, content)
  const init = {
    method: 'POST',
    headers: { 'Content-Type': 'application/json', ...again },
    body: JSON.stringify(request),
  }
  const plain = await (await fetch(`${endpoint}/chat/completions`, init)).json()
  const { receipt } = await broker.verifyInferenceResponse(provider, name, plain, plain.id)
  await broker.settleFee(provider, name, 0.000001)

  let streamed = ''
  const paying = new OpenAI({ fetch: broker.fetch(provider, name), apiKey: 'unused', dangerouslyAllowBrowser: true })
  for await (const chunk of await paying.chat.completions.create({ ...request, stream: true }))
    streamed += chunk.choices[0].delta.content ?? ''
  const { total } = await broker.getLedger()
  return {
    altered,
    valid,
    right: [answer, streamed].every((text) => text.includes('4')),
    paid: receipt.fee > 0n,
    total: String(total),
  }
}
