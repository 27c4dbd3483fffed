#!/usr/bin/env node
// Reads halmos's report. Each check must be proved, and its canary must have a counterexample.
import { readFileSync } from 'node:fs'

const [PROVED, REFUTED] = [0, 1]

/** @type {{ test_results: Record<string, { name: string, exitcode: number }[]> }} */
const report = JSON.parse(readFileSync(process.argv[2], 'utf8'))
const contracts = Object.entries(report.test_results)
const faults = contracts.flatMap(([contract, tests]) => {
  const results = new Map(tests.map(({ name, exitcode }) => [name.replace(/\(.*/, ''), exitcode]))
  const properties = new Set([...results.keys()].map((name) => name.replace(/^[a-z]+_/, '')))
  console.log(`${contract}: ${properties.size} properties`)
  if (properties.size === 0) return [`${contract} did not run`]
  return [...properties].flatMap((property) => [
    ...(results.get(`check_${property}`) === PROVED ? [] : [`${contract}: ${property} is not proved`]),
    ...(results.get(`canary_${property}`) === REFUTED ? [] : [`${contract}: the canary of ${property} did not fail`]),
  ])
})
if (contracts.length === 0) faults.push('no proof ran')
for (const fault of faults) console.error(fault)
process.exitCode = faults.length === 0 ? 0 : 1
