/** A user's program on C tor's network. It ends once its onion service has had a visitor. */
import { createTor } from "effect-tor/promise"
import { createHash } from "node:crypto"
import { once } from "node:events"
import { createServer } from "node:http"
import { text } from "node:stream/consumers"
import type { TestNetwork } from "../../interop/network/description.ts"

const { bridge, onion, origin, torrc: network }: TestNetwork = JSON.parse(process.argv[2]!)
const dataDir = process.argv[3]!

// No name goes to `fetch`: here, one that leaked would reach a real resolver.
const download = async (tor) => {
  const response = await tor.fetch(`https://127.0.0.1:${origin.httpsPort}/bytes/3000000`, { ca: origin.ca })
  return createHash("sha256")
    .update(new Uint8Array(await response.arrayBuffer()))
    .digest("hex")
}

const tor = await createTor({ network, dataDir })
console.log("exit", await download(tor))

const socket = await tor.connect(onion.address, 80)
socket.write("GET / HTTP/1.0\r\n\r\n")
console.log("onion", (await text(socket)).split("\r\n\r\n")[1]!.trim())

const bridges = [bridge.obfs4 ?? bridge.plain]
const bridged = await createTor({
  network,
  dataDir,
  bridges,
  transports: { obfs4: bridge.obfs4proxy ?? "none" },
})
console.log("bridge", await download(bridged))
await bridged.close()

const server = createServer((_, response) => response.end("hosted"))
const left = once(server, "connection").then(
  ([visitor]) => new Promise((closed) => visitor.once("close", closed)),
)
console.log("hosting", (await tor.hostOnion({ ports: { 80: server } })).address)
await left
await tor.close()
