// Has 0G's unmodified SDK buy each of a list of requests, and says what it made of the answers:
// node zerog_survey.js survey '[[PROVIDER, BODY], ...]'
import { setTimeout as sleep } from 'node:timers/promises'
import { broker, inside, print } from './zerog.js'

const { Verifier } = inside('inference/broker/verifier')
const { parseTieredPricing, parseTieredPricingFromModelInfo } = inside('inference/broker/read-only-model')

/** `processResponse` knows no embeddings, so their signature goes through the steps that it takes. */
async function verifyEmbeddings({ url, model, teeSignerAddress }, id) {
  const { text, signature } = await Verifier.fetchSignatureByChatID(url, id, model)
  return Verifier.verifySignature(text, signature, teeSignerAddress)
}

async function buy(inference, service, body) {
  const { endpoint, model } = await inference.getServiceMetadata(service.provider, body.model)
  const response = await fetch(`${endpoint}/${body.input ? 'embeddings' : 'chat/completions'}`, {
    method: 'POST',
    headers: await inference.getRequestHeaders(service.provider),
    body: JSON.stringify({ model, ...body }),
  })
  const text = await response.text()
  if (!response.ok) return { status: response.status }
  const events = text.split('\n').filter((line) => line.startsWith('data: {'))
  const pieces = (body.stream ? events.map((line) => line.slice(5)) : [text]).map((json) => JSON.parse(json))
  const usage = pieces.find((piece) => piece.usage?.total_tokens)?.usage
  const id = response.headers.get('ZG-Res-Key') ?? pieces[0].id
  // The SDK asks for a signature once, and a provider signs after it has answered.
  await sleep(20)
  const verifying = body.input
    ? verifyEmbeddings(service, id)
    : inference.processResponse(service.provider, id, JSON.stringify(usage))
  return { status: 200, hasUsage: Boolean(usage), verified: await verifying.catch(() => 'no signature') }
}

/** How many tiers the SDK finds on chain, and in the model list. */
async function countTiers({ url, additionalInfo }) {
  const { data } = await (await fetch(`${url}/v1/models`)).json()
  return [parseTieredPricing(additionalInfo), parseTieredPricingFromModelInfo(data?.[0])].map(
    (found) => found?.tiers.length ?? 0,
  )
}

async function survey(requests) {
  const { ledger, inference } = await broker()
  const services = await inference.listService()
  await ledger.addLedger(30)
  const [answers, tiers] = [[], {}]
  for (const [provider, body] of JSON.parse(requests)) {
    const service = services.find((service) => service.provider === provider)
    // With more than the SDK's own top-ups aim at, it makes none.
    if (!tiers[provider]) await ledger.transferFund(provider, 'inference', 3n * 10n ** 18n)
    tiers[provider] ??= await countTiers(service)
    answers.push(await buy(inference, service, body))
  }
  return { answers, tiers }
}

async function inspect(provider) {
  const { signerVerification, composeVerification } = await (await broker()).inference.verifyService(provider)
  return { signer: signerVerification.allMatch, compose: composeVerification.passed }
}

await print({ inspect, survey })
