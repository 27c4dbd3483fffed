#!/usr/bin/env node
// Copies the ABI and bytecode from forge's output into the bindings crate.
// With --check it changes nothing, and fails when the committed copy differs.
import { existsSync, readFileSync, writeFileSync } from 'node:fs'

/**
 * @param {string} contract
 * @returns {{ items: string[], bytecode: string }}
 */
function built(contract) {
  /** @type {{ abi: object[], bytecode: { object: string } }} */
  const { abi, bytecode } = JSON.parse(readFileSync(`contracts/out/${contract}.sol/${contract}.json`, 'utf8'))
  // Rust programs know the structs of `Balances` under the name of the ledger that has them.
  const items = abi.map((item) => JSON.stringify(item).replaceAll('struct Balances.', 'struct Ledger.'))
  return { items, bytecode: bytecode.object }
}

/**
 * A token contract gets only what it adds to the one that it is `like`. The ledgers deploy the
 * contracts that need no `bytecode`.
 * @type {{ contract: string, like?: string, bytecode?: true }[]}
 */
const ARTIFACTS = [
  { contract: 'Ledger', bytecode: true },
  { contract: 'InferenceServing' },
  { contract: 'FineTuningServing' },
  { contract: 'TokenLedger', like: 'Ledger', bytecode: true },
  { contract: 'TokenInference', like: 'InferenceServing' },
  { contract: 'TokenFineTuning', like: 'FineTuningServing', bytecode: true },
]

for (const { contract, like, bytecode } of ARTIFACTS) {
  const [path, own, shared] = [`bindings/artifacts/${contract}.json`, built(contract), like ? built(like).items : []]
  const abi = own.items.filter((item) => !shared.includes(item)).map((item) => `  ${item}`)
  const fresh = `{"abi": [\n${abi.join(',\n')}\n]${bytecode ? `,\n"bytecode": "${own.bytecode}"` : ''}}\n`
  if (!process.argv.includes('--check')) {
    writeFileSync(path, fresh)
  } else if (!existsSync(path) || readFileSync(path, 'utf8') !== fresh) {
    console.error(`${path} is stale. Run scripts/bindings and commit the result.`)
    process.exitCode = 1
  }
}
