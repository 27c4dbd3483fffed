// Fine-tuning through the package, against a real provider on the quick stand-in trainer.
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { createReadStream, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { JsonRpcProvider, Wallet } from 'ethers'
import OpenAI from 'openai'
import { build, preview } from 'vite'
import { createBroker } from '../package/dist/node.mjs'
import {
  COIN,
  infertab,
  MICRO,
  openProfile,
  root,
  scratch,
  start,
  startEngine,
  startMarket,
  walletOn,
} from './market.js'

const folder = scratch()
const at = (name) => join(folder, name)
const market = await startMarket('--engine-url', (await startEngine('m', 'text')).url)

async function funded() {
  const wallet = Wallet.createRandom(new JsonRpcProvider(market.rpcUrl, undefined, { cacheTimeout: -1 }))
  await market.rpc('anvil_setBalance', wallet.address, `0x${(10n * COIN).toString(16)}`)
  return wallet
}

const DATASET = '{"text": "ok a"}\r\n{"text": "a b c d e f g h"}'
mkdirSync(at('weights'))
writeFileSync(at('weights/config.json'), '{}')
writeFileSync(at('data.jsonl'), DATASET)
writeFileSync(
  at('provider.toml'),
  `version = 1
  listen = "127.0.0.1:0"
  book = "book.db"
  chain.poll_ms = 50
  [fine_tuning]
  name = "tune"
  price_per_token = "0.00001"
  trainer = ["python3", ${JSON.stringify(join(root, 'tests/scenarios/support/trainer.py'))}]
  env.GATES = ${JSON.stringify(folder)}
  model = [{ name = "base", weights = "weights" }]`,
)
const { address: provider, privateKey } = await funded()
const environment = { ...market.env, INFERTAB_PROVIDER_KEY: privateKey, INFERTAB_LOG: 'error' }
await start(infertab, ['provider', 'serve', '--config', at('provider.toml')], environment, /Serving/)

async function customer(options) {
  const broker = await createBroker(await funded(), { ledger: market.ledger, ...options })
  await broker.addLedger(1)
  return broker
}

test("the steps of 0G's document work under its names, with the openai package", async () => {
  const broker = await customer()
  assert.deepEqual(await broker.listFinetuneService('other'), [])
  const [service] = await broker.listFinetuneService('base')
  assert.deepEqual(
    [service.provider, service.name, service.pricePerToken, service.occupied],
    [provider, 'tune', 10n * MICRO, false],
  )
  await broker.acknowledgeProviderSigner(provider, 'tune')
  const { endpoint, model } = await broker.getFinetuneServiceMetadata(provider, 'tune')
  const openai = new OpenAI({ baseURL: endpoint, apiKey: await broker.getFinetuneApiKey(provider) })
  const file = await openai.files.create({ file: createReadStream(at('data.jsonl')), purpose: 'fine-tune' })
  assert.equal((await broker.getFinetunePrice(provider, 'tune', file.id, 2)).fee, 200n * MICRO)
  const headers = await broker.getFinetuneRequestHeaders(provider, 'tune', file.id, 2)
  const { id } = await openai.fineTuning.jobs.create({ model, training_file: file.id }, { headers })

  assert.equal(await broker.retriveFunetuneModel(provider, 'tune', '', id), true)
  assert.equal(await broker.retrieveFinetuneModel(market.provider, 'tune', '', id), false)
  await assert.rejects(broker.downloadFinetuneModel(id, at('data.jsonl')), { code: 'file' })
  assert.equal(readFileSync(at('data.jsonl'), 'utf8'), DATASET)
  const sealed = await broker.downloadFinetuneModel(id, at('out/model.enc'))
  await assert.rejects(broker.ackFinetuneModel(id, sealed.slice(1)), { code: 'verification_failed' })
  await broker.ackFinetuneModel()
  await assert.rejects(broker.decryptFinetuneModel(id, sealed.slice(0, -1), at('out/adapter')), {
    code: 'verification_failed',
  })
  await broker.decryptFinetuneModel(id, undefined, at('out/adapter'))
  assert.deepEqual(readdirSync(at('out')), ['adapter', 'model.enc'])
  assert.equal(JSON.parse(readFileSync(at('out/adapter/adapter_config.json'))).parameters.num_train_epochs, 2)
  assert.equal((await broker.getLedger()).available, COIN - 200n * MICRO)
  await assert.rejects(broker.deployFinetuneModel(id), { code: 'conflict', status: 409 })
})

test('the package and the command make the same of each JSON form, and of bad rows', async () => {
  const rows = [
    { conversations: ['human', 'gpt'].map((from) => ({ from, value: 'Où?' })), id: 1 },
    { instruction: 'Q', context: 'C', response: 'A', history: [['q', 'a']], note: 'x' },
    { prompt: [{ role: 'user', content: 'Q' }], completion: [{ role: 'assistant', content: 'A', thinking: 'R' }] },
    { prompt: 'Q', completion: 'A', label: false },
  ]
  writeFileSync(at('forms.json'), JSON.stringify(rows, null, 1))
  const command = (...words) =>
    JSON.parse(execFileSync(infertab, [...words, '--json', '--skip-bad-rows', '--ignore=id'], { cwd: folder }))
  const [broker, options] = [await customer(), { skipBadRows: true, ignore: ['id'] }]
  await assert.rejects(broker.checkDataset(at('forms.json')), { code: 'invalid_dataset', message: /`label` marks/ })
  const { bytes, mostTokens, ...report } = command('dataset', 'convert', 'forms.json', 'forms.jsonl')
  assert.deepEqual(await broker.checkDataset(at('forms.json'), options), report)
  assert.deepEqual([report.examples, report.skipped.count, report.ignored], [3, 1, ['id', 'note']])

  let progress
  const file = await broker.uploadDataset(provider, 'tune', at('forms.json'), (...it) => (progress = it), options)
  assert.equal(file.root, (await broker.uploadDataset(provider, 'tune', at('forms.jsonl'))).root)
  assert.deepEqual([progress, file.most_tokens], [[file.bytes, file.bytes], mostTokens])
  assert.notEqual(file.bytes, bytes)
  const mapped = await broker.checkDataset(new Blob(['{"body": "T"}']), { columns: { text: 'body' } })
  assert.deepEqual(mapped.example, { text: 'T' })
})

test('bad input, a cancelled job and unused headers cost nothing', async () => {
  const broker = await customer({ budget: { perJob: '0.0005' } })
  await assert.rejects(broker.checkDataset(new Blob([`${DATASET}\n{}`])), {
    code: 'invalid_dataset',
    message: /line 3/,
  })
  const { id } = await broker.uploadDataset(provider, 'tune', new Blob([DATASET.replace('ok', 'wait')]))
  for (const [epochs, options, code] of [
    [6, {}, 'over_budget'],
    [0, {}, 'invalid_request'],
    [1, { parameters: { output_dir: '/' } }, 'invalid_request'],
    [1, { model: 'other' }, 'model_not_found'],
  ]) {
    await assert.rejects(broker.sendFinetuneRequest(provider, 'tune', id, epochs, options), { code })
  }
  const job = await broker.sendFinetuneRequest(provider, 'tune', id)
  assert.deepEqual([job.stage, job.fee], ['running', 300n * MICRO])
  await assert.rejects(broker.downloadFinetuneModel(job.id), { code: 'wrong_stage' })
  await assert.rejects(broker.refundFinetuneJob(job.id), { message: /can be closed in/ })
  await broker.cancelFinetuneJob(job.id)
  assert.equal((await broker.followFinetuneJob(job.id)).stage, 'refunded')
  assert.equal((await broker.getFinetuneProgress(job.id)).status, 'cancelled')
  await broker.getFinetuneRequestHeaders(provider, 'tune', id, 1)
  assert.equal(await broker.reclaimFinetuneFund(provider), 100n * MICRO)
  assert.equal((await broker.getLedger()).available, COIN)
})

test('a customer who requires attestation gives a signed-only provider nothing', async () => {
  const broker = await customer({ requireAttestation: true })
  const refusal = { code: 'not_attested', message: /no TEE/ }
  await assert.rejects(broker.getInferenceRequestHeaders(market.provider, 'chat', 'hi'), refusal)
  await assert.rejects(broker.uploadDataset(provider, 'tune', at('data.jsonl')), refusal)
  await assert.rejects(broker.verifyService(provider, 'tune'), refusal)
  assert.equal((await broker.getLedger()).available, COIN)
  await assert.rejects(customer({ requireAttestation: { measurement: [] } }), { code: 'invalid_request' })
})

test('a job runs in a browser, which loads the second module only for it', async (t) => {
  mkdirSync(at('site/node_modules/@infertab'), { recursive: true })
  symlinkSync(join(root, 'wasm/package'), at('site/node_modules/@infertab/broker'))
  const script = "import { createBroker } from '@infertab/broker'; window.createBroker = createBroker"
  writeFileSync(at('site/index.html'), `<script type="module">${script}</script>`)
  const site = { root: at('site'), configFile: false, logLevel: 'error', preview: { host: '127.0.0.1', port: 0 } }
  await build(site)
  const server = await preview(site)
  t.after(() => server.close())
  const profile = await openProfile(walletOn(market, market.account()))
  const [page, loaded] = [await profile.newPage(), []]
  page.on('request', (request) => /\/full[^/]*$/.test(request.url()) && loaded.push(request.url()))
  await page.goto(server.resolvedUrls.local[0])
  await page.evaluate(async (ledger) => {
    window.broker = await window.createBroker(window.ethereum, ledger)
    await window.broker.addLedger(1)
  }, market.ledger)
  assert.deepEqual(loaded, [])

  const outcome = await page.evaluate(
    async ([provider, dataset]) => {
      const [{ broker }, losses] = [window, []]
      const file = await broker.uploadDataset(provider, 'tune', new File([dataset], 'mine.jsonl'))
      const { id } = await broker.sendFinetuneRequest(provider, 'tune', file.id, 1)
      await broker.followFinetuneJob(id, ({ metrics }) => metrics && losses.push(metrics.loss))
      await broker.downloadFinetuneModel(id)
      await broker.ackFinetuneModel()
      const files = await broker.decryptFinetuneModel(id)
      const [{ stage }] = await broker.listFinetuneJobs()
      return [file.filename, losses, files['adapter_model.safetensors'].length, stage]
    },
    [provider, DATASET],
  )
  assert.deepEqual(outcome, ['mine.jsonl', [2, 0.5], 200_000, 'paid'])
  assert.deepEqual([loaded.length, profile.errors], [2, []])
  await profile.close()
})
