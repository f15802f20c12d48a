/**
 * Measures the line: this client's own connection to the internet, which all its links share. Downloads use
 * this to tell a slow directory from a full line. The specification has no such rule. Rates are in bytes a
 * second.
 */

/** In ms. Long enough to even out TLS records on a slow line. */
const WINDOW = 5000

/** Below this, a source is as likely to be the limit as the line is. */
export const SLOW: number = 8000

/** In ms. When nothing at all comes for this long and then something does, it was likely the line that was down. */
const PAUSE = 12_000

interface Sample {
  readonly time: number
  /** All that had been received by then. */
  readonly total: number
}

export interface Line {
  /** Oldest first. They reach back one window. */
  readonly samples: ReadonlyArray<Sample>
  readonly rate: number
  /** The highest rate so far. The line carries at least this. */
  readonly peak: number
  readonly heardAt: number
  /** How many pauses have ended. */
  readonly pauses: number
}

export const start = (time: number, total: number): Line => ({
  samples: [{ time, total }],
  rate: 0,
  peak: 0,
  heardAt: time,
  pauses: 0,
})

export const sample = ({ heardAt, pauses, peak, samples }: Line, time: number, total: number): Line => {
  const kept = samples.filter((_, at) => (samples[at + 1]?.time ?? time) > time - WINDOW)
  const oldest = kept[0]!
  const rate = ((total - oldest.total) * 1000) / Math.max(WINDOW, time - oldest.time)
  const hasHeard = total > samples.at(-1)!.total
  return {
    samples: [...kept, { time, total }],
    rate,
    peak: Math.max(peak, rate),
    heardAt: hasHeard ? time : heardAt,
    pauses: hasHeard && time - heardAt >= PAUSE ? pauses + 1 : pauses,
  }
}

/** Whether the line is known to carry twice what it does now. */
export const isHalfIdle = ({ peak, rate }: Line): boolean => rate <= peak / 2

/** Whether a further download is likely to add to the rate, and not only to take from the others. */
export const hasRoom = (line: Line): boolean => line.rate < SLOW || isHalfIdle(line)
