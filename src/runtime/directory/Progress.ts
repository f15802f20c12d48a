/** What a client tells of its bootstrap. */
import * as Batches from "../../protocol/directory/Batches.ts"
import type { World } from "../services/World.ts"

/** How far the bootstrap has come. */
export interface Progress {
  readonly phase: "starting" | "consensus" | "descriptors" | "ready"
  /** From 0 to 1. */
  readonly fraction: number
  /** For people. */
  readonly message: string
  /** How much the directories have sent since the client started, as it came: compressed. */
  readonly bytes?: number | undefined
  /** Until ready, in ms, at the pace so far. It is known from the first batch of descriptors on. */
  readonly timeLeft?: number | undefined
}

/** While bytes come, a report is made this often, in ms. */
const INTERVAL = 1000

/** The public consensus, compressed. A directory does not say how long its answer will be. */
const CONSENSUS_BYTES = 800_000

export interface Reporter {
  readonly starting: () => void
  readonly consensus: () => void
  readonly descriptors: (have: number, listed: number, pass: Batches.Pass) => void
  readonly ready: (listed: number) => void
  readonly received: (bytes: number) => void
  readonly bytes: () => number
}

export const make = (world: World, emit: (progress: Progress) => void): Reporter => {
  let describe: (() => Progress) | undefined
  let bytes = 0
  let reportedAt = 0
  const report = (next: () => Progress): void => {
    describe = next
    reportedAt = world.monotonic()
    emit({ ...next(), bytes })
  }

  return {
    starting: () => report(() => ({ phase: "starting", fraction: 0, message: "Reading the cache" })),
    consensus: () => {
      const before = bytes
      report(() => ({
        phase: "consensus",
        fraction: 0.1 + 0.15 * Math.min(1, (bytes - before) / CONSENSUS_BYTES),
        message: "Fetching the consensus",
      }))
    },
    descriptors: (have, listed, pass) =>
      report(() => ({
        phase: "descriptors",
        fraction: 0.3 + (0.65 * have) / listed,
        message: `Fetching relays: ${have} of ${listed}`,
        timeLeft: Batches.timeLeft(pass, world.monotonic()),
      })),
    ready: (listed) => {
      report(() => ({ phase: "ready", fraction: 1, message: `Ready, with ${listed} relays`, timeLeft: 0 }))
      describe = undefined
    },
    received: (count) => {
      bytes += count
      if (describe && world.monotonic() - reportedAt >= INTERVAL) report(describe)
    },
    bytes: () => bytes,
  }
}
