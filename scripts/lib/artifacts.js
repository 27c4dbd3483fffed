#!/usr/bin/env node
// Copies the ABI and bytecode from forge's output into the bindings crate.
// With --check it changes nothing, and fails when the committed copy differs.
import { existsSync, readFileSync, writeFileSync } from 'node:fs'

/**
 * @param {string} contract
 * @param {boolean} deployable the ledger deploys the other contracts itself
 * @returns {string}
 */
function artifact(contract, deployable) {
  /** @type {{ abi: object[], bytecode: { object: string } }} */
  const built = JSON.parse(readFileSync(`contracts/out/${contract}.sol/${contract}.json`, 'utf8'))
  const abi = built.abi.map((item) => `  ${JSON.stringify(item)}`).join(',\n')
  const bytecode = deployable ? `,\n"bytecode": "${built.bytecode.object}"` : ''
  return `{"abi": [\n${abi}\n]${bytecode}}\n`
}

for (const contract of ['Ledger', 'InferenceServing', 'FineTuningServing']) {
  const path = `bindings/artifacts/${contract}.json`
  const fresh = artifact(contract, contract === 'Ledger')
  if (!process.argv.includes('--check')) {
    writeFileSync(path, fresh)
  } else if (!existsSync(path) || readFileSync(path, 'utf8') !== fresh) {
    console.error(`${path} is stale. Run scripts/bindings and commit the result.`)
    process.exitCode = 1
  }
}
