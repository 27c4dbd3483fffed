// The unmodified `openai` package on the fine-tuning routes: node openai_jobs.js INFERTAB
// The command gives it its key and signs its orders.
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { createReadStream, readFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import OpenAI from 'openai'

const finetune = (...words) => JSON.parse(execFileSync(process.argv[2], ['finetune', '--json', ...words]))
const { apiKey, endpoint } = finetune('api-key')
const { files, fineTuning } = new OpenAI({ baseURL: endpoint, apiKey })
const { jobs } = fineTuning
const upload = (name) => files.create({ file: createReadStream(name), purpose: 'fine-tune' })
const orderOn = ({ id }) => ({ headers: finetune('headers', id, '--model=base', '--epochs=2', '--yes') })

await assert.rejects(upload('bad.jsonl'), { status: 400, code: 'invalid_dataset', message: /line 2/ })
const file = await upload('good.jsonl')
assert.deepEqual([file.object, file.filename, file.bytes], ['file', 'good.jsonl', readFileSync('good.jsonl').length])
assert.equal(await (await files.content(file.id)).text(), readFileSync('good.jsonl', 'utf8'))

const request = { model: 'base', training_file: file.id, hyperparameters: { n_epochs: 2, batch_size: 'auto' } }
const order = orderOn(file)
await assert.rejects(jobs.create(request), { status: 401, code: 'header_missing' })
await assert.rejects(jobs.create({ ...request, hyperparameters: { n_epochs: 9 } }, order), { message: /n_epochs/ })
let job = await jobs.create(request, order)
while (['queued', 'running'].includes(job.status)) job = await sleep(50).then(() => jobs.retrieve(job.id))
assert.deepEqual([job.status, job.trained_tokens], ['succeeded', 20])
assert.match(job.fine_tuned_model, /^ft:/)
const losses = []
for await (const { type, data } of jobs.listEvents(job.id, { limit: 2 }))
  if (type === 'metrics') losses.push(data.train_loss)
assert.deepEqual(losses, [0.5, 2])

const slow = await upload('slow.jsonl')
const doomed = await jobs.create({ model: 'base', training_file: slow.id }, orderOn(slow))
assert.equal((await jobs.cancel(doomed.id)).status, 'cancelled')
const ids = []
for await (const { id } of jobs.list({ limit: 1 })) ids.push(id)
assert.deepEqual(ids, [doomed.id, job.id])
assert.equal((await files.delete(slow.id)).deleted, true)
assert.deepEqual((await files.list()).data, [await files.retrieve(file.id)])
console.log(JSON.stringify({ id: job.id }))
