/** Makes the tour's fetch on the simulator, and keeps all that the machines said. */
import * as Effect from "effect/Effect"
import { Network, type NetworkService, TorClient } from "../../src/entry/index.ts"
import * as Sim from "../../src/entry/sim.ts"

/** One way on each connection, in ms. */
const LATENCY = 25

/** Long enough for one SENDME, and too short for a cell that is cut short at random. */
const PAGE = "Hello from the far side.\n".repeat(800)

/** A read or a write on a TLS socket. The simulator's trace begins only when a link is open. */
export interface Chunk {
  readonly time: number
  readonly direction: "sent" | "received"
  readonly bytes: Uint8Array
}

export interface Recording {
  /** The trace of an earlier start, which filled the client's cache. */
  readonly firstStart: ReadonlyArray<Sim.TraceEntry>
  /** The trace from the fetch on. Its times, and the chunks', count from there. */
  readonly entries: ReadonlyArray<Sim.TraceEntry>
  readonly chunks: ReadonlyArray<Chunk>
  /** The guard, the middle and the exit. */
  readonly path: ReadonlyArray<Sim.RelayMachine>
}

const tapped = (network: NetworkService, hear: (chunk: Omit<Chunk, "time">) => void): NetworkService => ({
  ...network,
  dialTls: (to, options) =>
    Effect.map(network.dialTls(to, options), (socket) => ({
      ...socket,
      read: Effect.tap(
        socket.read,
        (bytes) => bytes && hear({ direction: "received", bytes: bytes.slice() }),
      ),
      write: (bytes) => (hear({ direction: "sent", bytes: bytes.slice() }), socket.write(bytes)),
    })),
})

export const record = (seed: number): Promise<Recording> => {
  const trace: Array<Sim.TraceEntry> = []
  const chunks: Array<Chunk> = []

  const program = Effect.gen(function* () {
    const sim = yield* Sim.Simulation
    const began = sim.now()
    const machine = sim.addMachine("client")
    yield* Effect.scoped(Effect.flatMap(sim.client({ machine, prebuild: false }), (tor) => tor.relays()))
    yield* Effect.sleep(began + 60_000 - sim.now())
    const firstStart = trace.splice(0)

    // This client has the directory and no link, so all that it sends is for the fetch.
    const asked = sim.now()
    const fetching = Effect.gen(function* () {
      const tor = yield* TorClient.make({ network: sim.network, prebuild: false })
      const response = yield* tor.fetch("http://example.org/")
      if ((yield* Effect.promise(() => response.text())) !== PAGE) throw new Error("Another page came.")
      yield* Effect.sleep("11 minutes")
      return tor.circuitOf(response)!.path
    })
    const path = yield* fetching.pipe(
      Effect.scoped,
      Effect.updateService(Network, (network) =>
        tapped(network, (chunk) => chunks.push({ ...chunk, time: sim.now() - asked })),
      ),
      Effect.provide(sim.services(machine)),
    )
    const relays = [...sim.authorities, ...sim.relays]
    return {
      firstStart,
      entries: trace.map((entry) => ({ ...entry, time: entry.time - (asked - began) })),
      chunks,
      path: path.map((fingerprint) => relays.find((relay) => relay.fingerprint === fingerprint)!),
    }
  })

  const network = Sim.layerSimulation({
    seed,
    latency: LATENCY,
    params: Sim.publicParams,
    hosts: { "example.org": () => new Response(PAGE, { headers: { connection: "close" } }) },
    trace: (entry) => void trace.push(entry),
  })
  return Effect.runPromise(Effect.provide(program, network))
}
