/** A circuit that is built, and then lives, in a fiber of its own, so that it outlasts whoever first asked for it. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import * as FiberId from "effect/FiberId"
import type * as Scope from "effect/Scope"
import { ClosedError, type TorError } from "../errors.ts"

export interface Life<A> {
  /** `giveUp` fails the callers that wait for the circuit, while the build goes on. */
  readonly build: (giveUp: (error: TorError) => void) => Effect.Effect<A, TorError, Scope.Scope>
  /** Called before those who wait hear of it. The circuit is closed when the Effect that it gives has ended. */
  readonly onBuilt: (circuit: A) => Effect.Effect<unknown>
  /** Called once at most, before those who wait hear of it. */
  readonly onFailed: (error: TorError) => void
}

export interface Launched<A> {
  readonly built: Effect.Effect<A, TorError>
  /** Interrupting it ends the build, or closes the circuit. */
  readonly fiber: Fiber.RuntimeFiber<unknown>
}

export const clientClosed = (): ClosedError => new ClosedError({ message: "The client is closed." })

/** `run` starts a fiber that ends with the client. */
export const launch = <A>(
  run: (effect: Effect.Effect<unknown>) => Fiber.RuntimeFiber<unknown>,
  { build, onBuilt, onFailed }: Life<A>,
): Launched<A> => {
  const result = Deferred.unsafeMake<A, TorError>(FiberId.none)
  let hasFailed = false
  const fail = (error: TorError): void => {
    if (hasFailed) return
    hasFailed = true
    onFailed(error)
    Deferred.unsafeDone(result, Effect.fail(error))
  }
  const life = Effect.flatMap(build(fail), (circuit) => {
    const held = onBuilt(circuit)
    Deferred.unsafeDone(result, Exit.succeed(circuit))
    return held
  }).pipe(
    Effect.scoped,
    Effect.catchAll((error) => Effect.sync(() => fail(error))),
    Effect.tapDefect((cause) => Deferred.failCause(result, cause)),
    Effect.interruptible,
  )
  const fiber = run(life)
  fiber.addObserver(() => Deferred.unsafeDone(result, Effect.failSync(clientClosed)))
  return { built: Deferred.await(result), fiber }
}
