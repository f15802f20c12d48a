/** Prints what a small simulation gave, and a digest of its cells and their times. */
import { createSimulation, formatTrace } from "effect-tor/promise"
import { createHash } from "node:crypto"

// Bun would leave the type out.
const count = async (request: Request) =>
  new Response(`got ${(await request.text()).length}`, { headers: { "content-type": "text/plain" } })

const lines: Array<string> = []
const sim = await createSimulation({
  seed: 1,
  relays: 5,
  authorities: 1,
  hosts: { "example.org": count },
  trace: (entry) => void lines.push(formatTrace(entry)),
})
const tor = await sim.createTor()
for (const body of [undefined, "a".repeat(100_000), "b"]) {
  const response = await tor.fetch("http://example.org/", { method: body ? "POST" : "GET", body })
  console.log(await response.text())
}
console.log(sim.now(), createHash("sha256").update(lines.join()).digest("hex"))
