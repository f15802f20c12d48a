/** Counts new identities, so that whoever keeps connections alive can tell which are from before one. */

/** Past this many keys, all are taken to have changed. That only costs some kept-alive connections. */
const MAX_KEYS = 10_000

export interface Identities {
  readonly of: (isolation?: string) => number
  /** For one key, or for all. */
  readonly advance: (isolation?: string) => void
}

export const make = (): Identities => {
  const byKey = new Map<string | undefined, number>()
  let latest = 0
  let forAll = 0
  return {
    of: (isolation) => byKey.get(isolation) ?? forAll,
    advance: (isolation) => {
      if (isolation !== undefined && byKey.size < MAX_KEYS) return void byKey.set(isolation, ++latest)
      byKey.clear()
      forAll = ++latest
    },
  }
}
