/**
 * Which guard a circuit goes through, and whether it may be used once built (guard-spec §4.6 to §4.9). A
 * first hop sees the client's address, and a client that chose one anew for each circuit would soon pick a
 * hostile one. So it keeps to a few primary guards, and uses a circuit through any other only when all better
 * guards are down.
 */
import type { GuardState, SampledGuard } from "../../spec/stored/GuardState.ts"
import { none, type Transition } from "../Machine.ts"
import type { Hidden, Opaque } from "../Opaque.ts"
import * as Rng from "../Rng.ts"
import type { LinkTarget } from "../Target.ts"
import * as GuardSet from "./GuardSet.ts"
import type * as PathBias from "./PathBias.ts"
import * as Reachability from "./Reachability.ts"
import * as Universe from "./Universe.ts"

/** What a circuit asks of its guard. */
export interface Request {
  /** A one-hop directory circuit needs no descriptor of its guard. */
  readonly usage: "data" | "directory"
  /**
   * Guards that will not do for this circuit: those in its exit's family or subnet, or caches that gave a bad
   * answer.
   */
  readonly excluding?: ((guard: LinkTarget) => boolean) | undefined
  /** @internal Guards to pass over for another that is in use. It never brings a further guard into use. */
  readonly avoiding?: ((guard: LinkTarget) => boolean) | undefined
  /** @internal Refuses rather than go beyond the primary guards, or retry one that is down. */
  readonly isPrimaryOnly?: boolean | undefined
}

/**
 * A circuit that is neither in use nor discarded yet. Its states are those of §4.6: `usable_on_completion`,
 * `usable_if_no_better_guard` and `waiting_for_better_guard`.
 */
interface Circuit {
  readonly _tag: "UsableOnCompletion" | "UsableIfNoBetterGuard" | "WaitingForBetterGuard"
  readonly guard: string
  readonly request: Request
  readonly since: number
}

/** The guards, and the circuits that are being built through them. */
export interface State extends Opaque<"Guards"> {
  /** @internal */
  readonly guards: GuardSet.GuardSet
  /** @internal */
  readonly circuits: ReadonlyMap<number, Circuit>
  /** @internal When a guard last answered. */
  readonly lastOnInternet: number
}

/** What happened. The caller numbers its circuits. */
export type Input =
  | { readonly _tag: "Listed"; readonly universe: Universe.Universe }
  | { readonly _tag: "Select"; readonly circuit: number; readonly request: Request }
  | { readonly _tag: "Succeeded" | "Failed" | "Abandoned"; readonly circuit: number }
  | { readonly _tag: "RetryAll" | "Tick" }
  | Hidden<{
      readonly _tag: "Counted"
      /** @internal */
      readonly entries: ReadonlyArray<PathBias.Entry>
    }>

/** An input, with the time and 32 fresh random bytes. */
export type Event = Input & { readonly now: number; readonly seed: Uint8Array }

/** Why there is no guard: none is known and allowed, all are excluded, or a descriptor has yet to come. */
export type Refusal = "none" | "excluded" | "descriptor"

/** What the caller is to do. It also saves `storedOf(state)` when that changes. */
export type Action =
  | {
      readonly _tag: "Build"
      readonly circuit: number
      readonly target: LinkTarget
      /** @internal Its id in the sample. */
      readonly guard: string
    }
  | { readonly _tag: "Refuse"; readonly circuit: number; readonly reason: Refusal }
  | { readonly _tag: "Use" | "Discard"; readonly circuit: number }

/** The next state, and what to do. */
export type Step = Transition<State, Action>

/** A circuit of which nothing is heard for this long is forgotten, and says nothing about its guard. */
const MAX_BUILD_TIME = 10 * 60_000

/** The guards at start-up. */
export const start = (stored: GuardState, universe: Universe.Universe): Step => [
  {
    guards: { stored, universe, reachability: new Map(), primary: [] },
    circuits: new Map(),
    lastOnInternet: -Infinity,
  },
  none,
]

/** What to keep between runs. It is the same object until a step changes it. */
export const storedOf = (state: State): GuardState => state.guards.stored

/** Takes over the samples that another process has stored, and with them its primary guards. */
export const adopt = (state: State, stored: GuardState): State => ({
  ...state,
  guards: { ...state.guards, stored, primary: [] },
})

