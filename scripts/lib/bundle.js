// Bundles the npm package's TypeScript with the generated glue, for browsers and for Node.
import { readFileSync } from 'node:fs'
import { gzipSync } from 'node:zlib'
import { build } from 'esbuild'

const folder = 'wasm/package/dist'
const source = 'wasm/package/src'
const common = { bundle: true, target: 'es2022', logLevel: /** @type {const} */ ('warning') }
await build({
  ...common,
  entryPoints: [`${source}/browser.ts`],
  outdir: folder,
  outExtension: { '.js': '.mjs' },
  splitting: true,
  minify: true,
  format: 'esm',
})

/** @param {string} name */
const pack = (name) => gzipSync(readFileSync(`${folder}/${name}.wasm`), { level: 9 }).toString('base64')
await build({
  ...common,
  entryPoints: [`${source}/node-shared.ts`],
  outfile: `${folder}/node-shared.cjs`,
  define: { PACKED_WASM: JSON.stringify({ broker: pack('broker'), full: pack('full') }) },
  format: 'cjs',
  platform: 'node',
})

/** @type {import('esbuild').Plugin} */
const leaveShared = {
  name: 'leave-shared',
  setup: (bundler) =>
    bundler.onResolve({ filter: /\/node-shared\.js$/ }, () => ({ path: './node-shared.cjs', external: true })),
}
for (const [format, name] of /** @type {const} */ ([
  ['cjs', 'node.cjs'],
  ['esm', 'node.mjs'],
])) {
  await build({
    ...common,
    entryPoints: [`${source}/node.ts`],
    outfile: `${folder}/${name}`,
    plugins: [leaveShared],
    format,
    platform: 'node',
  })
}
