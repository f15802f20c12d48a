/** Runs the guard algorithm, and keeps its samples in `Storage`. */
import * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import type * as BiasLedger from "../../protocol/guard/BiasLedger.ts"
import * as GuardMachine from "../../protocol/guard/GuardMachine.ts"
import * as GuardSet from "../../protocol/guard/GuardSet.ts"
import type * as PathBias from "../../protocol/guard/PathBias.ts"
import * as Universe from "../../protocol/guard/Universe.ts"
import type { NetDir } from "../../protocol/path/NetDir.ts"
import * as Rules from "../../protocol/path/Rules.ts"
import type { LinkTarget } from "../../protocol/Target.ts"
import * as Bytes from "../../spec/Bytes.ts"
import * as GuardState from "../../spec/stored/GuardState.ts"
import { DirectoryError, NoPathError, StorageError } from "../errors.ts"
import { Entropy } from "../services/Entropy.ts"
import type { Storage } from "../services/Storage.ts"
import * as StateFile from "./StateFile.ts"

/** How guards are chosen and kept. */
export interface Options {
  readonly rules?: Rules.Rules | undefined
  /** If there are any, nothing else is ever selected. */
  readonly bridges?: ReadonlyArray<LinkTarget> | undefined
  /** The name in `Storage`, without `.json`. Each network needs its own. */
  readonly name?: string | undefined
}

/** A guard for one circuit. Only the first outcome that is reported counts. */
export interface Ticket {
  /** The guard's id in its sample. */
  readonly id: string
  /** A bridge is the very object that was given. */
  readonly target: LinkTarget
  /** `undefined` for a bridge whose line has none. */
  readonly fingerprint: string | undefined
  /** The guard answered. Waits for better guards that are being tried; false means close and select again. */
  readonly succeeded: Effect.Effect<boolean>
  /** The link or the first hop failed. A failure further along is not the guard's. */
  readonly failed: Effect.Effect<void>
  /** The attempt was given up, and says nothing about the guard. */
  readonly abandoned: Effect.Effect<void>
}

/** A client's guards. */
export interface Guards {
  /** Takes in a new directory. Guards are sampled from the consensus alone. */
  readonly update: (netDir: NetDir) => Effect.Effect<void>
  /** Fails with a `DirectoryError` while the guard's microdescriptor is missing. */
  readonly select: (request: GuardMachine.Request) => Effect.Effect<Ticket, NoPathError | DirectoryError>
  /** The primary guards, best first. */
  readonly primaries: Effect.Effect<ReadonlyArray<LinkTarget>>
  /** Those of them that the next circuits will begin at, as far as is known. */
  readonly likely: Effect.Effect<ReadonlyArray<LinkTarget>>
  /** Makes every guard worth trying again, for when the network has come back. */
  readonly retryAll: Effect.Effect<void>
  /** The path-bias counts as they were last read or saved. */
  readonly pathBias: () => BiasLedger.Stored
  /** Adds to them, and saves them. */
  readonly count: (entries: ReadonlyArray<PathBias.Entry>) => Effect.Effect<void>
}

/** How often a circuit that waits for a better guard looks at the time. */
const TICK = 1000

/** How often a change is worked out anew because another process saved first. */
const MAX_CONFLICTS = 8

const refusal = (reason: GuardMachine.Refusal, guards: GuardSet.GuardSet, rules: Rules.Rules) => {
  const { universe } = guards
  if (reason === "descriptor")
    return new DirectoryError({
      message: "The guard's microdescriptor has not arrived yet.",
      retryable: true,
    })
  const noun = universe.sample === "bridges" ? "bridge" : "guard"
  const fail = (why: string) => new NoPathError({ message: `No ${noun} can be chosen: ${why}.` })
  if (reason === "excluded")
    return fail("each is ruled out for this circuit, as by its exit's family or subnet")
  if (!universe.live) return fail("none is known before the first consensus")
  let left = [...universe.candidates.values()]
  if (left.length === 0) return fail("the consensus lists none")
  for (const rule of rules.entry) {
    const before = left.length
    left = left.filter(({ target }) => !Rules.broken([rule], target))
    if (left.length === 0) return fail(`${rule.name} leaves none of the ${before} left`)
  }
  const allowed = GuardSet.sampled(guards).filter(({ id }) => universe.candidates.get(id)?.allowed)
  if (allowed.some((guard) => Universe.drops(universe, guard)))
    return fail("each has failed so many circuits that it was dropped, as the consensus asks (pb_dropguards)")
  return fail("no guard in the sample is listed and allowed, and the sample cannot grow")
}

