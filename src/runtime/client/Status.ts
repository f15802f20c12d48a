/** What a client tells of itself: status events, which also feed its logs and metrics. */
import * as Effect from "effect/Effect"
import * as FiberRef from "effect/FiberRef"
import * as LogLevel from "effect/LogLevel"
import * as Metric from "effect/Metric"
import * as MetricBoundaries from "effect/MetricBoundaries"
import * as Runtime from "effect/Runtime"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { Progress } from "../directory/Progress.ts"

/** A subscriber that falls this far behind loses the oldest events. */
const BUFFER = 4096

const BYTES_INTERVAL = 1000

/** Bytes on all of the client's links since it started, inside TLS. */
export interface Traffic {
  readonly sent: number
  readonly received: number
}

/** Something that happened in a client. Ids count up from 1, and are not those on the wire. */
export type StatusEvent =
  | ({ readonly _tag: "Bootstrap" } & Progress)
  | {
      readonly _tag: "Circuit"
      readonly id: number
      readonly state: "built" | "failed" | "closed"
      /** The fingerprints of the hops, as far as they were chosen. */
      readonly path: ReadonlyArray<string>
      /** The relay cipher of the last hop, once it is built. */
      readonly cipher?: "cgo" | "tor1" | undefined
      /** If it is a leg of a conflux set: a number that the set's legs share. */
      readonly conflux?: number | undefined
      /** How long the build took, in ms. */
      readonly duration?: number | undefined
      readonly reason?: string | undefined
    }
  | {
      readonly _tag: "Stream"
      readonly id: number
      readonly state: "connected" | "retrying" | "failed" | "closed"
      readonly circuit?: number | undefined
      /** That of the request for which the stream was opened. */
      readonly label?: string | undefined
      /** Only with `logDestinations`. */
      readonly destination?: string | undefined
      readonly reason?: string | undefined
    }
  /** Too few of a guard's recent circuits have succeeded. It comes once for each level, as things get worse. */
  | {
      readonly _tag: "PathBias"
      /** The fingerprint of the guard or bridge. */
      readonly guard: string
      /** Whether the circuits fail in being built or in being used, and whether they are conflux legs. */
      readonly stage: "build" | "use" | "legBuild" | "legUse"
      readonly level: "notice" | "warn" | "extreme"
      readonly attempts: number
      readonly successes: number
      /** Whether the guard is no longer used, which is up to the consensus. */
      readonly dropped: boolean
    }
  /** Work on an onion service's puzzle: when it starts, once a second, and when it ends. */
  | {
      readonly _tag: "ProofOfWork"
      readonly state: "solving" | "solved" | "abandoned"
      readonly effort: number
      /** The attempts so far, and how many it takes on average. Luck may make it several times that. */
      readonly attempts: number
      readonly expectedAttempts: number
      /** How long it has taken, in ms. */
      readonly duration: number
      /** Only with `logDestinations`. */
      readonly destination?: string | undefined
    }
  /** Once a second, while there is traffic. */
  | ({ readonly _tag: "Bytes" } & Traffic)

export interface Status {
  readonly emit: (event: StatusEvent) => void
  /** Starts with the latest `Bootstrap`, and ends with the client. */
  readonly events: Stream.Stream<StatusEvent>
}

const measure = (event: StatusEvent): void => {
  if (event._tag !== "Circuit" && event._tag !== "Stream") return
  const counter = Metric.counter(event._tag === "Circuit" ? "tor_circuits" : "tor_streams", {
    incremental: true,
  })
  Metric.tagged(counter, "state", event.state).unsafeUpdate(1, [])
  if (event._tag === "Circuit" && event.duration !== undefined) {
    Metric.histogram(
      "tor_circuit_build_ms",
      MetricBoundaries.exponential({ start: 25, factor: 2, count: 12 }),
    ).unsafeUpdate(event.duration, [])
  }
}

const describe = (event: StatusEvent): string => {
  if (event._tag === "Bootstrap") return event.message
  if (event._tag === "Bytes") return `${event.sent} bytes sent, ${event.received} received`
  if (event._tag === "PathBias") return `Path bias of ${event.guard} in ${event.stage}: ${event.level}`
  const destination = event._tag !== "Circuit" && event.destination ? ` to ${event.destination}` : ""
  if (event._tag === "ProofOfWork")
    return `Proof of work${destination} at effort ${event.effort}: ${event.state}, ${event.attempts} attempts`
  return `${event._tag} ${event.id}${destination} ${event.state}${event.reason ? `: ${event.reason}` : ""}`
}

export const make = (traffic: () => Traffic): Effect.Effect<Status, never, Scope.Scope> =>
  Effect.gen(function* () {
    const run = Runtime.runFork(yield* Effect.runtime<never>())
    const isLogged = LogLevel.lessThanEqual(
      yield* FiberRef.get(FiberRef.currentMinimumLogLevel),
      LogLevel.Debug,
    )
    const subscribers = new Set<{
      readonly single: (event: StatusEvent) => unknown
      readonly end: () => void
    }>()
    let bootstrap: StatusEvent | undefined
    let closed = false
    yield* Effect.addFinalizer(() =>
      Effect.sync(() => {
        closed = true
        for (const subscriber of subscribers) subscriber.end()
      }),
    )

    const reportTraffic = (report: (event: StatusEvent) => unknown) =>
      Effect.gen(function* () {
        for (let last = traffic(); ;) {
          yield* Effect.sleep(BYTES_INTERVAL)
          const now = traffic()
          if (now.sent !== last.sent || now.received !== last.received)
            report({ _tag: "Bytes", ...(last = now) })
        }
      })

    return {
      emit: (event) => {
        if (event._tag === "Bootstrap") bootstrap = event
        measure(event)
        if (isLogged) run(Effect.logDebug(describe(event)))
        for (const subscriber of subscribers) subscriber.single(event)
      },
      events: Stream.asyncPush<StatusEvent>(
        (subscriber) =>
          Effect.gen(function* () {
            if (bootstrap) subscriber.single(bootstrap)
            if (closed) subscriber.end()
            subscribers.add(subscriber)
            yield* Effect.addFinalizer(() => Effect.sync(() => subscribers.delete(subscriber)))
            yield* Effect.forkScoped(Effect.interruptible(reportTraffic((event) => subscriber.single(event))))
          }),
        { bufferSize: BUFFER, strategy: "sliding" },
      ),
    }
  })
