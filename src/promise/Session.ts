/** Runs Effects on a Layer for callers who use promises. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as ExecutionStrategy from "effect/ExecutionStrategy"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Runtime from "effect/Runtime"
import * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { ClosedError } from "../runtime/errors.ts"
import { errorOf } from "../runtime/io/Causes.ts"

/** Something to close, by a call or with `await using`. Closing twice is harmless. */
export interface Closable {
  close(): Promise<void>
  [Symbol.asyncDispose](): Promise<void>
}

/** Both ways to close, from one function. */
export const closable = (close: () => Promise<void>): Closable => ({ close, [Symbol.asyncDispose]: close })

/** A Layer that has been built. Its promises reject with the typed error itself, or the signal's reason. */
export interface Session<R> {
  /** What the Effect leaves in its Scope lasts until the session closes. */
  readonly run: <A, E>(effect: Effect.Effect<A, E, R | Scope.Scope>, signal?: AbortSignal) => Promise<A>
  /** Runs the Effect in a Scope of its own, which `close` or the end of the session closes. */
  readonly open: <A, E>(
    effect: Effect.Effect<A, E, R | Scope.Scope>,
    signal?: AbortSignal,
  ) => Promise<{ readonly value: A; readonly close: () => Promise<void> }>
  /** The Stream starts at the first `next`, and ends when the session closes. */
  readonly iterate: <A, E>(stream: Stream.Stream<A, E, R>, signal?: AbortSignal) => AsyncIterableIterator<A>
  readonly close: () => Promise<void>
}

const closedError = (): ClosedError => new ClosedError({ message: "The client has been closed." })

const settle = async <A, E>(running: Promise<Exit.Exit<A, E>>, signal?: AbortSignal): Promise<A> => {
  const exit = await running
  if (Exit.isSuccess(exit)) return exit.value
  signal?.throwIfAborted()
  throw Cause.isInterruptedOnly(exit.cause) ? closedError() : errorOf(exit.cause)
}

const closer = (scope: Scope.CloseableScope, runtime: Runtime.Runtime<never>): (() => Promise<void>) => {
  let closing: Promise<void> | undefined
  return () => (closing ??= Runtime.runPromise(runtime, Scope.close(scope, Exit.void)))
}

/** Builds a Layer. If that fails, nothing is left running. */
export const start = async <R, E>(layer: Layer.Layer<R, E>, signal?: AbortSignal): Promise<Session<R>> => {
  signal?.throwIfAborted()
  const root = Effect.runSync(Scope.make())
  const built = Scope.extend(Layer.toRuntime(layer), root).pipe(
    Effect.onError((cause) => Scope.close(root, Exit.failCause(cause))),
  )
  const runtime = await settle(Effect.runPromiseExit(built, { signal }), signal)
  const closeRoot = closer(root, runtime)
  let closed = false
  const running = new Set<Fiber.RuntimeFiber<unknown, unknown>>()

  const runIn = async <A, E2>(
    scope: Scope.Scope,
    effect: Effect.Effect<A, E2, R | Scope.Scope>,
    abort?: AbortSignal,
  ): Promise<A> => {
    abort?.throwIfAborted()
    if (closed) throw closedError()
    const fiber = Runtime.runFork(runtime, Scope.extend(effect, scope))
    const interrupt = (): void => fiber.unsafeInterruptAsFork(fiber.id())
    running.add(fiber)
    abort?.addEventListener("abort", interrupt)
    return settle(new Promise<Exit.Exit<A, E2>>((resolve) => fiber.addObserver(resolve)), abort).finally(
      () => {
        running.delete(fiber)
        abort?.removeEventListener("abort", interrupt)
      },
    )
  }

  const open: Session<R>["open"] = async (effect, abort) => {
    const scope = Effect.runSync(Scope.fork(root, ExecutionStrategy.sequential))
    const close = closer(scope, runtime)
    try {
      return { value: await runIn(scope, effect, abort), close }
    } catch (error) {
      await close()
      throw error
    }
  }

  async function* iterate<A, E2>(
    stream: Stream.Stream<A, E2, R>,
    abort?: AbortSignal,
  ): AsyncIterableIterator<A> {
    const { value: pull, close } = await open(Stream.toPull(stream))
    const next = Effect.catchAll(pull, Option.match({ onNone: () => Effect.void, onSome: Effect.fail }))
    try {
      for (let chunk; (chunk = await runIn(root, next, abort));) yield* chunk
    } catch (error) {
      if (!closed) throw error
    } finally {
      await close()
    }
  }

  return {
    run: (effect, abort) => runIn(root, effect, abort),
    open,
    iterate,
    close: async () => {
      closed = true
      // Calls in flight end before what they use does.
      await Effect.runPromise(Fiber.interruptAll([...running]))
      await closeRoot()
    },
  }
}