const withCircuit = (state: State, number: number, circuit: Circuit | undefined): State => {
  const circuits = new Map(state.circuits)
  if (circuit) circuits.set(number, circuit)
  else circuits.delete(number)
  return { ...state, circuits }
}

const retry = (state: State, which: (id: string) => boolean): State => ({
  ...state,
  guards: GuardSet.mapReachability(state.guards, (known, id) =>
    which(id) ? Reachability.retried(known) : known,
  ),
})

const isExcluded = ({ guards }: State, request: Request, guard: SampledGuard): boolean =>
  request.excluding?.(Universe.targetOf(guards.universe, guard)) ?? false

const lacksDescriptor = ({ guards }: State, request: Request, { id }: SampledGuard): boolean =>
  request.usage === "data" && !guards.universe.candidates.get(id)?.described

/** When the oldest open attempt on a guard of unknown reachability began. */
const pendingSince = (state: State, id: string): number | undefined =>
  GuardSet.reachabilityOf(state.guards, id)._tag === "Maybe"
    ? [...state.circuits.values()].find(({ guard }) => guard === id)?.since
    : undefined

/** The guards, best first, that are not known to be down and could serve a request. */
const contenders = (state: State, request: Request): ReadonlyArray<SampledGuard> =>
  GuardSet.preferred(state.guards).filter(
    (guard) =>
      !GuardSet.isDown(state.guards, guard.id) &&
      !isExcluded(state, request, guard) &&
      // To pass over a primary guard would let a cache steer us, by withholding its descriptor (§4.12).
      (state.guards.primary.includes(guard.id) || !lacksDescriptor(state, request, guard)),
  )

/**
 * The primary guards in use. For data, an excluded guard keeps its place among them, so that
 * the choice of an exit does not bring a further guard into use while another will do.
 */
const inUse = (state: State, request: Request, primaries: ReadonlyArray<SampledGuard>) => {
  const { guards } = state
  const { forData, forDirectory } = guards.universe.parameters
  if (request.usage === "directory") return primaries.slice(0, forDirectory)
  const first = guards.primary.filter((id) => !GuardSet.isDown(guards, id)).slice(0, forData)
  const allowed = primaries.filter(({ id }) => first.includes(id))
  return allowed.length > 0 ? allowed : primaries.slice(0, 1)
}

const choose = (state: State, request: Request, rng: Rng.Rng): SampledGuard | Refusal => {
  const guards = contenders(state, request)
  const primaries = guards.filter(({ id }) => state.guards.primary.includes(id))
  if (primaries.length > 0) {
    const ready = inUse(state, request, primaries).filter((guard) => !lacksDescriptor(state, request, guard))
    const willing = ready.filter(
      (guard) => !request.avoiding?.(Universe.targetOf(state.guards.universe, guard)),
    )
    return Rng.pick(rng, willing.length > 0 ? willing : ready) ?? "descriptor"
  }
  const guard = guards.find(({ id }) => pendingSince(state, id) === undefined) ?? guards[0]
  if (guard) return guard
  const filtered = GuardSet.filtered(state.guards)
  if (filtered.length === 0) return "none"
  return filtered.every((guard) => isExcluded(state, request, guard)) ? "excluded" : "descriptor"
}

const select = (before: State, circuit: number, request: Request, rng: Rng.Rng, now: number): Step => {
  const isPrimary = ({ id }: SampledGuard): boolean => before.guards.primary.includes(id)
  if (request.isPrimaryOnly && !contenders(before, request).some(isPrimary))
    return [before, [{ _tag: "Refuse", circuit, reason: "excluded" }]]
  // When every guard is down, the fault is more likely ours: start again from the top.
  const state = contenders(before, request).length > 0 ? before : retry(before, () => true)
  const guard = choose(state, request, rng)
  if (typeof guard === "string") return [before, [{ _tag: "Refuse", circuit, reason: guard }]]
  const _tag = isPrimary(guard) ? "UsableOnCompletion" : "UsableIfNoBetterGuard"
  return [
    withCircuit(state, circuit, { _tag, guard: guard.id, request, since: now }),
    [{ _tag: "Build", circuit, target: Universe.targetOf(state.guards.universe, guard), guard: guard.id }],
  ]
}

/** A guard is confirmed only here, so that one which merely answered first does not become primary. */
const use = (state: State, number: number, { guard }: Circuit, rng: Rng.Rng, now: number): Step => [
  { ...withCircuit(state, number, undefined), guards: GuardSet.confirm(state.guards, guard, rng, now) },
  [{ _tag: "Use", circuit: number }],
]

