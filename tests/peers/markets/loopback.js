// Imported first by every peer. These packages name public hosts, and must reach none.
import net from 'node:net'

const connect = net.Socket.prototype.connect
net.Socket.prototype.connect = function (...parameters) {
  const [options] = parameters.flat()
  const host = typeof options === 'object' ? options.host : parameters[1]
  if (!['127.0.0.1', 'localhost'].includes(host)) {
    console.error(`a peer tried to reach ${host}`)
    process.exit(3)
  }
  return connect.apply(this, parameters)
}

// Its connections go through the sockets above, whichever Node this is.
globalThis.WebSocket = (await import('ws')).default
