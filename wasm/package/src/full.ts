// The second module's glue. It is a file of its own, so that only those who use it load it.
export { Core, default as init } from '../core/full.js'
