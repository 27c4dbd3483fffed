// The official MCP client, on a server that it starts: node mcp_client.js COMMAND...
import './loopback.js'
import { Client } from '@modelcontextprotocol/sdk/client/index.js'
import { StdioClientTransport } from '@modelcontextprotocol/sdk/client/stdio.js'

const [command, ...args] = process.argv.slice(2)
const client = new Client({ name: 'peer', version: '1' })
await client.connect(new StdioClientTransport({ command, args, env: process.env }))
const sum = (await client.listTools()).tools.find(({ name }) => name.endsWith('_get-sum'))
const calls = []
for (const a of ['two', 2, 3, 4]) {
  const { isError, content } = await client.callTool({ name: sum.name, arguments: { a, b: 3 } })
  calls.push([isError, content[0].text])
}
await client.close()
console.log(JSON.stringify({ description: sum.description, calls }))
