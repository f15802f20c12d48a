/**
 * Backing off from a guard that answers CREATE with DESTROY RESOURCELIMIT: it is overloaded, or has banned
 * our address. More CREATEs would make either worse. We wait and do not change guards, or an attacker could
 * move us to another by overloading this one.
 */

/** The wait after the first refusal, which doubles with each in a row, and the longest. In ms. */
const FIRST_WAIT = 500
const MAX_WAIT = 60_000

/** A circuit that would have to wait longer than this fails, and its request learns why. */
const MAX_HOLD = 5000

/** Guards that refuse a request for this long have more likely banned us than met a peak of load. */
const MAX_REFUSED = 30_000

/** A guard that has refused. One that has not, or has since made a circuit, has no state. */
export interface State {
  readonly wait: number
  /** When it last refused, and when the next CREATE may go. */
  readonly refusedAt: number
  readonly nextAt: number
}

/** After the refusal of a CREATE that was sent at `sentAt`. Those that were out together count once. */
export const refused = (state: State | undefined, sentAt: number, now: number): State => {
  if (state && sentAt <= state.refusedAt) return state
  const wait = state ? Math.min(MAX_WAIT, 2 * state.wait) : FIRST_WAIT
  return { wait, refusedAt: now, nextAt: now + wait }
}

/**
 * What to do with a new circuit. One CREATE at a time is sent, to test whether the guard accepts circuits
 * again.
 */
export type Verdict =
  | { readonly _tag: "Send"; readonly state: State }
  | { readonly _tag: "Wait"; readonly duration: number }
  | { readonly _tag: "Fail" }

/** `since` is when the circuit first asked. */
export const ask = (state: State, since: number, now: number): Verdict => {
  if (now >= state.nextAt) return { _tag: "Send", state: { ...state, nextAt: now + state.wait } }
  return state.nextAt - since > MAX_HOLD ? { _tag: "Fail" } : { _tag: "Wait", duration: state.nextAt - now }
}

/** Whether a CREATE would have to wait now. */
export const isResting = (state: State | undefined, now: number): boolean =>
  state !== undefined && now < state.nextAt

/** Whether a request should give up after nothing but refusals for so many ms. */
export const givesUp = (refusedFor: number): boolean => refusedFor >= MAX_REFUSED
