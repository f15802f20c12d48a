/** What the client's scenarios share: a simulated network with a few hosts, and ways to watch a client. */
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import * as Sim from "effect-tor/sim"
import { pump } from "../../src/runtime/io/Connection.ts"
import { likePublic } from "./simulation.ts"

const BLOCK = Uint8Array.from({ length: 251 * 256 }, (_, i) => i % 251)

/** Port 7 echoes. Port 19 sends a pattern of period 251 without end. Port 9 reads and discards. */
const ports = {
  80: { http: () => new Response("hello") },
  7: { raw: (socket) => Effect.ignore(pump(socket, socket)) },
  19: { raw: (socket) => Effect.ignore(Effect.forever(Effect.suspend(() => socket.write(BLOCK.slice())))) },
  9: { raw: (socket) => Effect.ignore(pump(socket, { ...socket, write: () => Effect.void })) },
}

/** Link padding is most of the work in a long run. */
const UNPADDED = { nf_ito_low: 0, nf_ito_high: 0 }

/**
 * Runs a generator on a simulation that has the host example.org. Its `params` go over the public
 * network's, and without them links are unpadded.
 */
export const scenario = (
  options: Sim.SimulationOptions,
  body: (sim: Sim.SimulationService) => Generator<any, any, any>,
) =>
  Effect.runPromise(
    Effect.flatMap(Sim.Simulation, (sim) => Effect.scoped(Effect.gen(() => body(sim)))).pipe(
      Effect.provide(
        Sim.layerSimulation(
          likePublic({
            params: UNPADDED,
            ...options,
            hosts: { "example.org": { ports }, ...options.hosts },
          }),
        ),
      ),
    ) as Effect.Effect<any>,
  )

export const echoOn = (connection, text = "ping") =>
  Effect.zipRight(
    connection.write(new TextEncoder().encode(text)),
    Effect.map(connection.read, (bytes: any) => new TextDecoder().decode(bytes)),
  )

/** One round trip on a new stream. */
export const echo = (tor, options = {}, host = "example.org") =>
  Effect.scoped(Effect.flatMap(tor.connect(host, 7, options), (connection) => echoOn(connection)))

export const page = (tor, options = {}) =>
  Effect.flatMap(tor.fetch("http://example.org/", options), (response: any) =>
    Effect.promise(() => response.text()),
  )

/** Reads at least so many bytes from port 19, and checks that they go on from `from`. */
export const download = (connection, length: number, from = 0) =>
  Effect.gen(function* () {
    let at = from
    while (at < from + length) {
      for (const byte of yield* connection.read)
        if (byte !== at++ % 251) throw new Error(`wrong byte at ${at - 1}`)
    }
    return at
  })

/** Keeps a client's status events. */
export const watch = (tor) =>
  Effect.gen(function* () {
    const events: Array<any> = []
    yield* Effect.forkScoped(Stream.runForEach(tor.events, (event) => Effect.sync(() => events.push(event))))
    yield* Effect.sleep(1)
    const those = (tag: string, state: string) =>
      events.filter((event) => event._tag === tag && event.state === state)
    const pathOf = (id: number): Array<string> =>
      those("Circuit", "built").find((event) => event.id === id).path
    /** The circuit of each stream so far, once the events have been delivered. */
    const circuits = Effect.map(Effect.sleep(1), () =>
      those("Stream", "connected").map((event) => event.circuit as number),
    )
    return { events, those, pathOf, circuits, lastPath: Effect.map(circuits, (ids) => pathOf(ids.at(-1)!)) }
  })

/**
 * The guards that a client's new circuits start at, sorted. The public network has it choose between
 * two each time, and so many circuits miss one about once in ten million runs.
 */
export const guardsInUse = (tor) =>
  Effect.map(
    Effect.replicateEffect(
      Effect.scoped(Effect.map(tor.circuit({ hops: 1 }), (circuit: any) => circuit.path()[0])),
      24,
    ),
    (guards) => [...new Set<string>(guards)].sort(),
  )

/** How much simulated time an Effect takes, and its result. */
export const timed = (sim, effect) =>
  Effect.flatMap(Effect.sync(sim.now), (start: any) =>
    Effect.map(effect, (result) => [sim.now() - start, result] as [number, any]),
  )
