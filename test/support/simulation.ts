import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Sim from "../../src/entry/sim.ts"
import type { TorClient } from "../../src/runtime/client/TorClient.ts"
import type { Connection } from "../../src/runtime/Connection.ts"
import * as Bytes from "../../src/spec/Bytes.ts"

/** Runs a program on a simulated network with a client. */
export const simulate = <A, E>(
  options: Parameters<typeof Sim.layer>[0],
  program: Effect.Effect<A, E, Sim.Simulation | TorClient | Scope.Scope>,
): Promise<A> => Effect.runPromise(Effect.provide(Effect.scoped(program), Sim.layer(options)))

/** The same with no client. */
export const simulateNetwork = <A, E>(
  options: Sim.SimulationOptions,
  program: Effect.Effect<A, E, Sim.Simulation | Scope.Scope>,
): Promise<A> => Effect.runPromise(Effect.provide(Effect.scoped(program), Sim.layerSimulation(options)))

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
