// A guard knows who you are, and an exit where you go. If one party has both, it can join the two by tagging cells.
import { createSimulation } from "effect-tor/promise"
import type { CircuitCell } from "effect-tor/spec"

const sim = await createSimulation({ seed: 1, hosts: { "example.org": () => new Response("hello") } })
const [guard, middle, exit] = [sim.relays[0]!, sim.relays[1]!, sim.relays[2]!]

/** Has a relay XOR a mark into the next cell that it sends one way, where the old format has two zeros. */
const tagNext = (way: "forward" | "backward") => {
  let isDone = false
  return (cell: CircuitCell, { direction }: { direction: string }) => {
    if (isDone || direction !== way || !("body" in cell)) return [cell]
    isDone = true
    cell.body[1]! ^= 0xbe
    cell.body[2]! ^= 0xef
    return [cell]
  }
}

for (const ciphers of ["tor1", "cgo at the exit", "cgo at the middle too"]) {
  const tor = await sim.createTor({ cgo: ciphers !== "tor1", prebuild: false })
  // Only a circuit's last hop is asked for the new cipher. So to give it to the middle, stop there first.
  const build = async () => {
    for (const relay of [guard, exit]) relay.set({ cells: undefined, decrypted: undefined })
    if (ciphers !== "cgo at the middle too")
      return tor.circuit({ path: [guard.fingerprint, middle.fingerprint, exit.fingerprint] })
    const circuit = await tor.circuit({ path: [guard.fingerprint, middle.fingerprint] })
    await circuit.extend(exit.fingerprint)
    return circuit
  }

  // The guard writes its number for the client into BEGIN, and the exit reads that beside the destination.
  let seen = Buffer.alloc(0)
  const first = await build()
  guard.set({ cells: tagNext("forward") })
  exit.set({ decrypted: (body) => (seen = Buffer.from(body)) })
  await first.fetch("http://example.org/").catch(() => undefined)
  const isRead = seen.readUint16BE(1) === 0xbeef && seen.includes("example.org:80")

  // One makes a change that both agreed on, and the other undoes it. Then only circuits that they share live.
  const second = await build()
  for (const relay of [guard, exit]) relay.set({ cells: tagNext("backward") })
  const isUndone = await second.fetch("http://example.org/").then(Boolean, () => false)

  console.log(
    `${ciphers}: the exit reads ${isRead ? "the mark" : "noise"}; a change is ${isUndone ? "undone" : "fatal"}`,
  )
  await tor.close()
}
await sim.close()
