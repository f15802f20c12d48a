import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Sim from "../../src/entry/sim.ts"
import type { Connection } from "../../src/runtime/io/Connection.ts"
import type { TorClient } from "../../src/runtime/TorClient.ts"
import * as Bytes from "../../src/spec/Bytes.ts"

/** A test's own seed in CI. `npm run fuzz` adds to it, so that a test's seeds still differ from each other. */
export const seedOf = (own: number | string = 0) => {
  const fresh = Number(process.env["FUZZ_SEED"] ?? 0)
  return typeof own === "number" ? own + fresh : fresh ? `${own} ${fresh}` : own
}

/** Options with the run's seed, and with their `params` over the public network's. */
export const likePublic = <O extends Pick<Sim.SimulationOptions, "params" | "seed">>(options: O): O => ({
  ...options,
  seed: seedOf(options.seed),
  params: { ...Sim.publicParams, ...options.params },
})

/** Runs a program on a simulated network with a client. */
export const simulate = <A, E>(
  options: Parameters<typeof Sim.layer>[0],
  program: Effect.Effect<A, E, Sim.Simulation | TorClient | Scope.Scope>,
): Promise<A> =>
  Effect.runPromise(Effect.provide(Effect.scoped(program), Sim.layer(likePublic(options ?? {}))))

/** The same with no client. */
export const simulateNetwork = <A, E>(
  options: Sim.SimulationOptions,
  program: Effect.Effect<A, E, Sim.Simulation | Scope.Scope>,
): Promise<A> =>
  Effect.runPromise(Effect.provide(Effect.scoped(program), Sim.layerSimulation(likePublic(options))))

export const hello = { "example.org": () => new Response("hello") }

export const textOf = (response: Response) => Effect.promise(() => response.text())

/** Reads to the end or the first failure, and keeps what came before that. */
export const drain = <E>(connection: Connection<E>) =>
  Effect.gen(function* () {
    const parts: Array<Uint8Array> = []
    for (;;) {
      const next = yield* Effect.either(connection.read)
      if (next._tag === "Right" && next.right) parts.push(next.right)
      else
        return {
          bytes: Bytes.concat(parts),
          reads: parts.length,
          error: next._tag === "Left" ? next.left : undefined,
        }
    }
  })
