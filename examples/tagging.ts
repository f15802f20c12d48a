// A guard knows who you are, and an exit where you go. If one party has both, it can join the two by tagging cells.
import { createSimulation } from "effect-tor/promise"
import { HopLayer, nobleSuite } from "effect-tor/protocol"
import type { CircuitCell } from "effect-tor/spec"
import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"

/** The cipher of each hop after the guard. `"relay"` is the old one. */
type Ciphers = Record<"middle" | "exit", "relay" | "cgo">

const rng = (length: number) => crypto.getRandomValues(new Uint8Array(length))

/** The guard writes its number for the client into BEGIN, and the exit looks for that beside the destination. */
const isMarkRead = (ciphers: Ciphers) => {
  const keys = { middle: Redacted.make(rng(160)), exit: Redacted.make(rng(160)) }
  const layer = (hop: keyof Ciphers, side: "initiator" | "responder") =>
    HopLayer.make(nobleSuite, keys[hop], side, ciphers[hop])
  const target = { host: "example.org", port: 80 }
  const begin = { _tag: "Begin", streamId: 1, target, flags: undefined } as const
  const { body } = Either.getOrThrow(HopLayer.seal(layer("exit", "initiator"), begin, rng))
  layer("middle", "initiator").wrap(body)

  // The guard picks the high byte of the length, which it knows to be zero. The middle is honest.
  const at = ciphers.exit === "cgo" ? 17 : 9
  body[at]! ^= 42
  layer("middle", "responder").unwrap(body, false)

  // The exit need not decrypt as it should. It has the client's keys, so it makes their key stream and takes it off.
  const keyStream = new Uint8Array(body.length)
  layer("exit", "initiator").originate(keyStream)
  const seen = Buffer.from(body.map((byte, i) => byte ^ keyStream[i]!))
  return seen[at] === 42 && seen.includes("example.org:80")
}

const sim = await createSimulation({ seed: 1, hosts: { "example.org": () => new Response("hello") } })
const [guard, middle, exit] = [sim.relays[0]!, sim.relays[1]!, sim.relays[2]!]

/** Has a relay flip a bit in the next cell that it sends towards the client. */
const flipNext = () => {
  let isDone = false
  return (cell: CircuitCell, { direction }: { direction: string }) => {
    if (isDone || direction !== "backward" || !("body" in cell)) return [cell]
    isDone = true
    cell.body[1]! ^= 1
    return [cell]
  }
}

/** The exit makes a change that both agreed on, and the guard undoes it. Then only circuits that they share live. */
const isChangeUndone = async (ciphers: Ciphers) => {
  const tor = await sim.createTor({ cgo: ciphers.exit === "cgo", prebuild: false })
  // Only a circuit's last hop is asked for the new cipher. So to give it to the middle, stop there first.
  const path = ciphers.middle === "cgo" ? [guard, middle] : [guard, middle, exit]
  const circuit = await tor.circuit({ path: path.map(({ fingerprint }) => fingerprint) })
  if (!path.includes(exit)) await circuit.extend(exit.fingerprint)

  for (const relay of [guard, exit]) relay.set({ cells: flipNext() })
  const lives = await circuit.fetch("http://example.org/").then(Boolean, () => false)
  for (const relay of [guard, exit]) relay.set({ cells: undefined })
  await tor.close()
  return lives
}

const trials: Record<string, Ciphers> = {
  tor1: { middle: "relay", exit: "relay" },
  "cgo at the exit": { middle: "relay", exit: "cgo" },
  "cgo at the middle too": { middle: "cgo", exit: "cgo" },
}
for (const [name, ciphers] of Object.entries(trials)) {
  const read = isMarkRead(ciphers) ? "the mark" : "noise"
  const change = (await isChangeUndone(ciphers)) ? "undone" : "fatal"
  console.log(`${name}: the exit reads ${read}; a change is ${change}`)
}
await sim.close()
