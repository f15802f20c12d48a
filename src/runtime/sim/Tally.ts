/** The count of the bytes that go one way on a connection: written, arrived, acknowledged and read. */

/** Bytes on their way or unread, at which `write` waits. */
const WINDOW = 1024 * 1024

/** Unread bytes that a machine acknowledges: Linux's first receive buffer. */
const RECEIVE_BUFFER = 128 * 1024

export interface Tally {
  readonly add: (stage: "written" | "arrived" | "read", length: number) => void
  /** What was written, less what the writer knows to have arrived. */
  readonly unacknowledged: () => number
  /** Whether the writer has to wait. */
  readonly isWindowFull: () => boolean
  /** Whether nothing more is acknowledged until the reader reads. */
  readonly isBufferFull: () => boolean
}

/** `delay` is how long an acknowledgement takes, in the unit of `now`. */
export const make = (now: () => number, delay: () => number): Tally => {
  const count = { written: 0, arrived: 0, read: 0 }
  const returning: Array<{ readonly due: number; readonly upTo: number }> = []
  let acknowledged = 0

  // Acknowledgements are no events of the timeline: those that are due are collected at each use.
  const collect = (): number => {
    while (returning.length > 0 && returning[0]!.due <= now()) acknowledged = returning.shift()!.upTo
    return acknowledged
  }

  return {
    add: (stage, length) => {
      count[stage] += length
      const upTo = Math.min(count.arrived, count.read + RECEIVE_BUFFER)
      const known = collect()
      if (upTo > (returning.at(-1)?.upTo ?? known)) returning.push({ due: now() + delay(), upTo })
    },
    unacknowledged: () => count.written - collect(),
    isWindowFull: () => count.written - count.read >= WINDOW,
    isBufferFull: () => count.arrived - count.read >= RECEIVE_BUFFER,
  }
}
