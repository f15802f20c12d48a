/**
 * A guard's path-bias counts, and when they are bad enough to report it or to drop it (path-spec §7.3, §7.4).
 * An attempt is a success until it has failed. So open circuits have the benefit of the doubt, also in
 * another process and after a crash.
 */
import type { Params } from "../../spec/document/Params.ts"
import { MAX_ATTEMPTS, type PathBiasCounts, type Tally } from "../../spec/stored/GuardState.ts"

/**
 * What is counted apart. A guard can tell a conflux leg by its first cells, and fail only legs or only other
 * circuits. In one count, the kind that it spares would hide that.
 */
export type Stage = keyof PathBiasCounts

export const STAGES: ReadonlyArray<Stage> = ["build", "use", "legBuild", "legUse"]

/** Legs never drop a guard: their exit, or the guard of the other leg, can fail them and have them replaced. */
const DROPPING: ReadonlyArray<Stage> = ["build", "use"]

/** How bad a success rate is. Use has no `warn`. */
export type Level = "notice" | "warn" | "extreme"

/** From the mildest to the worst. */
export const LEVELS: ReadonlyArray<Level> = ["notice", "warn", "extreme"]

/** What a circuit does to its guard's counts. Each `Attempt` is followed by one `Success` or `Failure`. */
export interface Change {
  readonly _tag: "Attempt" | "Success" | "Failure"
  readonly stage: Stage
}

/** The same change, if the circuit is a conflux leg. */
export const ofLeg = ({ _tag, stage }: Change): Change => ({
  _tag,
  stage: stage === "build" ? "legBuild" : "legUse",
})

/** A change, and how many of the guard's other attempts at that stage were undecided at the time. */
export interface Entry extends Change {
  readonly guard: string
  readonly open: number
}

interface Limits {
  /** A rate is judged with more attempts than this. */
  readonly minimum: number
  /** The counts are scaled with more attempts than this. */
  readonly scaleAbove: number
  /** The success rate, in percent, below which each level is reached. */
  readonly below: Readonly<Record<Level, number>>
}

/** The consensus's `pb_` parameters. */
export interface Parameters extends Readonly<Record<Stage, Limits>> {
  readonly scale: number
  readonly dropsGuards: boolean
}

export const parametersOf = (params: Params): Parameters => {
  const build = {
    minimum: params.pb_mincircs,
    scaleAbove: params.pb_scalecircs,
    below: { notice: params.pb_noticepct, warn: params.pb_warnpct, extreme: params.pb_extremepct },
  }
  const use = {
    minimum: params.pb_minuse,
    scaleAbove: params.pb_scaleuse,
    below: { notice: params.pb_noticeusepct, warn: 0, extreme: params.pb_extremeusepct },
  }
  const scale = params.pb_multfactor / params.pb_scalefactor
  return { build, use, legBuild: build, legUse: use, scale, dropsGuards: params.pb_dropguards === 1 }
}

const NO_ATTEMPTS: Tally = { attempts: 0, failures: 0 }

/** Of a guard that has had no circuit. */
export const zero: PathBiasCounts = { build: NO_ATTEMPTS, use: NO_ATTEMPTS }

export const tallyOf = (counts: PathBiasCounts | undefined, stage: Stage): Tally =>
  counts?.[stage] ?? NO_ATTEMPTS

/** The worst level that a stage has reached, if any. A threshold of 0 is never reached. */
export const levelOf = (counts: PathBiasCounts, stage: Stage, parameters: Parameters): Level | undefined => {
  const { attempts, failures } = tallyOf(counts, stage)
  const { below, minimum } = parameters[stage]
  if (attempts <= minimum) return undefined
  return LEVELS.findLast((level) => 100 * (attempts - failures) < below[level] * attempts)
}

/** Whether the guard is not to be used. It is used again if the consensus stops asking for that. */
export const isDropped = (counts: PathBiasCounts | undefined, parameters: Parameters): boolean =>
  parameters.dropsGuards &&
  counts !== undefined &&
  DROPPING.some((stage) => levelOf(counts, stage, parameters) === "extreme")

const tally = (attempts: number, failures: number): Tally => ({
  attempts: Math.min(attempts, MAX_ATTEMPTS),
  failures: Math.min(failures, attempts, MAX_ATTEMPTS),
})

/** Open circuits are left out, since each may yet add a whole failure. */
const scaled = ({ attempts, failures }: Tally, open: number, scale: number): Tally =>
  tally(attempts - Math.max(0, attempts - open) * (1 - scale), failures * scale)

const changed = (before: Tally, { _tag, open, stage }: Entry, parameters: Parameters): Tally => {
  if (_tag !== "Attempt") return tally(before.attempts, before.failures + Number(_tag === "Failure"))
  const { attempts, failures } =
    before.attempts > parameters[stage].scaleAbove ? scaled(before, open, parameters.scale) : before
  return tally(attempts + 1, failures)
}

/**
 * The counts after those of the entries that are this guard's. A dropped guard's stand still, or the circuits
 * that it has left could bring it back.
 */
export const add = (
  before: PathBiasCounts | undefined,
  guard: string,
  entries: ReadonlyArray<Entry>,
  parameters: Parameters,
): PathBiasCounts | undefined =>
  entries.reduce(
    (counts, entry) =>
      entry.guard !== guard || isDropped(counts, parameters)
        ? counts
        : { ...(counts ?? zero), [entry.stage]: changed(tallyOf(counts, entry.stage), entry, parameters) },
    before,
  )
