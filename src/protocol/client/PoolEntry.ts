/** One circuit or conflux set in the `CircuitPool`, and which of them a request gets. */
import * as Family from "../path/Family.ts"
import * as NetDir from "../path/NetDir.ts"
import * as Path from "../path/Path.ts"
import type * as Relay from "../path/Relay.ts"
import type { Selector } from "../path/Selector.ts"
import type { LinkTarget } from "../Target.ts"

const MAX_STREAMS_PER_CIRCUIT = 2048

/** What a stream needs of its circuit. */
export interface Need extends Path.Demand {
  readonly isolation: string | undefined
  /** Exits that have failed this request. */
  readonly otherThan: ReadonlyArray<LinkTarget>
}

export interface Entry {
  readonly id: number
  readonly exit: Relay.Hop
  /** It is a conflux set if that says `isLeg`. */
  readonly demand: Path.Demand
  /** The listed relays before the exit, once it is built, or once all its legs are linked. */
  readonly hops: ReadonlyArray<Relay.Relay> | undefined
  /** Set by the first stream, which makes it dirty. A set may be reserved for a key before that. */
  readonly owner: { readonly isolation: string | undefined; readonly isReserved: boolean } | undefined
  /** When it stops taking streams. */
  readonly until: number
  readonly streams: number
  /** When it is closed, once it takes no streams and has none. */
  readonly keptUntil: number
}

export const isSet = ({ demand }: Entry): boolean => demand.isLeg === true

export const isClean = ({ owner, until }: Entry, now: number): boolean => !owner && now < until

export const isDirty = ({ owner }: Entry): boolean => owner?.isReserved === false

/** Whether a request may be given it. None waits for a set. */
export const isOffered = (entry: Entry): boolean => !isSet(entry) || entry.hops !== undefined

export const serves = (selector: Selector, entry: Entry, demand: Path.Demand): boolean => {
  // Once the consensus turns conflux off, C tor's exit closes a leg at its next SWITCH.
  if (isSet(entry) && selector.netDir.params.cfx_enabled === 0) return false
  // Until a circuit is built, only its exit is known. Its other hops will be Stable only if it is meant for a
  // long-lived port, or is a leg.
  const isLongLived = ({ port = 0 }: Path.Demand): boolean => selector.rules.longLivedPorts.includes(port)
  if (!entry.hops && !isSet(entry) && isLongLived(demand) && !isLongLived(entry.demand)) return false
  // The exit as it is listed now: it may have become a BadExit.
  const exit = NetDir.byFingerprint(selector.netDir, entry.exit.fingerprint)
  return exit !== undefined && Path.serves(selector, [...(entry.hops ?? []), exit], demand)
}

/** Whether it could carry a stream, now or once it is built. */
export const fits = (selector: Selector, entry: Entry, need: Need, now: number): boolean =>
  (!entry.owner || entry.owner.isolation === need.isolation) &&
  now < entry.until &&
  entry.streams < MAX_STREAMS_PER_CIRCUIT &&
  !need.otherThan.some((other) => Family.same(entry.exit, other)) &&
  serves(selector, entry, need)

/** Among those that fit a request, the one that its key has used for longest. */
export const longestUsed = (fitting: ReadonlyArray<Entry>): Entry | undefined =>
  fitting.filter(isDirty).toSorted((a, b) => a.until - b.until)[0]

/**
 * The best of those that fit a request. A site may tie a session to an address, so a key that has a circuit
 * leaves it only for a set with the same exit. Any other key takes a set, then a clean circuit that is built,
 * and then one that is being built.
 */
export const best = (fitting: ReadonlyArray<Entry>): Entry | undefined => {
  const offered = fitting.filter(isOffered)
  const own = longestUsed(offered)
  const sets = offered.filter((entry) => isSet(entry) && (!own || Family.same(entry.exit, own.exit)))
  const set = sets.find(isDirty) ?? sets.find(({ owner }) => owner) ?? sets[0]
  return set ?? own ?? offered.find(({ hops }) => hops) ?? offered[0]
}
