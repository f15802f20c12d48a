/** What the `CircuitPool` knows, what it can ask for, and the small steps that its rules are made of. */
import * as Either from "effect/Either"
import type * as LegPaths from "../conflux/LegPaths.ts"
import { none, type Transition } from "../Machine.ts"
import * as Path from "../path/Path.ts"
import type * as Relay from "../path/Relay.ts"
import type { Selector } from "../path/Selector.ts"
import type { Rejection } from "../Rejection.ts"
import type { Rng } from "../Rng.ts"
import type { LinkTarget } from "../Target.ts"
import type { Entry, Need } from "./PoolEntry.ts"
import * as Prediction from "./Prediction.ts"

export const MAX_CIRCUITS: number = 1024

export interface Settings {
  readonly hops: number
  readonly bridges: ReadonlyArray<LinkTarget>
  readonly prebuild: boolean
  readonly conflux: boolean
  readonly congestionControl: boolean
  readonly padding: "normal" | "reduced" | "none"
}

export interface Backoff {
  readonly wait: number
  readonly until: number
}

export interface State {
  readonly settings: Settings
  readonly lastId: number
  /** The dirty ones are in the order of their first streams. */
  readonly circuits: ReadonlyArray<Entry>
  readonly prediction: Prediction.Prediction
  /** These times are monotonic. */
  readonly sweepAt: number
  readonly probedAt: number
  readonly backoff: Backoff
  readonly setBackoff: Backoff
}

/** When an event happens. `now` is the time of day, which goes on while the machine is suspended. */
export interface Moment {
  readonly now: number
  readonly monotonic: number
  readonly rng: Rng
}

export type Action =
  | { readonly _tag: "Build"; readonly id: number; readonly exit: Relay.Hop; readonly demand: Path.Demand }
  | ({ readonly _tag: "BuildSet"; readonly id: number } & Pick<
      LegPaths.Request,
      "exit" | "demand" | "guards"
    >)
  | { readonly _tag: "Close"; readonly id: number }
  /** It replaces any timer that is running. */
  | { readonly _tag: "SetTimer"; readonly delay: number }
  /** The three answers to a request. Each comes last among its actions. */
  | { readonly _tag: "Attach"; readonly id: number; readonly exit: Relay.Hop }
  | { readonly _tag: "NoPath"; readonly problem: Rejection }
  | { readonly _tag: "Full" }

export type Next = Transition<State, Action>

/** One step after another. */
export const andThen = ([state, actions]: Next, more: (state: State) => Next): Next => {
  const [next, later] = more(state)
  return [next, [...actions, ...later]]
}

export const change = (state: State, id: number, to: (entry: Entry) => Partial<Entry>): State => ({
  ...state,
  circuits: state.circuits.map((entry) => (entry.id === id ? { ...entry, ...to(entry) } : entry)),
})

export const sweepWithin = (state: State, delay: number, { monotonic }: Moment): Next =>
  state.sweepAt <= monotonic + delay
    ? [state, none]
    : [{ ...state, sweepAt: monotonic + delay }, [{ _tag: "SetTimer", delay }]]

export const predictedUntil = ({ settings }: State, selector: Selector, { now, rng }: Moment): number =>
  now + Prediction.lifetime(selector.netDir.params, settings.padding === "reduced", rng)

export const predict = (state: State, port: number, selector: Selector, moment: Moment): State => ({
  ...state,
  prediction: Prediction.used(state.prediction, port, predictedUntil(state, selector, moment)),
})

/** Enters a circuit that is about to be built. Its id is the new state's `lastId`. */
export const enter = (state: State, exit: Relay.Hop, demand: Path.Demand, until: number): State => {
  const id = state.lastId + 1
  const entry = { id, exit, demand, hops: undefined, owner: undefined, until, streams: 0, keptUntil: 0 }
  return { ...state, lastId: id, circuits: [...state.circuits, entry] }
}

/** Draws an exit and starts a circuit to it. */
export const build = (
  state: State,
  selector: Selector,
  moment: Moment,
  { family, otherThan, port }: Partial<Need>,
): Either.Either<Next, Rejection> => {
  const { bridges, hops } = state.settings
  const demand = { port, family, hops }
  return Either.map(Path.exit(selector, moment.rng, { ...demand, otherThan, bridges }), (exit) => {
    const next = enter(state, exit, demand, predictedUntil(state, selector, moment))
    return [next, [{ _tag: "Build", id: next.lastId, exit, demand }]]
  })
}
