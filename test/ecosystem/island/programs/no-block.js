// Asks for a block where there can be none. With the argument "cache", a library has replaced `dns.lookup`.
import { blockDirectConnections } from "effect-tor/promise"
import dns from "node:dns"
import { syncBuiltinESMExports } from "node:module"

if (process.argv[2] === "cache") {
  dns.lookup = () => {}
  syncBuiltinESMExports()
}

try {
  blockDirectConnections()
} catch ({ _tag, message }) {
  console.log(`${_tag}: ${message}`)
}
