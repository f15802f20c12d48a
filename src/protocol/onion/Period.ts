/**
 * Time periods, and the shared random value (SRV) that goes with each (rend-spec §2.2.1, §2.2.4). In each
 * period, normally a day, a service has a new blinded key and new HSDirs. Periods follow the consensus's time
 * and not our clock, so that a client and a service agree.
 */
import * as Bytes from "../../spec/Bytes.ts"
import type { ConsensusHeader } from "../../spec/document/Consensus.ts"
import type { Params } from "../../spec/document/Params.ts"
import type { Suite } from "../crypto/Suite.ts"

const MINUTE = 60_000

/** Votes in one run of the shared random protocol. Periods begin halfway through a run. */
const ROUNDS = 24

/** Votes for which a consensus is valid. */
const VALIDITY = 3

/** The span for which a service has one blinded key. */
export interface TimePeriod {
  readonly number: number
  readonly minutes: number
}

/** A time period as the network runs it. */
export interface Period extends TimePeriod {
  /** What places the HSDirs on this period's ring. */
  readonly sharedRandom: Uint8Array
  /** The start of the protocol run in which the period begins. Revision counters count from it. */
  readonly runStart: number
}

/** What periods depend on. A `NetDir` is one. */
export interface Timing {
  readonly header: Pick<
    ConsensusHeader,
    "validAfter" | "freshUntil" | "sharedRandPrevious" | "sharedRandCurrent"
  >
  readonly params: Pick<Params, "hsdir_interval">
  /** On a testing network a period lasts one protocol run. */
  readonly testing: boolean
}

/** §2.3.1: stands in for a value that the authorities did not agree on. */
export const disasterRandom = (suite: Suite, { minutes, number }: TimePeriod): Uint8Array =>
  suite.sha3_256(
    Bytes.fromUtf8("shared-random-disaster"),
    Bytes.fromUint64(minutes),
    Bytes.fromUint64(number),
  )

/** The periods that a consensus makes relevant. */
export interface Periods {
  /** Where clients look. It is one of `published`. */
  readonly current: Period
  /**
   * `current`, and also the other published period if a client with another valid consensus may look there.
   */
  readonly sought: ReadonlyArray<Period>
  /** Where a service publishes, so that clients with an older or newer consensus find it too (§2.2.4.2). */
  readonly published: readonly [first: Period, second: Period]
}

/** The periods under a consensus. */
export const of = (suite: Suite, { header, params, testing }: Timing): Periods => {
  const run = ROUNDS * Math.max(1000, header.freshUntil - header.validAfter)
  const minutes = testing ? Math.max(1, Math.floor(run / MINUTE)) : params.hsdir_interval
  const offset = Math.floor(run / 2 / MINUTE)
  const numberAt = (time: number): number => Math.floor((Math.floor(time / MINUTE) - offset) / minutes)
  const runStartAt = (time: number): number => time - (time % run)
  const period = (number: number, agreed: { readonly value: Uint8Array } | undefined): Period => ({
    number,
    minutes,
    sharedRandom: agreed?.value ?? disasterRandom(suite, { number, minutes }),
    runStart: runStartAt((number * minutes + offset) * MINUTE),
  })
  const now = numberAt(header.validAfter)
  // A new value is published half a run before the period that uses it begins.
  const isWaiting = now === numberAt(runStartAt(header.validAfter))
  const first = period(isWaiting ? now : now - 1, header.sharedRandPrevious)
  const second = period(first.number + 1, header.sharedRandCurrent)
  const overlap = ((VALIDITY - 1) * run) / ROUNDS
  const sought = [first, second].filter(
    ({ number }) =>
      numberAt(header.validAfter - overlap) <= number && number <= numberAt(header.validAfter + overlap),
  )
  return { current: isWaiting ? first : second, sought, published: [first, second] }
}

/** Equal for periods that have the same keys. */
export const idOf = ({ minutes, number }: TimePeriod): string => `${number}/${minutes}`
