/** Streams and look-ups through exits, on shared circuits, with another exit tried when one fails. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Scope from "effect/Scope"
import { isCut } from "../../protocol/Failure.ts"
import * as Path from "../../protocol/path/Path.ts"
import type { LinkTarget } from "../../protocol/Target.ts"
import type { EndReason } from "../../spec/Reason.ts"
import type { Connection } from "../Connection.ts"
import { TimeoutError, type TorError } from "../errors.ts"
import type { Built } from "./Builder.ts"
import type { Core } from "./Core.ts"
import type { Host } from "./Destination.ts"
import * as ExitCircuits from "./ExitCircuits.ts"
import * as ExitRequests from "./ExitRequests.ts"
import * as Retry from "./Retry.ts"

/** How long each exit in turn has to answer: C tor's schedule, and then longer for a slow destination. */
const ANSWER_TIMEOUTS = [10_000, 10_000, 15_000, 30_000]

/**
 * How often a request may be refused, or lose its circuit once sent. With no limit, an exit could have
 * circuit after circuit built until one passes a middle of its own, which then sees the guard.
 */
const MAX_REFUSALS = 3

/** The destination itself has spoken, so another exit would hear the same. */
const FINAL: ReadonlyArray<EndReason> = ["CONNECTREFUSED", "CONNRESET", "DONE"]

/** These tell of one destination; other reasons tell that the exit is unwell. */
const OF_DESTINATION: ReadonlyArray<EndReason> = [
  ...FINAL,
  "EXITPOLICY",
  "RESOLVEFAILED",
  "NOROUTE",
  "TIMEOUT",
  "MISC",
]

/** One request's way through Tor. */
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

export const make = (core: Core): Effect.Effect<Exits, never, Scope.Scope> =>
  Effect.map(ExitCircuits.make(core), (circuits) => {
    const { directory, settings, world } = core

    /** `families` are the exit policies that would do, the preferred first. */
    const onSomeExit = <A>(
      doing: string,
      port: number | undefined,
      families: ReadonlyArray<"ipv4" | "ipv6">,
      { isolation, onRetry }: Request,
      use: (circuit: Built) => Effect.Effect<A, TorError, Scope.Scope>,
    ): Effect.Effect<A, TorError, Scope.Scope> => {
      const failedExits: Array<LinkTarget> = []
      const refusals: Array<TorError> = []
      let preferred = families
      let silences = 0
      let cuts = 0
      let noneLeft = false

      const attempt = Effect.gen(function* () {
        const view = yield* directory.ready
        const offered = (otherThan: ReadonlyArray<LinkTarget>) =>
          preferred.find((family) =>
            Either.isRight(
              Path.exit(view.selector, world.rng, {
                port,
                family,
                otherThan,
                hops: settings.hops,
                bridges: settings.bridges,
              }),
            ),
          )
        let family = preferred.length > 1 || failedExits.length > 0 ? offered(failedExits) : preferred[0]
        if (!family && failedExits.length > 0) {
          // Every exit that could serve has been tried: a refusal stands, and a silence or a cut may have been the path's.
          if ((noneLeft = refusals.length >= failedExits.length)) return yield* Effect.fail(refusals.at(-1)!)
          failedExits.length = 0
          family = offered([])
        }
        const lease = yield* circuits.lease(view, {
          port,
          family: family ?? families[0],
          isolation,
          otherThan: failedExits,
        })
        const duration = ANSWER_TIMEOUTS[Math.min(silences, ANSWER_TIMEOUTS.length - 1)]!
        const onTimeout = (): TorError => (
          silences++,
          new TimeoutError({ message: "The exit did not answer." })
        )
        const isSent = !lease.circuit.failure()
        return yield* Effect.tapError(
          Effect.timeoutFail(use(lease.circuit), { duration, onTimeout }),
          (error) =>
            Effect.sync(() => {
              if (error._tag !== "StreamError" || !OF_DESTINATION.includes(error.reason)) lease.retire()
              const wasCut = isSent && isCut(error)
              if (wasCut) cuts++
              if (wasCut || error._tag === "StreamError" || error._tag === "TimeoutError")
                failedExits.push(lease.exit)
              if (error._tag !== "StreamError") return
              refusals.push(error)
              // The name may have IPv6 addresses only.
              if (error.reason === "RESOLVEFAILED" || error.reason === "EXITPOLICY")
                preferred = families.toReversed()
            }),
        )
      })

      const again = (error: TorError): boolean => {
        const isWorthIt =
          refusals.length + cuts < MAX_REFUSALS &&
          (error._tag === "StreamError" ? !FINAL.includes(error.reason) && !noneLeft : error.retryable)
        if (isWorthIt) onRetry(error)
        return isWorthIt
      }
      const persist = Retry.persist(world, { doing, timeout: settings.timeouts.connect, again }, attempt)
      // The bootstrap has a deadline and an error of its own.
      return Effect.flatMap(directory.ready, (first) =>
        // The few exits to a rare port may be among the relays that are still to be described.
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
