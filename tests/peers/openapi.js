// Checks an OpenAPI description, and exchanges against it, with other people's validators.
// Standard input: {"description": ..., "exchanges": [{"method", "path", "status", "request", "response"}]}
import { json } from 'node:stream/consumers'
import { compileErrors, dereference, validate } from '@readme/openapi-parser'
import Ajv from 'ajv/dist/2020.js'

const { description, exchanges } = await json(process.stdin)
const verdict = await validate(structuredClone(description))
const problems = verdict.valid ? [] : [compileErrors(verdict)]
const { paths } = await dereference(description)
const ajv = new Ajv({ strict: false })
const unseen = new Set(Object.keys(paths))

for (const { method, path, status, request, response } of exchanges) {
  const template = Object.keys(paths).find((name) => new RegExp(`^${name.replace(/\{\w+\}/g, '[^/]+')}$`).test(path))
  const operation = paths[template][method]
  unseen.delete(template)
  for (const [part, value] of [
    [operation.requestBody, request],
    [operation.responses[status] ?? operation.responses.default, response],
  ]) {
    const schema = part && Object.values(part.content)[0].schema
    if (schema && !ajv.validate(schema, value)) problems.push(`${path} ${status}: ${ajv.errorsText()}`)
  }
}
console.log(JSON.stringify([...problems, ...[...unseen].map((path) => `${path} was not called`)]))
