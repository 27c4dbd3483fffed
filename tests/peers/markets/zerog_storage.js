// 0G Storage's real contracts, and stand-ins for its nodes, which no package has:
// node zerog_storage.js FOLDER [--unchecked]
// Four nodes hold two shards twice over. They check proofs with 0G's SDK, and share what they hold,
// as real nodes do in time. One more server answers as an indexer, and takes a test's orders.
import './loopback.js'
import { readFileSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { createRequire } from 'node:module'
import { json } from 'node:stream/consumers'
import { ethers, mined, node as chain } from './zerog.js'

const require = createRequire(import.meta.url)
const inside = (path) => require(`./node_modules/@0gfoundation/0g-ts-sdk/lib.commonjs/${path}.js`)
const { FixedPriceFlow__factory: Flow } = inside('contracts/flow/factories/FixedPriceFlow__factory')
const { FixedPrice__factory: Market } = inside('contracts/market/factories/FixedPrice__factory')
const [{ AbstractFile }, { Proof }] = [inside('file/AbstractFile'), inside('file/MerkleTree')]
const [folder, unchecked] = process.argv.slice(2)
const [SEGMENT, PRICE] = [262144, 10n ** 9n]

const owner = new ethers.Wallet(ethers.id('storage'), chain)
await chain.send('anvil_setBalance', [owner.address, ethers.toQuantity(10n ** 21n)])
const deploy = async ({ abi, bytecode }, ...parameters) =>
  (await new ethers.ContractFactory(abi, bytecode, owner).deploy(...parameters)).waitForDeployment()
const [flow, market, reward] = [await deploy(Flow, 0), await deploy(Market), ethers.toBeHex(0xbeef, 20)]
await chain.send('anvil_setCode', [reward, '0x00'])
await mined(market.initialize(PRICE, flow, reward))
await mined(flow.initialize(market, 1000000))

// What a test can change, each with the numbers of the nodes that do it.
const habits = {
  down: [],
  corrupt: [],
  short: [],
  forgetful: [],
  elsewhere: [],
  ahead: [],
  stuck: [],
  blind: false,
  quota: Infinity,
}
const counts = { uploaded: 0, downloaded: 0, corrupted: 0, busy: 0 }
const files = []
let synced = await chain.getBlockNumber()

// Real nodes wait for three confirmations, so they notice a payment late.
async function sync() {
  const head = await chain.getBlockNumber()
  await new Promise((resolve) => setTimeout(resolve, 250))
  if (head > synced && !habits.blind) {
    for (const { args } of await flow.queryFilter('Submit', synced + 1, head)) {
      const nodes = [...args.submission.nodes].map(([root, height]) => [Number(height) + 1, root])
      const join = (right, left) => ethers.keccak256(ethers.concat([left, right]))
      const [seq, size, startEntryIndex] = [args.submissionIndex, args.submission[0], args.startPos].map(Number)
      const dataMerkleRoot = nodes.map(([, root]) => root).reduceRight(join)
      const tx = { seq, size, startEntryIndex, dataMerkleRoot, merkleNodes: nodes, streamIds: [], data: [] }
      files.push({ tx, chunks: Number(args[4]), held: new Set() })
    }
    synced = head
  }
  void sync()
}
void sync()

const path = ({ tx }, index) => `${folder}/segment-${tx.seq}-${index}`
const bySeq = (seq) => files.find(({ tx }) => tx.seq === seq)
const byRoot = (root) => files.find(({ tx }) => tx.dataMerkleRoot === root)
const refuse = (data) => {
  throw Object.assign(new Error('Internal error'), { data })
}

function check(file, { root, data, index, proof, fileSize }) {
  if (root !== file.tx.dataMerkleRoot || fileSize !== file.tx.size) refuse('data root and tx seq not match')
  const bytes = Buffer.from(data, 'base64')
  if (bytes.length !== Math.ceil(Math.min(SEGMENT, fileSize - index * SEGMENT) / 256) * 256)
    refuse('invalid data length')
  if (unchecked) return
  const hash = AbstractFile.segmentRoot(bytes, Math.min(1024, file.chunks - index * 1024) - bytes.length / 256)
  const flaw = new Proof(proof.lemma, proof.path).validateHash(root, hash, index, Math.ceil(file.chunks / 1024))
  if (flaw) refuse(`invalid proof: ${flaw}`)
}

function storageNode(number) {
  const [config, does] = [{ shardId: number % 2, numShard: 2 }, (habit) => habits[habit].includes(number)]
  const owns = ({ tx }, index) => (Math.floor(tx.startEntryIndex / 1024) + index) % 2 === config.shardId
  const firstMissing = (file) => {
    let index = 0
    while (index * SEGMENT < file.tx.size && (!owns(file, index) || file.held.has(index))) index++
    return index
  }
  const info = (file) => {
    if (!file) return null
    const [tx, uploadedSegNum] = [{ ...file.tx }, firstMissing(file)]
    const finalized = uploadedSegNum * SEGMENT >= tx.size
    if (does('short')) tx.size = Math.floor((tx.size - 1) / SEGMENT) * SEGMENT
    return { tx, finalized, pruned: false, isCached: false, uploadedSegNum }
  }
  let calls = 0
  const upload = (file, segments) => {
    if (!file) refuse('caching of large file when tx is unavailable is not supported')
    if (segments.every(({ index }) => owns(file, index)) && info(file).finalized)
      refuse('already uploaded and finalized')
    for (const segment of segments) {
      if (counts.uploaded >= habits.quota) refuse('too many data writing: 16')
      if (++calls % 50 === 7 && ++counts.busy) refuse('too many data writing: 16')
      check(file, segment)
      counts.uploaded++
      if (does('forgetful')) continue
      writeFileSync(path(file, segment.index), JSON.stringify(segment))
      file.held.add(segment.index)
    }
    return null
  }
  const download = (seq, index) => {
    const file = bySeq(seq)
    if (!file?.held.has(index) || !owns(file, index) || counts.downloaded >= habits.quota) return null
    counts.downloaded++
    const segment = JSON.parse(readFileSync(path(file, index)))
    if (does('corrupt') && ++counts.corrupted)
      segment.data = (segment.data[0] === 'A' ? 'B' : 'A') + segment.data.slice(1)
    return segment
  }
  const methods = {
    zgs_getStatus: () => ({
      connectedPeers: 3,
      logSyncHeight: does('ahead') ? synced + 1e6 : does('stuck') ? 0 : synced,
      logSyncBlock: ethers.ZeroHash,
      nextTxSeq: files.length,
      networkIdentity: {
        chainId: 31337,
        flowAddress: does('elsewhere') ? reward : flow.target,
        p2pProtocolVersion: { major: 0, minor: 4, build: 0 },
      },
    }),
    zgs_getShardConfig: () => config,
    zgs_getFileInfo: (root) => info(byRoot(root)),
    zgs_getFileInfoByTxSeq: (seq) => info(bySeq(seq)),
    zgs_uploadSegmentsByTxSeq: (segments, seq) => upload(bySeq(seq), segments),
    zgs_downloadSegmentWithProofByTxSeq: download,
  }
  return { config, methods, isDown: () => does('down') }
}

async function serve({ methods, isDown }) {
  const server = createServer(async (request, response) => {
    const call = await json(request).catch(() => undefined)
    if (!call || isDown?.()) return response.writeHead(502).end('<html>Bad Gateway</html>')
    const reply = { jsonrpc: '2.0', id: call.id }
    try {
      reply.result = methods[call.method](...(call.params ?? []))
    } catch (error) {
      reply.error = { code: -32000, message: error.message, data: error.data }
    }
    response.setHeader('content-type', 'application/json').end(JSON.stringify(reply))
  })
  await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve))
  return `http://127.0.0.1:${server.address().port}`
}

const nodes = await Promise.all([0, 1, 2, 3].map(storageNode).map(async (it) => ({ ...it, url: await serve(it) })))
const listed = (some) => some.map(({ url, config }) => ({ url, config, latency: 1, since: 0 }))
const methods = {
  indexer_getShardedNodes: () => ({ trusted: listed(nodes), discovered: null }),
  indexer_getFileLocations: (root) => {
    if (!byRoot(root)) throw new Error('file not found')
    return listed(nodes.filter((it) => it.methods.zgs_getFileInfo(root).finalized))
  },
  test_change: (change) => Boolean(Object.assign(habits, change)),
  test_counts: () => ({ ...counts, files: files.length }),
}
console.log(JSON.stringify({ indexer: await serve({ methods }), nodes: nodes.map(({ url }) => url), reward }))
