/** One error for all the sources that did not serve. */
import { DirectoryError, TimeoutError, type TorError } from "../errors.ts"
import { clockSkew } from "./Download.ts"

/** Sources that must agree that our clock is wrong. One alone could be lying. */
const SKEW_WITNESSES = 3

export interface Failure {
  readonly name: string
  readonly error: TorError
}

const skews = (failures: ReadonlyArray<Failure>): Array<number> =>
  failures
    .flatMap(({ error }) =>
      error._tag === "ClockSkewError"
        ? [error.offset]
        : error._tag === "LinkError"
          ? (error.clockOffset ?? [])
          : [],
    )
    .sort((a, b) => a - b)

/** Whether no further source is worth a try. */
export const showSkew = (failures: ReadonlyArray<Failure>): boolean =>
  skews(failures).length >= SKEW_WITNESSES

const isTimeout = ({ error }: Failure): boolean =>
  error._tag === "TimeoutError" || ("reason" in error && error.reason === "timeout")

/** Those that failed alike are counted together. If all ran out of time, it is a `TimeoutError`. */
export const summarize = (what: string, failures: ReadonlyArray<Failure>): TorError => {
  const offsets = skews(failures)
  const reached = failures.filter(({ error }) => error._tag !== "LinkError" || error.reason === "handshake")
  if (offsets.length > reached.length / 2) return clockSkew(offsets[offsets.length >> 1]!)
  if (failures.length > 0 && failures.every(({ error }) => error._tag === "InputError"))
    return failures[0]!.error

  const kinds = new Map<string, { readonly first: Failure; count: number }>()
  for (const failure of failures) {
    const kind = failure.error.message.replace(/\S+:\d+/g, "")
    kinds.set(kind, { first: kinds.get(kind)?.first ?? failure, count: (kinds.get(kind)?.count ?? 0) + 1 })
  }
  const told = [...kinds.values()].slice(0, 6).map(({ count, first: { error, name } }) => {
    const why = error.message.replace(/\.$/, "").replace(/^\w/, (letter) => letter.toLowerCase())
    return `${name}${count > 1 ? ` and ${count - 1} more` : ""}: ${why}`
  })
  const sources =
    failures.length === 1 ? "the one source tried" : `any of the ${failures.length} sources tried`
  if (failures.length === 0)
    return new DirectoryError({ message: `There is no source to get ${what} from.`, retryable: true })
  const message = `Could not get ${what} from ${sources}`
  return failures.every(isTimeout)
    ? new TimeoutError({
        message: `${message} in time, so this machine's line may be down or too slow (${told.join("; ")}).`,
      })
    : new DirectoryError({ message: `${message} (${told.join("; ")}).`, retryable: true })
}