/** Loads the stored guards. They can be selected for directory requests at once. */
export const make = (options: Options = {}): Effect.Effect<Guards, StorageError, Storage | Entropy> =>
  Effect.gen(function* () {
    const { rules = Rules.none, bridges = [], name = "guards" } = options
    const entropy = yield* Entropy
    const file = yield* StateFile.make(name, GuardState.GuardState, GuardState.VERSION)
    const lock = yield* Effect.makeSemaphore(1)
    const waiting = new Map<number, Deferred.Deferred<boolean>>()
    const stored = (yield* file.changed) ?? GuardState.empty
    let [state] = GuardMachine.start(stored, Universe.fromStored(stored, rules))
    let circuits = 0
    let warnedOfRules = false

    /** Works a step out on top of what is stored, so that processes which share a store share their guards. */
    const stepAndSave = Effect.fnUntraced(function* (event: GuardMachine.Event) {
      for (let conflicts = 0; conflicts < MAX_CONFLICTS; conflicts++) {
        const theirs = yield* file.changed
        if (theirs) state = GuardMachine.adopt(state, theirs)
        const step = GuardMachine.step(state, event)
        if (yield* file.save(step[0].guards.stored)) return step
      }
      return yield* new StorageError({ message: `Another process keeps changing ${name}.json.` })
    })

    const advance = Effect.fnUntraced(function* (input: GuardMachine.Input) {
      const event = { ...input, now: yield* Clock.currentTimeMillis, seed: entropy.bytes(32) }
      let step = GuardMachine.step(state, event)
      if (step[0].guards.stored !== state.guards.stored) {
        step = yield* Effect.catchAll(stepAndSave(event), ({ message }) =>
          Effect.as(
            Effect.logWarning(`The guards could not be saved. ${message}`),
            GuardMachine.step(state, event),
          ),
        )
      }
      state = step[0]
      for (const { _tag, circuit } of step[1]) {
        const verdict = waiting.get(circuit)
        if (verdict) yield* Deferred.succeed(verdict, _tag === "Use")
      }
      return step[1]
    })

    const dispatch = (input: GuardMachine.Input) =>
      Effect.uninterruptible(lock.withPermits(1)(advance(input)))

    const awaitVerdict = Effect.fnUntraced(function* (circuit: number, verdict: Deferred.Deferred<boolean>) {
      waiting.set(circuit, verdict)
      yield* dispatch({ _tag: "Succeeded", circuit })
      while (!(yield* Deferred.isDone(verdict))) {
        yield* Effect.timeoutOption(Effect.interruptible(Deferred.await(verdict)), TICK)
        yield* dispatch({ _tag: "Tick" })
      }
      return yield* Deferred.await(verdict)
    })

    const ticket = (
      { circuit, guard, target }: Extract<GuardMachine.Action, { _tag: "Build" }>,
      verdict: Deferred.Deferred<boolean>,
    ): Ticket => {
      let reported = false
      const once = (outcome: Effect.Effect<unknown>) =>
        Effect.suspend(() => (reported ? Effect.void : ((reported = true), Effect.asVoid(outcome))))
      const end = (_tag: "Failed" | "Abandoned") =>
        Effect.zipRight(Deferred.succeed(verdict, false), dispatch({ _tag, circuit }))
      const succeeded = awaitVerdict(circuit, verdict).pipe(
        Effect.onInterrupt(() => end("Abandoned")),
        Effect.ensuring(Effect.sync(() => waiting.delete(circuit))),
      )
      return {
        id: guard,
        target,
        fingerprint: target.rsaIdentity && Bytes.toHex(target.rsaIdentity),
        succeeded: Effect.zipRight(once(succeeded), Deferred.await(verdict)),
        failed: once(end("Failed")),
        abandoned: once(end("Abandoned")),
      }
    }

    const select = Effect.fnUntraced(function* (request: GuardMachine.Request) {
      const circuit = circuits++
      const [action] = yield* Effect.onInterrupt(dispatch({ _tag: "Select", circuit, request }), () =>
        dispatch({ _tag: "Abandoned", circuit }),
      )
      if (action?._tag === "Build") return ticket(action, yield* Deferred.make<boolean>())
      return yield* refusal(action?._tag === "Refuse" ? action.reason : "none", state.guards, rules)
    })

    const update = Effect.fnUntraced(function* (netDir: NetDir) {
      const universe =
        bridges.length > 0
          ? Universe.fromBridges(bridges, rules, netDir.params)
          : Universe.fromNetDir(netDir, rules, state.guards.stored.restricted)
      yield* dispatch({ _tag: "Listed", universe })
      if (warnedOfRules || universe.allowedShare >= netDir.params["guard-extreme-restriction-percent"] / 100)
        return
      warnedOfRules = true
      yield* Effect.logWarning("The entry rules allow very few guards, which makes this client stand out.")
    })

    yield* dispatch(
      bridges.length > 0
        ? { _tag: "Listed", universe: Universe.fromBridges(bridges, rules) }
        : { _tag: "Tick" },
    )
    return {
      update,
      select,
      primaries: Effect.sync(() => GuardSet.primaryTargets(state.guards)),
      likely: Effect.sync(() => GuardSet.likelyTargets(state.guards)),
      retryAll: Effect.asVoid(dispatch({ _tag: "RetryAll" })),
      pathBias: () => ({
        countsOf: (guard) => GuardSet.sampled(state.guards).find(({ id }) => id === guard)?.pathBias,
        parameters: state.guards.universe.parameters.pathBias,
      }),
      count: (entries) => Effect.asVoid(dispatch({ _tag: "Counted", entries })),
    }
  })
