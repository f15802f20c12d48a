/**
 * How fast a stream's reader takes its bytes (proposal 324 §4.1.2). XON names that rate, so that the sender can
 * keep to it instead of running into the next XOFF. Rates are in 1,000 bytes a second, which is bytes in a ms.
 */
import type { Params } from "../../spec/document/Params.ts"
import { originalFormat } from "../../spec/RelayMessage.ts"

/** The highest that C tor names. */
const MAX_RATE = 2 ** 31 - 1

export interface Tuning {
  /** The bytes that one measurement takes, and so the least between two XONs that only advise. */
  readonly span: number
  /** The N of the N-EWMA. */
  readonly count: number
  /** The share by which the rate must change to be worth an XON. */
  readonly change: number
}

export const tuningOf = (params: Params): Tuning => ({
  span: params.cc_xon_rate * originalFormat.maxData,
  count: params.cc_xon_ewma_cnt,
  change: params.cc_xon_change_pct / 100,
})

export interface State {
  /** 0 until it is measured. */
  readonly rate: number
  /** What the last XON named. */
  readonly advised: number
  /** Bytes taken since the rate last changed. */
  readonly taken: number
  /** Since when the reader has been behind, and what it has taken since. */
  readonly behind: { readonly since: number; readonly taken: number } | undefined
}

/** After XOFF, which shows that any earlier rate was wrong. */
export const start: State = { rate: 0, advised: 0, taken: 0, behind: undefined }

/** One read. `now` is a monotonic time in ms. */
export interface Read {
  readonly length: number
  /** What still waits for the reader. */
  readonly left: number
  readonly now: number
}

/** Only a reader that is behind shows its speed. One that keeps up may be faster, so its rate is doubled. */
export const read = (state: State, { count, span }: Tuning, { left, length, now }: Read): State => {
  const { advised, rate } = state
  const anew = left > 0 ? { since: now, taken: 0 } : undefined
  const changed = (to: number): State => ({
    rate: Math.min(MAX_RATE, Math.max(1, Math.floor(to))),
    advised,
    taken: 0,
    behind: anew,
  })
  const behind = state.behind && { since: state.behind.since, taken: state.behind.taken + length }
  // The last of the backlog counts before the first XON, so that one pause in it cannot hold the stream back.
  if (behind && (behind.taken > span || (left === 0 && advised === 0))) {
    const sample = behind.taken / Math.max(1, now - behind.since)
    return changed(rate === 0 ? sample : (2 * sample + (count - 1) * rate) / (count + 1))
  }
  const taken = state.taken + length
  if (left === 0 && taken >= span && advised > 0) return changed(2 * rate)
  return { rate, advised, taken, behind: anew && (behind ?? anew) }
}

/** Whether the sender should hear of the rate again. */
export const hasChanged = ({ advised, rate }: State, { change }: Tuning): boolean =>
  advised > 0 && Math.abs(rate - advised) > change * advised

/** An XON has named the rate. */
export const advised = (state: State): State => ({ ...state, advised: state.rate })
