// A stand-in for 0G's fine-tuning provider, which is not published as a package. It checks each
// signature, and delivers a model of two chunks in 0G's format on the real contract.
// With --stored, it delivers a small model by the roots that a test has put in `model.roots`.
import assert from 'node:assert/strict'
import { createCipheriv, randomBytes, randomUUID } from 'node:crypto'
import { readFileSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { buffer } from 'node:stream/consumers'
import { encrypt } from 'eciesjs'
import { addresses, contracts, ethers, inside, mined, node, owner } from './zerog.js'

const { signDatasetUpload, signRequest, signTaskID } = inside('common/utils/encrypt')
const [wallet, signer] = ['tuner', 'its signer'].map((name) => new ethers.Wallet(ethers.id(name), node))
const user = new ethers.Wallet(process.env.INFERTAB_PRIVATE_KEY)
const contract = contracts[2].connect(addresses[2], wallet)
const [key, CHUNK, FEE] = [randomBytes(32), 64 << 20, 10n ** 17n]

function seal(plain) {
  // The second chunk's IV carries into the next byte.
  const base = 0x0102030405060708090a0bffn
  const iv = (index) => ethers.getBytes(ethers.toBeHex(base + BigInt(index), 12))
  const [parts, tags] = [[], []]
  for (let index = 0; index * CHUNK < plain.length; index++) {
    const cipher = createCipheriv('aes-256-gcm', key, iv(index))
    parts.push(cipher.update(plain.subarray(index * CHUNK, (index + 1) * CHUNK)), cipher.final(), cipher.getAuthTag())
    tags.push(parts.at(-1))
  }
  const signature = signer.signingKey.sign(ethers.keccak256(Buffer.concat(tags))).serialized
  return Buffer.concat([ethers.getBytes(signature), iv(0), ...parts])
}

const isStored = process.argv.includes('--stored')
const plain = randomBytes(isStored ? 600000 : CHUNK + 1000)
writeFileSync('model.plain', plain)
const sealed = seal(plain)
if (isStored) writeFileSync('model.sealed', sealed)
let root = ethers.keccak256(sealed)
const tasks = []
let downloads = 0

async function settle(task) {
  while (!(await contract.getDeliverable(user, wallet, task.id)).acknowledged)
    await new Promise((resolve) => setTimeout(resolve, 100))
  const encryptedSecret = encrypt(user.signingKey.publicKey, key)
  const message = { id: task.id, encryptedSecret, modelRootHash: root, nonce: 1, taskFee: FEE, user: user.address }
  const domain = { name: '0G Fine-Tuning Serving', version: '1', chainId: 31337, verifyingContract: contract.target }
  const types = {
    id: 'string',
    encryptedSecret: 'bytes',
    modelRootHash: 'bytes',
    nonce: 'uint256',
    taskFee: 'uint256',
    user: 'address',
  }
  const VerifierMessage = Object.entries(types).map(([name, type]) => ({ name, type }))
  await mined(
    contract.settleFees({ ...message, signature: await signer.signTypedData(domain, { VerifierMessage }, message) }),
  )
  task.progress = 'Finished'
}

// The SDK drops a hash's leading zero byte before it signs, which is put back here.
const signedAsBySdk = async (signature, sign) => {
  const whole = { signMessage: (hash) => user.signMessage(ethers.getBytes(ethers.zeroPadValue(hash, 32))) }
  assert.equal(signature, await sign(whole))
}

async function answer(path, method, body, headers) {
  if (path === '/v1/quote') return { quote: '00', report_data: btoa(signer.address) }
  if (path === '/v1/model') return [{ name: 'tiny', hash: '0x1234' }]
  const [, route, id, action] = path.match(`^/v1/user/${user.address}/(dataset|task)/?([^/]*)/?(.*)`)
  const task = tasks.find((task) => task.id === id)
  if (route === 'dataset') {
    const form = await new Response(body, { headers }).formData()
    await signedAsBySdk(form.get('signature'), (wallet) =>
      signDatasetUpload(wallet, user.address, form.get('timestamp')),
    )
    const text = await form.get('file').text()
    writeFileSync('dataset.received', text)
    return { datasetHash: ethers.id(text) }
  }
  if (method === 'GET') return action === 'log' ? 'step 1' : (task ?? tasks)
  const request = JSON.parse(body)
  if (action === 'cancel') {
    await signedAsBySdk(request.signature, (wallet) => signTaskID(wallet, id))
    return (task.progress = 'Failed')
  }
  if (action === 'lora' && isStored) throw new Error('the model is on 0G Storage')
  if (action === 'lora') {
    assert.equal(
      request.signature,
      await user.signMessage(ethers.getBytes(ethers.id(id.replaceAll('-', '') + request.timestamp))),
    )
    return downloads++ ? sealed : sealed.subarray(0, 1000)
  }
  await signedAsBySdk(request.signature, (wallet) =>
    signRequest(wallet, user.address, BigInt(request.nonce), request.datasetHash),
  )
  assert.deepEqual(
    [request.preTrainedModelHash, JSON.parse(request.trainingParams)],
    ['0x1234', { num_train_epochs: 1 }],
  )
  writeFileSync('dataset.root', request.datasetHash)
  if (isStored) root = ethers.hexlify(readFileSync('model.roots'))
  tasks.push({ id: randomUUID(), progress: 'Init', fee: `${FEE}` })
  if (tasks.length === 1) {
    await mined(contract.addDeliverable(user, tasks[0].id, root))
    tasks[0].progress = 'Delivered'
    void settle(tasks[0])
  }
  return tasks.at(-1)
}

const server = createServer(async (request, response) => {
  const reply = await answer(request.url, request.method, await buffer(request), request.headers).catch((error) => {
    response.statusCode = 400
    return { error: error.message }
  })
  response.end(typeof reply === 'string' || Buffer.isBuffer(reply) ? reply : JSON.stringify(reply))
})
await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve))
await node.send('anvil_setBalance', [wallet.address, ethers.toQuantity(10n ** 21n)])
const url = `http://127.0.0.1:${server.address().port}`
await mined(contract.addOrUpdateService(url, [1, 1, 1, 1, 'none'], 1, false, ['tiny'], signer, { value: 10n ** 20n }))
await mined(contract.connect(owner).acknowledgeTEESignerByOwner(wallet))
console.log(wallet.address)
