/** A user's whole program. It leaves a socket, a response, a proxy and an iterator open for `close` to end. */
import { createTor } from "../../src/entry/promise.ts"

const [network, dataDir, url] = process.argv.slice(2) as [string, string, string]
const tor = await createTor({ network, dataDir, onProgress: ({ phase }) => console.log(phase) })
console.log(await (await tor.fetch(url)).text())
await tor.fetch(`${url}/bytes/1000000000`)
await tor.connect(new URL(url).hostname, Number(new URL(url).port))
await tor.proxy()
await tor.events().next()
await tor.close()
// A closed handle is listed until the next turn of the event loop is over.
await new Promise((resolve) => setImmediate(() => setImmediate(resolve)))
console.log(
  "left:",
  process.getActiveResourcesInfo().filter((kind) => /TCP|Timeout/.test(kind)),
)
