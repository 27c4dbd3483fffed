import assert from 'node:assert/strict'

/** Checks replies of consumer/route.mjs, in order: each worked, and was paid on the first one's grant. */
export function assertOneGrant(replies) {
  let total = 0n
  for (const { fee, ...reply } of replies) {
    assert.ok(BigInt(fee) > 0n)
    total += BigInt(fee)
    assert.deepEqual(reply, { status: 200, examples: 2, refused: true, grant: replies[0].grant, paid: String(total) })
  }
}
