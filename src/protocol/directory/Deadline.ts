/**
 * A deadline for a download, which counts only time without progress. Bytes put it off, but only at
 * `MIN_RATE` and only up to an allowance. So a directory cannot hold us by sending very slowly, or by sending
 * without end. Times are in ms.
 */

/** In bytes a second. A slower download will reach its deadline. */
export const MIN_RATE: number = 2000

export interface Deadline {
  /** When it passes, unless more comes. */
  readonly at: number
  /** The most time that it can have left. */
  readonly patience: number
  /** How many more bytes count as progress. */
  readonly allowance: number
}

export const start = (now: number, patience: number, allowance: number): Deadline => ({
  at: now + patience,
  patience,
  allowance,
})

/** Counts bytes that have come, before it is known whether they are valid. */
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
