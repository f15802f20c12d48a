/** The hops of a circuit that the user asks for: which are named, which are drawn, and how often to try. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { isResourceLimit } from "../../protocol/Failure.ts"
import * as Nickname from "../../protocol/path/Nickname.ts"
import * as Path from "../../protocol/path/Path.ts"
import * as Fingerprint from "../../spec/document/Fingerprint.ts"
import { shown } from "../../spec/Printable.ts"
import type { View } from "../directory/Directory.ts"
import type { InputError, TorError } from "../errors.ts"
import { chosen, type Plan } from "./Plan.ts"
import type { Core } from "./Core.ts"
import { planFor } from "./ExitCircuits.ts"
import { asOptions, asText, asTexts, inRange, invalid, MAX_HOPS } from "./Options.ts"

/**
 * Without a limit, a named exit could fail build after build until one goes through a middle relay of its
 * own, which sees our guard.
 */
const MAX_FAILED_BUILDS = 3

/** Which circuit to build: by default one like the client's own. */
export interface CircuitOptions {
  /** Its length, from 1 to 8. One hop is the guard alone, which serves directory streams only. */
  readonly hops?: number | undefined
  /** A port that the exit must allow. */
  readonly port?: number | undefined
  /** The exit's fingerprint, or a nickname that only it has. The client's rules hold for it, and choose the other hops. */
  readonly exit?: string | undefined
  /** The fingerprints of all its hops instead. The first takes the guard's place; with bridges, all follow a bridge. */
  readonly path?: ReadonlyArray<string> | undefined
}

/** The plan of each attempt, and whether a failure is followed by another. */
export interface Choice {
  readonly plan: (view: View) => Effect.Effect<Plan, TorError>
  readonly again: (error: TorError) => boolean
}

const check = (options: CircuitOptions): Either.Either<CircuitOptions, InputError> =>
  Either.gen(function* () {
    const { exit, hops, path, port } = yield* asOptions("A circuit's options", options)
    if (hops !== undefined) yield* inRange("hops", hops, 1, MAX_HOPS)
    if (port !== undefined) yield* inRange("The port", port, 1, 65535)
    if (path !== undefined && path !== null)
      yield* inRange("The length of a path", (yield* asTexts("path", path)).length, 1, MAX_HOPS)
    if (exit === undefined) return options
    if (!Fingerprint.parse(yield* asText("exit", exit)) && !Nickname.isNickname(exit))
      return yield* invalid(`exit must be a relay's fingerprint or nickname, not ${shown(exit)}.`)
    if (path) return yield* invalid("Give exit or path, not both: the last hop of a path is its exit.")
    if (hops === 1)
      return yield* invalid("A circuit with an exit needs 2 hops or more: the first is the guard.")
    return options
  })

const pinned = ({ settings }: Core, path: ReadonlyArray<string>): Choice => ({
  plan: ({ selector }) =>
    settings.bridges.length > 0
      ? Effect.succeed({ forStreams: true, rest: (bridge) => Path.pinned(selector, path, [bridge]) })
      : Effect.map(chosen(Path.pinned(selector, path)), ([first, ...rest]) => ({
          forStreams: true,
          isNamed: true,
          first,
          rest: () => Either.right(rest),
        })),
  again: () => false,
})

const toExit = (core: Core, fingerprint: string, demand: Path.Demand): Choice => {
  let failed = 0
  return {
    plan: (view) =>
      Effect.gen(function* () {
        const exit = yield* chosen(
          Path.namedExit(view.selector, fingerprint, yield* core.guards.primaries, demand),
        )
        return { ...planFor(core, view, exit, demand), isNamed: true }
      }),
    again: (error) => {
      if (error._tag === "CircuitError" && !isResourceLimit(error)) failed++
      return error.retryable && failed < MAX_FAILED_BUILDS
    },
  }
}

const drawn = (core: Core, demand: Path.Demand): Choice => ({
  plan: (view) =>
    demand.hops === 1
      ? Effect.succeed({ forStreams: true, rest: () => Either.right([]) })
      : Effect.map(
          chosen(Path.exit(view.selector, core.world.rng, { ...demand, bridges: core.settings.bridges })),
          (exit) => planFor(core, view, exit, demand),
        ),
  again: (error) => error.retryable,
})

/** Checks the options at once, and then waits for the directory. */
export const choose = (core: Core, options: CircuitOptions): Effect.Effect<Choice, TorError> =>
  Effect.gen(function* () {
    const { exit, hops = core.settings.hops, path, port } = yield* check(options)
    // The relays that are asked for may be among those whose microdescriptors have yet to come.
    const { selector } = yield* exit || path || port ? core.directory.complete : core.directory.ready
    if (path) return pinned(core, path)
    if (exit) return toExit(core, yield* chosen(Path.identify(selector, exit)), { hops, port })
    return drawn(core, { hops, port })
  })
