// Asks the node of `infertab dev`.

/**
 * @template T
 * @param {string} method
 * @param {unknown[]} params
 * @returns {Promise<T>}
 */
export async function rpc(method, ...params) {
  const response = await fetch(String(process.env.INFERTAB_RPC_URL), {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify({ jsonrpc: '2.0', id: 1, method, params }),
  })
  return /** @type {{ result: T }} */ (await response.json()).result
}
