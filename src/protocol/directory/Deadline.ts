/**
 * A deadline that counts time without progress. Bytes put it off, but only at `MIN_RATE` and only up to an
 * allowance, so that neither a source that drips nor one that never ends can hold us. Times are in ms.
 */

/** In bytes a second. Anything slower uses the time up. */
export const MIN_RATE: number = 2000

export interface Deadline {
  /** When it passes, unless more comes. */
  readonly at: number
  /** The furthest that it is ever ahead. */
  readonly patience: number
  /** How many more bytes count as progress. */
  readonly allowance: number
}

export const start = (now: number, patience: number, allowance: number): Deadline => ({
  at: now + patience,
  patience,
  allowance,
})

/** Takes in bytes of which it is not yet known whether they are any good. */
export const received = ({ allowance, at, patience }: Deadline, now: number, bytes: number): Deadline => {
  const counted = Math.min(bytes, allowance)
  return {
    at: Math.min(now + patience, at + (counted * 1000) / MIN_RATE),
    patience,
    allowance: allowance - counted,
  }
}

/** Adds to the allowance, for documents that have passed their checks. */
export const allow = (deadline: Deadline, bytes: number): Deadline => ({
  ...deadline,
  allowance: deadline.allowance + bytes,
})
