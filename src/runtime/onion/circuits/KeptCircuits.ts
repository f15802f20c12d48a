/**
 * Keeps a client's circuits to HSDirs and introduction points open after their work is done, for as long as a
 * circuit to a web site would be (padding-spec §3.3.2). An early DESTROY would show the guard what they were
 * for. They carry nothing more, and close with the client.
 */
import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import * as Scope from "effect/Scope"
import { MAX_DIRTINESS } from "../../../protocol/client/CircuitPool.ts"
import type { Built } from "../../client/Built.ts"

/** Beyond this many, the oldest is closed. */
const MAX_KEPT = 64

export interface Keepable {
  readonly circuit: Built
  /** Has it outlast the Scope that it was built in. */
  readonly keep: () => void
}

/** Builds a circuit that can be kept. */
export type Keeper = <E>(
  build: Effect.Effect<Built, E, Scope.Scope>,
) => Effect.Effect<Keepable, E, Scope.Scope>

/** For a circuit that is never to be kept. */
export const never: Keeper = (build) => Effect.map(build, (circuit) => ({ circuit, keep: () => {} }))

export interface KeptCircuits<Owner> {
  readonly keeperFor: (owner: Owner) => Keeper
  /** Closes those that are kept for the owners that match. */
  readonly close: (matches: (owner: Owner) => boolean) => void
}

export const make = <Owner>(): Effect.Effect<KeptCircuits<Owner>, never, Scope.Scope> =>
  Effect.map(FiberSet.makeRuntime<never>(), (run) => {
    /** The oldest first. */
    const kept = new Map<Built, Owner>()

    const close = (circuit: Built): void => {
      kept.delete(circuit)
      circuit.close()
    }

    return {
      keeperFor: (owner) => (build) =>
        Effect.gen(function* () {
          let isKept = false
          const scope = yield* Effect.acquireRelease(Scope.make(), (it, exit) =>
            isKept ? Effect.void : Scope.close(it, exit),
          )
          const circuit = yield* Scope.extend(build, scope)
          const keep = (): void => {
            isKept = true
            const [oldest] = kept.set(circuit, owner).keys()
            if (kept.size > MAX_KEPT) close(oldest!)

            run(
              Effect.timeoutOption(circuit.closed, MAX_DIRTINESS).pipe(
                Effect.onExit((exit) => (kept.delete(circuit), Scope.close(scope, exit))),
                Effect.interruptible,
              ),
            )
          }
          return { circuit, keep }
        }),
      close: (matches) => kept.forEach((owner, circuit) => matches(owner) && close(circuit)),
    }
  })
