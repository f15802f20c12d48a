/** Streams and look-ups through exits, on shared circuits, with another exit tried when one fails. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Scope from "effect/Scope"
import * as ExitAttempts from "../../protocol/client/ExitAttempts.ts"
import * as Path from "../../protocol/path/Path.ts"
import { TimeoutError, type TorError } from "../errors.ts"
import type { Connection } from "../io/Connection.ts"
import type { Built } from "./Built.ts"
import type { Core } from "./Core.ts"
import type { Host } from "./Destination.ts"
import * as ExitCircuits from "./ExitCircuits.ts"
import * as ExitRequests from "./ExitRequests.ts"
import * as Retry from "./Retry.ts"

/** What a request brings besides its destination. */
export interface Request {
  readonly isolation: string | undefined
  /** Told of each failure that is followed by another try. */
  readonly onRetry: (error: TorError) => void
}

export interface Exits {
  /** `begun` is given each stream that is tried, before it has an answer. */
  readonly connect: (
    host: Host,
    port: number,
    request: Request,
    begun: (attempt: Connection) => Effect.Effect<void>,
  ) => Effect.Effect<{ readonly connection: Connection; readonly circuit: Built }, TorError, Scope.Scope>
  readonly lookup: (
    lookup: ExitRequests.Lookup,
    request: Request,
  ) => Effect.Effect<ReadonlyArray<string>, TorError>
  readonly retire: ExitCircuits.ExitCircuits["retire"]
}

const silence = (): TorError => new TimeoutError({ message: "The exit did not answer." })

export const make = (core: Core): Effect.Effect<Exits, never, Scope.Scope> =>
  Effect.map(ExitCircuits.make(core), (circuits) => {
    const { directory, settings, world } = core

    /** `families` are the exit policies that would do, the preferred first. */
    const onSomeExit = <A>(
      doing: string,
      port: number | undefined,
      families: ReadonlyArray<ExitAttempts.Family>,
      { isolation, onRetry }: Request,
      use: (circuit: Built) => Effect.Effect<A, TorError, Scope.Scope>,
    ): Effect.Effect<A, TorError, Scope.Scope> => {
      let state = ExitAttempts.start<TorError>(families)
      const step = (event: ExitAttempts.Event<TorError>): ExitAttempts.Action<TorError> | undefined => {
        const [next, actions] = ExitAttempts.step(state, event)
        state = next
        return actions[0]
      }

      const attempt = Effect.gen(function* () {
        const view = yield* directory.ready
        const { bridges, hops } = settings
        const next = step({
          _tag: "Next",
          hasExit: (family, otherThan) =>
            Either.isRight(Path.exit(view.selector, world.rng, { port, family, otherThan, hops, bridges })),
        }) as Exclude<ExitAttempts.Action<TorError>, { _tag: "Retire" }>
        if (next._tag === "GiveUp") return yield* Effect.fail(next.failure)

        const { family, otherThan, timeout } = next
        const { circuit, exit, retire } = yield* circuits.lease(view, { port, family, isolation, otherThan })
        const wasSent = !circuit.failure()
        return yield* use(circuit).pipe(
          Effect.timeoutFail({ duration: timeout, onTimeout: silence }),
          Effect.tapError((failure) =>
            Effect.sync(() => step({ _tag: "Failed", exit, failure, wasSent }) && retire()),
          ),
        )
      })

      const again = (error: TorError): boolean => ExitAttempts.goesOn(state, error) && (onRetry(error), true)
      const persist = Retry.persist(world, { doing, timeout: settings.timeouts.connect, again }, attempt)
      // The bootstrap has a deadline and an error of its own.
      return Effect.flatMap(directory.ready, (first) =>
        // The few exits to a rare port may be among the relays whose microdescriptors have yet to come.
        Effect.catchTag(persist, "NoPathError", (error) =>
          Effect.flatMap(directory.complete, (view) => (view === first ? Effect.fail(error) : persist)),
        ),
      )
    }

    return {
      connect: (host, port, request, begun) =>
        Effect.suspend(() =>
          onSomeExit(
            "Connecting",
            port,
            host.kind === "ipv4" || host.kind === "ipv6" ? [host.kind] : ["ipv4", "ipv6"],
            request,
            (circuit) =>
              Effect.flatMap(ExitRequests.begin(circuit, host, port), ({ connected, connection }) =>
                Effect.as(Effect.zipRight(begun(connection), connected), { connection, circuit }),
              ),
          ),
        ),
      lookup: (lookup, request) =>
        typeof lookup === "function"
          ? Effect.scoped(
              Effect.suspend(() => onSomeExit("The look-up", undefined, ["ipv4", "ipv6"], request, lookup)),
            ).pipe(Effect.flatMap(ExitRequests.nonEmpty))
          : Effect.succeed(lookup),
      retire: circuits.retire,
    }
  })
