/**
 * What one process adds to the stored path-bias counts, when it saves that, and what it has reported. It
 * keeps changes and not totals, so that they can be made on top of other processes' changes.
 */
import type { PathBiasCounts } from "../../spec/stored/GuardState.ts"
import { none, type Transition } from "../Machine.ts"
import * as PathBias from "./PathBias.ts"

/** How long a change may stay unsaved, in ms, and how many may. */
export const SAVE_AFTER: number = 600_000
export const MAX_UNSAVED: number = 256

/** The maps are by guard and stage. */
export interface State {
  readonly unsaved: ReadonlyArray<PathBias.Entry>
  /** The attempts that are undecided. */
  readonly open: ReadonlyMap<string, number>
  /** How grave the last report was. */
  readonly reported: ReadonlyMap<string, number>
}

/** The counts as they are stored, and the consensus's parameters. */
export interface Stored {
  readonly countsOf: (guard: string) => PathBiasCounts | undefined
  readonly parameters: PathBias.Parameters
}

export type Event =
  | { readonly _tag: "Changed"; readonly guard: string; readonly change: PathBias.Change }
  /** The timer has run out, or the client closes. */
  | { readonly _tag: "Flush" }
  /** The answer to `Save`. No other event may come between the two. */
  | { readonly _tag: "Saved" }

/** A guard whose success rate has fallen to a new level. */
export interface Finding {
  readonly guard: string
  readonly stage: PathBias.Stage
  readonly level: PathBias.Level
  /** Rounded, since scaling leaves fractions. */
  readonly attempts: number
  readonly successes: number
  readonly dropped: boolean
}

export type Action =
  | { readonly _tag: "SetTimer"; readonly delay: number }
  | { readonly _tag: "Save"; readonly entries: ReadonlyArray<PathBias.Entry> }
  | { readonly _tag: "Report"; readonly finding: Finding }

type Next = Transition<State, Action>

export const start: State = { unsaved: [], open: new Map(), reported: new Map() }

const keyOf = ({ guard, stage }: Pick<Finding, "guard" | "stage">): string => `${stage} ${guard}`

const gravity = ({ dropped, level }: Finding): number =>
  PathBias.LEVELS.indexOf(level) + Number(dropped && level === "extreme")

/** What these counts show that is graver than all that has been reported. */
const news = (
  state: State,
  guard: string,
  counts: PathBiasCounts = PathBias.zero,
  parameters: PathBias.Parameters,
): ReadonlyArray<Finding> =>
  PathBias.STAGES.flatMap((stage) => {
    const level = PathBias.levelOf(counts, stage, parameters)
    if (!level) return []
    const { attempts, failures } = PathBias.tallyOf(counts, stage)
    const finding = {
      guard,
      stage,
      level,
      attempts: Math.ceil(attempts),
      successes: Math.floor(attempts - failures),
      dropped: PathBias.isDropped(counts, parameters),
    }
    return gravity(finding) > (state.reported.get(keyOf(finding)) ?? -1) ? [finding] : []
  })

const save = (state: State): Next => [state, [{ _tag: "Save", entries: state.unsaved }]]

const onChanged = (before: State, guard: string, change: PathBias.Change, stored: Stored): Next => {
  const key = keyOf({ guard, ...change })
  const open = new Map(before.open)
  const others = (open.get(key) ?? 0) - Number(change._tag !== "Attempt")
  if (change._tag === "Attempt") open.set(key, others + 1)
  else if (others > 0) open.set(key, others)
  else open.delete(key)

  const unsaved = [...before.unsaved, { ...change, guard, open: others }]
  const state = { ...before, open, unsaved }
  const counts = PathBias.add(stored.countsOf(guard), guard, unsaved, stored.parameters)
  // A finding is reported only if it still holds together with what other processes have counted.
  if (unsaved.length >= MAX_UNSAVED || news(state, guard, counts, stored.parameters).length > 0)
    return save(state)
  // The attempt already stands as a success.
  if (change._tag === "Success") return [{ ...before, open }, none]
  return [state, unsaved.length === 1 ? [{ _tag: "SetTimer", delay: SAVE_AFTER }] : none]
}

const onSaved = (state: State, { countsOf, parameters }: Stored): Next => {
  const guards = [...new Set(state.unsaved.map(({ guard }) => guard))]
  const findings = guards.flatMap((guard) => news(state, guard, countsOf(guard), parameters))
  const reported = new Map([...state.reported, ...findings.map((it) => [keyOf(it), gravity(it)] as const)])
  return [{ ...state, unsaved: [], reported }, findings.map((finding) => ({ _tag: "Report", finding }))]
}

/** One step. */
export const step = (state: State, event: Event, stored: Stored): Next => {
  switch (event._tag) {
    case "Changed":
      return onChanged(state, event.guard, event.change, stored)
    case "Flush":
      return state.unsaved.length > 0 ? save(state) : [state, none]
    case "Saved":
      return onSaved(state, stored)
  }
}
