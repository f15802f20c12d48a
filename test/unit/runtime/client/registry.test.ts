import { describe, expect, it } from "vitest"
import * as Registry from "../../../../src/runtime/client/Registry.ts"
import { TimeoutError } from "../../../../src/runtime/errors.ts"

const error = new TimeoutError({ message: "Too slow." })
const about = { label: "mail", destination: "example.org:443" } as any

const watched = () => {
  const events: Array<any> = []
  return { events, registry: Registry.make({ emit: (event) => void events.push(event) }) }
}

describe("a circuit", () => {
  it("is listed from its launch to its end, with the path that was chosen last", () => {
    const { events, registry } = watched()
    const [first, second] = [registry.addCircuit(), registry.addCircuit()]
    for (const byte of [0x01, 0xab]) first.chose([{ rsaIdentity: Uint8Array.of(byte) } as any])
    first.built(120)
    expect(registry.circuits()).toMatchObject([
      { id: 1, state: "built", path: ["AB"] },
      { id: 2, state: "launched", path: [] },
    ])
    first.closed(error)
    second.failed(error)
    expect(events).toEqual([
      { _tag: "Circuit", id: 1, state: "built", path: ["AB"], duration: 120 },
      { _tag: "Circuit", id: 1, state: "closed", path: ["AB"], reason: "Too slow." },
      { _tag: "Circuit", id: 2, state: "failed", path: [], reason: "Too slow." },
    ])
    expect(registry.circuits()).toEqual([])
  })

  it("that was given up makes no event, then or later, and is not listed again", () => {
    const { events, registry } = watched()
    const circuit = registry.addCircuit()
    circuit.failed()
    circuit.chose([])
    circuit.failed(error)
    circuit.closed(error)
    expect([events, registry.circuits()]).toEqual([[], []])
  })
})

describe("a stream", () => {
  it("tells of each retry, of its circuit, and once of its end", () => {
    const { events, registry } = watched()
    registry.addCircuit()
    const stream = registry.addStream(about)
    expect(registry.streams()).toMatchObject([{ id: 1, state: "new", ...about }])
    stream.retrying(error)
    stream.connected(7)
    expect(registry.streams()).toMatchObject([{ state: "connected", circuit: 7 }])
    stream.closed()
    stream.closed()
    stream.failed(error)
    expect(events).toEqual([
      { _tag: "Stream", id: 1, ...about, state: "retrying", reason: "Too slow." },
      { _tag: "Stream", id: 1, ...about, state: "connected", circuit: 7 },
      { _tag: "Stream", id: 1, ...about, state: "closed", circuit: 7 },
    ])
    expect(registry.streams()).toEqual([])
  })

  it("that never connected makes an event only if it has an error", () => {
    const { events, registry } = watched()
    registry.addStream(about).closed()
    registry.addStream(about).failed()
    registry.addStream(about).failed(error)
    expect(events).toMatchObject([{ id: 3, state: "failed", reason: "Too slow." }])
    expect(registry.streams()).toEqual([])
  })
})
