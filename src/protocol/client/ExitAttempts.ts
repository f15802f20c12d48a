/**
 * One request's tries at exit after exit: how long each has to answer, and what its failure means
 * (tor-spec §6.2, §6.3; path-spec §2.5, §3).
 *
 * Another exit mends most failures, but the tries are limited. Otherwise an exit could refuse or close
 * circuit after circuit, until we build one through a middle relay of its own, which then sees our guard.
 */
import { type Failure, isCut } from "../Failure.ts"
import type { Transition } from "../Machine.ts"
import type { LinkTarget } from "../Target.ts"

/** How long each exit in turn has to answer, in ms: C tor's schedule, and then longer for a slow destination. */
const ANSWER_TIMEOUTS = [10_000, 10_000, 15_000, 30_000]

/** How often a request may be refused, or lose its circuit once sent. */
const MAX_REFUSALS = 3

type Reasons = ReadonlyArray<Failure["reason"]>

/** These END reasons come from the destination itself, so another exit would get the same. */
const FINAL: Reasons = ["CONNECTREFUSED", "CONNRESET", "DONE"]

/** These are about one destination. Any other reason means that the exit itself has a problem. */
const OF_DESTINATION: Reasons = [...FINAL, "EXITPOLICY", "RESOLVEFAILED", "NOROUTE", "TIMEOUT", "MISC"]

/** The name may have IPv6 addresses only. */
const OF_FAMILY: Reasons = ["RESOLVEFAILED", "EXITPOLICY"]

/** Which of an exit's two policies must allow the port. */
export type Family = "ipv4" | "ipv6"

export interface State<F extends Failure> {
  /** The address families that would do, the usual one first. */
  readonly families: ReadonlyArray<Family>
  readonly prefersOtherFamily: boolean
  readonly failedExits: ReadonlyArray<LinkTarget>
  readonly refusals: ReadonlyArray<F>
  readonly silences: number
  readonly cuts: number
  readonly isExhausted: boolean
}

export type Event<F extends Failure> =
  /** It is time for a try. `hasExit` tells whether any exit but these would serve. */
  | {
      readonly _tag: "Next"
      readonly hasExit: (family: Family, otherThan: ReadonlyArray<LinkTarget>) => boolean
    }
  /** `wasSent` is false if the circuit had ended before the request could leave. */
  | { readonly _tag: "Failed"; readonly exit: LinkTarget; readonly failure: F; readonly wasSent: boolean }

export type Action<F extends Failure> =
  /** The answers to `Next`. The exit has `timeout` ms from when the request is sent. */
  | {
      readonly _tag: "Try"
      readonly family: Family
      readonly otherThan: ReadonlyArray<LinkTarget>
      readonly timeout: number
    }
  | { readonly _tag: "GiveUp"; readonly failure: F }
  /** The circuit that failed is to get no further streams, of any request. */
  | { readonly _tag: "Retire" }

export const start = <F extends Failure>(families: ReadonlyArray<Family>): State<F> => ({
  families,
  prefersOtherFamily: false,
  failedExits: [],
  refusals: [],
  silences: 0,
  cuts: 0,
  isExhausted: false,
})

const onNext = <F extends Failure>(
  state: State<F>,
  event: Extract<Event<F>, { readonly _tag: "Next" }>,
): Transition<State<F>, Action<F>> => {
  const { failedExits, families, refusals, silences } = state
  const preferred = state.prefersOtherFamily ? families.toReversed() : families
  const isSettled = families.length === 1 && failedExits.length === 0
  const family = isSettled ? families[0] : preferred.find((it) => event.hasExit(it, failedExits))
  if (family || failedExits.length === 0) {
    const timeout = ANSWER_TIMEOUTS[Math.min(silences, ANSWER_TIMEOUTS.length - 1)]!
    // If no exit fits at all, try anyway: path selection then fails with an error that says why.
    return [state, [{ _tag: "Try", family: family ?? families[0]!, otherThan: failedExits, timeout }]]
  }
  // Every exit has been tried. If all refused, give up. A timeout or a closed circuit may have been another
  // hop's fault, so then start over.
  return refusals.length >= failedExits.length
    ? [{ ...state, isExhausted: true }, [{ _tag: "GiveUp", failure: refusals.at(-1)! }]]
    : onNext({ ...state, failedExits: [] }, event)
}

export const step = <F extends Failure>(
  state: State<F>,
  event: Event<F>,
): Transition<State<F>, Action<F>> => {
  if (event._tag === "Next") return onNext(state, event)
  const { exit, failure, wasSent } = event
  const isRefusal = failure._tag === "StreamError"
  const isSilence = failure._tag === "TimeoutError"
  const wasCut = wasSent && isCut(failure)
  return [
    {
      ...state,
      prefersOtherFamily: state.prefersOtherFamily || (isRefusal && OF_FAMILY.includes(failure.reason)),
      failedExits: isRefusal || isSilence || wasCut ? [...state.failedExits, exit] : state.failedExits,
      refusals: isRefusal ? [...state.refusals, failure] : state.refusals,
      silences: state.silences + Number(isSilence),
      cuts: state.cuts + Number(wasCut),
    },
    isRefusal && OF_DESTINATION.includes(failure.reason) ? [] : [{ _tag: "Retire" }],
  ]
}

/** Whether to try again after this failure, which may also be that of building the circuit. */
export const goesOn = <F extends Failure>({ cuts, isExhausted, refusals }: State<F>, failure: F): boolean =>
  refusals.length + cuts < MAX_REFUSALS &&
  (failure._tag === "StreamError" ? !FINAL.includes(failure.reason) && !isExhausted : failure.retryable)
