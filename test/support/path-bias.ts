/** What the path-bias scenarios share: a network, a client whose reports are kept, and ways to spoil a cell. */
import * as Effect from "effect/Effect"
import * as ExecutionStrategy from "effect/ExecutionStrategy"
import * as Exit from "effect/Exit"
import * as Logger from "effect/Logger"
import * as Scope from "effect/Scope"
import { expect } from "vitest"
import { echo, watch } from "./scenario.ts"

export const SEEDS = [1, 2]
export const ONE_GUARD = { "guard-n-primary-guards-to-use": 1 }
export const PADDED = { nf_ito_low: 1500, nf_ito_high: 9500 }
export const UNPADDED = { nf_ito_low: 0, nf_ito_high: 0 }

/** Thresholds that few circuits reach. */
export const EARLY = { ...ONE_GUARD, ...UNPADDED, pb_mincircs: 10, pb_minuse: 5 }

/** Any failure at all is reported. */
export const STRICT = { ...EARLY, pb_mincircs: 5, pb_minuse: 3, pb_noticepct: 100, pb_noticeusepct: 100 }

/** Its guards are no exits, so that no choice of exit brings another into use. */
export const relays = [
  ...Array(4).fill({ exitPolicy: "reject *:*" }),
  ...Array(6).fill({ flags: ["Fast", "Stable"] }),
]

export const hosts = { "silent.example": () => new Response() }

export const start = (sim, machine, options = {}) =>
  Effect.gen(function* () {
    const scope = yield* Scope.fork(yield* Effect.scope, ExecutionStrategy.sequential)
    const log: Array<string> = []
    const logger = Logger.make(
      ({ logLevel, message }) => void log.push(`${logLevel.label} ${String(message)}`),
    )
    const tor: any = yield* sim
      .client({ machine, prebuild: false, conflux: false, ...options })
      .pipe(Scope.extend(scope), Effect.provide(Logger.replace(Logger.defaultLogger, logger)))
    const seen = yield* watch(tor)
    let keys = 0
    return {
      tor,
      seen,
      log,
      close: Scope.close(scope, Exit.void),
      guard: Effect.map(Effect.scoped(tor.circuit({ hops: 1 })), (it: any) => it.path()[0] as string),
      /** One request on a circuit of its own. */
      request: Effect.suspend(() => Effect.either(echo(tor, { isolation: `${keys++}` }))),
      reports: () => seen.events.filter(({ _tag }) => _tag === "PathBias"),
    }
  }) as Effect.Effect<any>

export const destroyed = ({ circuitId }) => [{ _tag: "Destroy", circuitId, reason: "DESTROYED" }]
export const tagged = (cell) => [{ ...cell, body: cell.body.map((byte, at) => byte ^ Number(at === 100)) }]
export const dropped = () => []

export const until = (isDone: () => boolean, step, most = 400) =>
  Effect.gen(function* () {
    for (let steps = 0; !isDone(); steps++) {
      expect(steps).toBeLessThan(most)
      yield* step
    }
  })

export const levels = (client, stage: string) =>
  client.reports().flatMap((event) => (event.stage === stage ? [event.level] : []))
