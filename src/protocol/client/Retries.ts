/**
 * When a failed request is tried again, and when to give up because the trouble is with our own connection or
 * our guard. To go on then would only mark one guard after another as down, and bring new ones into use
 * (guard-spec §4.7).
 */
import { backoff } from "../Backoff.ts"
import { type Failure, isResourceLimit } from "../Failure.ts"
import * as Refusals from "../guard/Refusals.ts"
import type { Transition } from "../Machine.ts"
import type { Rng } from "../Rng.ts"

/** Tries that follow one another at once, before waits set in. Times are in ms. */
const QUICK_TRIES = 3
const MIN_WAIT = 50
const MAX_WAIT = 3000

/** With this many links failing in a row, the machine is offline. */
const MAX_LINK_FAILURES = 8

export interface State {
  readonly failures: number
  readonly wait: number
  readonly linkFailures: number
  /** Since when every try has met a guard's RESOURCELIMIT. */
  readonly refusedSince: number | undefined
}

/** A try has failed. `now` is monotonic. */
export interface Event {
  readonly failure: Failure
  readonly now: number
  readonly rng: Rng
}

export type Action = { readonly _tag: "TryAgain"; readonly after: number } | { readonly _tag: "GiveUp" }

export const start: State = { failures: 0, wait: 0, linkFailures: 0, refusedSince: undefined }

export const step = (state: State, { failure, now, rng }: Event): Transition<State, Action> => {
  const failures = state.failures + 1
  const linkFailures = failure._tag === "LinkError" ? state.linkFailures + 1 : 0
  const refusedSince = isResourceLimit(failure) ? (state.refusedSince ?? now) : undefined
  const isBanned = refusedSince !== undefined && Refusals.givesUp(now - refusedSince)
  if (linkFailures >= MAX_LINK_FAILURES || isBanned) return [state, [{ _tag: "GiveUp" }]]
  const wait = failures < QUICK_TRIES ? 0 : backoff(rng, state.wait, MIN_WAIT, MAX_WAIT)
  return [{ failures, wait, linkFailures, refusedSince }, [{ _tag: "TryAgain", after: wait }]]
}