const discard = (state: State, circuit: number): Step => [
  withCircuit(state, circuit, undefined),
  [{ _tag: "Discard", circuit }],
]

const succeeded = (before: State, number: number, rng: Rng.Rng, now: number): Step => {
  const circuit = before.circuits.get(number)
  if (!circuit) return discard(before, number)
  const guards = GuardSet.mapReachability(before.guards, (known, id) =>
    id === circuit.guard ? { _tag: "Yes" } : known,
  )
  const state = { ...before, guards, lastOnInternet: now }
  if (circuit._tag === "UsableOnCompletion") return use(state, number, circuit, rng, now)
  // After a long silence the primary guards may have failed only because we were offline.
  const wasOffline = now - before.lastOnInternet > guards.universe.parameters.internetLikelyDown
  const checked = wasOffline ? retry(state, (id) => guards.primary.includes(id)) : state
  return [withCircuit(checked, number, { ...circuit, _tag: "WaitingForBetterGuard", since: now }), []]
}

const failed = (state: State, number: number, now: number): State => {
  const guard = state.circuits.get(number)?.guard
  const guards = GuardSet.mapReachability(state.guards, (known, id) =>
    id === guard ? Reachability.failed(known, now) : known,
  )
  return { ...withCircuit(state, number, undefined), guards }
}

/**
 * Decides on a circuit that waits for a better guard (§4.9). It is used once every better guard is down or,
 * if not primary, slow to answer. It waits only for attempts under way. If a better guard is up, or is due a
 * try that nobody is making, the circuit is discarded, and the caller's next one goes through that guard.
 */
const verdict = (state: State, circuit: Circuit, now: number): "use" | "wait" | "discard" => {
  const { primary, universe } = state.guards
  if (primary.includes(circuit.guard)) return "use"
  const guards = contenders(state, circuit.request)
  const rank = guards.findIndex(({ id }) => id === circuit.guard)
  const better = guards.slice(0, rank).map(({ id }) => ({ id, since: pendingSince(state, id) }))
  if (rank < 0 || better.some(({ since }) => since === undefined)) return "discard"
  const { connectTimeout } = universe.parameters
  return better.some(({ id, since }) => primary.includes(id) || now - since! < connectTimeout)
    ? "wait"
    : "use"
}

const review = (before: State, rng: Rng.Rng, now: number): Step => {
  let state = before
  const actions: Array<Action> = []
  for (const [number, circuit] of before.circuits) {
    const waiting = circuit._tag === "WaitingForBetterGuard"
    const stale =
      now - circuit.since >= (waiting ? state.guards.universe.parameters.idleTimeout : MAX_BUILD_TIME)
    const outcome = stale ? "discard" : waiting ? verdict(state, circuit, now) : "wait"
    if (outcome === "wait") continue
    const [next, taken] = outcome === "use" ? use(state, number, circuit, rng, now) : discard(state, number)
    state = next
    actions.push(...taken)
  }
  return [state, actions]
}

const apply = (state: State, event: Event, rng: Rng.Rng): Step => {
  switch (event._tag) {
    case "Select":
      return select(state, event.circuit, event.request, rng, event.now)
    case "Succeeded":
      return succeeded(state, event.circuit, rng, event.now)
    case "Failed":
      return [failed(state, event.circuit, event.now), []]
    case "Abandoned":
      return [withCircuit(state, event.circuit, undefined), []]
    case "RetryAll":
      return [retry(state, () => true), []]
    case "Listed":
    case "Counted":
    case "Tick":
      return [state, []]
  }
}

/** One step. While a circuit waits for its `Use` or `Discard`, send a `Tick` about once a second. */
export const step = (state: State, event: Event): Step => {
  const { now } = event
  const rng = Rng.seeded(event.seed)
  let { guards } = state
  if (event._tag === "Listed") guards = GuardSet.withUniverse(guards, event.universe, rng, now)
  if (event._tag === "Counted") guards = GuardSet.count(guards, event.entries)
  const [applied, actions] = apply({ ...state, guards: GuardSet.settle(guards, rng, now) }, event, rng)
  const [reviewed, verdicts] = review(applied, rng, now)
  return [reviewed, [...actions, ...verdicts]]
}
